"""Reusable targets and problems."""

from jaxmc.models.knapsack import knapsack as knapsack
from jaxmc.models.lattices import ising as ising
from jaxmc.models.lattices import potts as potts
from jaxmc.models.logit import logit_probabilities as logit_probabilities
from jaxmc.models.logit import multinomial_logit as multinomial_logit
from jaxmc.models.many_peaks import many_peaks as many_peaks
from jaxmc.models.queens import queens as queens
from jaxmc.models.tours import travelling_salesman as travelling_salesman
