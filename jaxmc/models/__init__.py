"""Reusable targets and problems."""
from jaxmc.models.logit import logit_probabilities as logit_probabilities
from jaxmc.models.logit import multinomial_logit as multinomial_logit
from jaxmc.models.lattices import ising as ising
from jaxmc.models.lattices import potts as potts
