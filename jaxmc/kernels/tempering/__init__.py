"""Kernels that run another on a ladder of flatter densities."""
