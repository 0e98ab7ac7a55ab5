"""Kernels that draw a point from a slice or a chord."""
