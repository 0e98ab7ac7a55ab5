"""Self-tuning Markov chain Monte Carlo in JAX."""

from jaxmc.core.errors import JaxmcError, Problem, SamplingWarning

__all__ = ["JaxmcError", "Problem", "SamplingWarning"]
