"""Warm-up: step size, metric, trajectory length and temperature ladder."""
