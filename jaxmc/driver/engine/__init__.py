"""Runs the chains of every method. It asks kernels for their traits, and imports none of them."""
