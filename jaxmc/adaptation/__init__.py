"""Warm-up: step size, metric, trajectory length and temperature ladder."""

from jaxmc.adaptation import single as single  # registers its tuner
