"""A result on disk, opened for `summary` and `report`."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxmc.batch.results import RESULT, Record, plain, read_record, run_record, runs_record
from jaxmc.core.errors import JaxmcError, SamplingWarning
from jaxmc.core.trees import leaf_names
from jaxmc.driver.load import load
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.run import run_size
from jaxmc.driver.storage.directory import Directory


class Stored(NamedTuple):
    record: Record
    draws: Mapping[str, Any]
    stats: Mapping[str, Any]


def open_result(folder: Path) -> Stored:
    """A run's checkpoints decide, since its result.json is missing or out of date until it ends."""
    record = read_record(folder)
    if not Directory(folder).holds_a_run():
        if record is None:
            raise JaxmcError(f"{folder} holds no jaxmc run and no {RESULT} of one. Give the --out of `jaxmc run`.")
        return Stored(record, {}, {})
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        run = load(folder)
    unfinished = any(problem.kind == "unfinished" for problem in run.problems)
    if isinstance(run, Runs):
        return Stored(plain(runs_record(run)) if record is None or unfinished else record, {}, {})
    if record is None or unfinished or record.get("num_draws") != run_size(run)[1]:
        record = plain(run_record(run))
    return Stored(record, dict(zip(leaf_names(run.draws), jax.tree.leaves(run.draws), strict=True)), run.stats)
