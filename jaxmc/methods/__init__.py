"""Whole procedures made of kernels."""
