"""A result on disk, opened for `summary` and `report`."""

import contextlib
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmc.batch.results import ARRAYS, RESULT, read_record, runs_record
from jaxmc.core.errors import JaxmcError, SamplingWarning
from jaxmc.core.trees import leaves_by_name
from jaxmc.driver import summaries
from jaxmc.driver.load import load
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.run import run_record, run_size
from jaxmc.driver.scalars import as_real
from jaxmc.driver.storage.directory import Directory
from jaxmc.report.outline import estimates
from jaxmc.report.record import Record, plain


class Stored(NamedTuple):
    record: Record
    draws: Mapping[str, Any]
    stats: Mapping[str, Any]
    arrays: Mapping[str, Any] = {}
    """Of a method other than `sample`, by their names in arrays.npz."""
    labels: Mapping[str, str] = {}


def open_result(folder: Path) -> Stored:
    """A run's checkpoints decide, since its result.json is missing or out of date until it ends."""
    record = read_record(folder)
    if not Directory(folder).holds_a_run():
        if record is None:
            raise JaxmcError(f"{folder} holds no jaxmc run and no {RESULT} of one. Give the --out of `jaxmc run`.")
        return Stored(with_estimates(folder, record), {}, {}, _arrays(folder, record))
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        run = load(folder)
    unfinished = any(problem.kind == "unfinished" for problem in run.problems)
    if isinstance(run, Runs):
        return Stored(plain(runs_record(run)) if record is None or unfinished else record, {}, {})
    if record is None or unfinished or record.get("num_draws") != run_size(run)[1]:
        record = plain(run_record(run))
    return Stored(
        record, leaves_by_name(as_real(run.draws)), run.stats, labels=summaries.labels(run.draws, run._origin)
    )


def with_estimates(folder: Path, record: Record) -> Record:
    """A sweep's record, with the estimates that each of its runs has in its own folder."""
    if "runs" not in record:
        return record
    own = [read_record(folder / Path(run["folder"]).name) or {} for run in record["runs"]]
    return record | {
        "runs": [run | {"estimates": estimates(each)} for run, each in zip(record["runs"], own, strict=True)]
    }


def _arrays(folder: Path, record: Record) -> dict[str, np.ndarray]:
    """With those that were small enough for result.json. A report can do without a file that is damaged."""
    inline = record | {f"history.{name}": values for name, values in record.get("history", {}).items()}
    found: dict[str, np.ndarray] = {}
    for name, values in inline.items():
        with contextlib.suppress(TypeError, ValueError):
            found |= {name: np.array(values, float)} if isinstance(values, list) else {}
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(folder / ARRAYS) as file:
        found |= dict(file)
    return found
