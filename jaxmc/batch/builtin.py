"""The models that a config can name without a Python file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxmc.batch.choices import logit_from_table
from jaxmc.batch.readers.tsplib import read_tsplib
from jaxmc.models.hierarchy import normal_hierarchy
from jaxmc.models.knapsack import knapsack
from jaxmc.models.lattices import ising, potts
from jaxmc.models.many_peaks import many_peaks
from jaxmc.models.optimisation import Optimisation
from jaxmc.models.queens import queens
from jaxmc.models.tours import travelling_salesman


def tsplib_tour(data_file: Path) -> Optimisation:
    return travelling_salesman(read_tsplib(data_file))


def knapsack_from_table(data: Mapping[str, Any], capacity: float) -> Optimisation:
    return knapsack(data["weight"], data["value"], capacity)


MODELS: dict[str, Callable[..., Any]] = {
    "ising": ising,
    "knapsack": knapsack_from_table,
    "many_peaks": many_peaks,
    "multinomial_logit": logit_from_table,
    "normal_hierarchy": normal_hierarchy,
    "potts": potts,
    "queens": queens,
    "travelling_salesman": tsplib_tour,
}
