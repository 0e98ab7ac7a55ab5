"""Exact analysis of finite Markov chains, in float64 NumPy.

States are numbered from 0, and `matrix[i, j]` is the probability of a step from i to j.
"""

from jaxmc.finite.classes import closed_classes, communicating_classes, period
from jaxmc.finite.inputs import transition_matrix
from jaxmc.finite.laws import (
    absorption_probabilities,
    absorption_times,
    is_reversible,
    n_step_law,
    return_times,
    spectral_gap,
    stationary_distributions,
)
from jaxmc.finite.samplers import gibbs_matrix, metropolis_hastings_matrix

__all__ = [
    "absorption_probabilities",
    "absorption_times",
    "closed_classes",
    "communicating_classes",
    "gibbs_matrix",
    "is_reversible",
    "metropolis_hastings_matrix",
    "n_step_law",
    "period",
    "return_times",
    "spectral_gap",
    "stationary_distributions",
    "transition_matrix",
]
