"""Kernels for Ising and Potts models, which know the couplings and so need no trial evaluations."""
