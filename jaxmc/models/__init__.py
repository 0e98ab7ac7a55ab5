"""Reusable targets and problems."""

from jaxmc.models.hierarchy import normal_hierarchy
from jaxmc.models.knapsack import knapsack
from jaxmc.models.lattices import ising, potts
from jaxmc.models.logit import logit_probabilities, multinomial_logit
from jaxmc.models.many_peaks import many_peaks
from jaxmc.models.queens import queens
from jaxmc.models.tours import travelling_salesman

__all__ = [
    "ising",
    "knapsack",
    "logit_probabilities",
    "many_peaks",
    "multinomial_logit",
    "normal_hierarchy",
    "potts",
    "queens",
    "travelling_salesman",
]
