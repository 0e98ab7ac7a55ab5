"""A kernel's settings, learned from its chains: step size, metric, trajectory length, ladder and proposal."""

# Importing a module registers its tuner.
from jaxmc.adaptation.tuners import ladder, per_model, proposal, single  # noqa: F401
