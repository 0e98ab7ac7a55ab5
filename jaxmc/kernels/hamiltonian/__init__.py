"""Kernels that follow a trajectory of leapfrog steps."""
