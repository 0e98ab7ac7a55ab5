"""The models that a config can name without a Python file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmc.batch.choices import logit_from_table
from jaxmc.batch.tsplib import read_tsplib
from jaxmc.models.hierarchy import normal_hierarchy
from jaxmc.models.lattices import ising, potts
from jaxmc.models.optimisation import Optimisation
from jaxmc.models.tours import travelling_salesman


def tsplib_tour(data_file: Path) -> Optimisation:
    return travelling_salesman(read_tsplib(data_file))


MODELS: dict[str, Callable[..., Any]] = {
    "ising": ising,
    "multinomial_logit": logit_from_table,
    "normal_hierarchy": normal_hierarchy,
    "potts": potts,
    "travelling_salesman": tsplib_tour,
}
