"""Warm-up: step size, metric, trajectory length and temperature ladder."""

from jaxmc.adaptation import single as single  # registers its tuner
from jaxmc.adaptation import ladder as ladder  # registers its tuner
from jaxmc.adaptation import per_model as per_model  # registers its tuner
