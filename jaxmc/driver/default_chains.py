"""Fewer chains than usual, where each one's warm-up is expensive and few draws are wanted."""

import math
from os import PathLike

from jaxmc.core.xla.work import is_mostly_products, model_work
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.storage.directory import Directory

_FEW_CHAINS = 8  # still a tile for each of two cores, and enough starts to show a second mode
_EXPENSIVE_WORK = 2**22  # of one density; below it, chains side by side cost little more than half as many
_LONG_VECTOR = 2**11  # scalars, from which the metric, a map and the diagnostics make a step as expensive
_ESS_OF_A_CHAIN = 100  # at which R-hat passes


def default_chains(
    usual: int, setup: Setup, until_ess: float | None, placement: Placement, directory: str | PathLike[str] | None
) -> int:
    """For the default kernel, in a run whose length is left to `until_ess` if that is given."""
    program = setup.inspection.program
    work = model_work(program)
    # Chains side by side read a data matrix once for all, so there eight cost nearly as much as sixteen.
    is_expensive = (
        work < math.inf and not is_mostly_products(program) if work >= _EXPENSIVE_WORK else setup.size >= _LONG_VECTOR
    )
    if not is_expensive or setup.own_starts or placement.platform != "cpu" or placement.size > 1:
        return usual
    if (stored := _stored_chains(directory)) in (usual, _FEW_CHAINS):
        return stored
    return _FEW_CHAINS if until_ess is not None and until_ess <= _ESS_OF_A_CHAIN * usual else usual


def _stored_chains(path: str | PathLike[str] | None) -> int:
    record = directory.read() if path is not None and (directory := Directory(path)).holds_a_run() else None
    return record["schema"]["chains"] if record and record["method"] == "sample" else 0
