"""Mixtures fitted to points, and the mass of their modes: for `sample`, the particle methods and bridge sampling."""
