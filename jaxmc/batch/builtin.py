"""The models that a config can name without a Python file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxmc import models
from jaxmc.batch.choices import logit_from_table
from jaxmc.models.optimisation import Optimisation
from jaxmc.readers.tsplib import read_tsplib


def tsplib_tour(data_file: Path) -> Optimisation:
    return models.travelling_salesman(read_tsplib(data_file))


def knapsack_from_table(data: Mapping[str, Any], capacity: float) -> Optimisation:
    return models.knapsack(data["weight"], data["value"], capacity)


MODELS: dict[str, Callable[..., Any]] = {
    "ising": models.ising,
    "knapsack": knapsack_from_table,
    "many_peaks": models.many_peaks,
    "multinomial_logit": logit_from_table,
    "normal_hierarchy": models.normal_hierarchy,
    "potts": models.potts,
    "queens": models.queens,
    "travelling_salesman": tsplib_tour,
}
