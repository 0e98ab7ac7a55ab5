"""Kernels for finite sets, permutations and subsets."""
