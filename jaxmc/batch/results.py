"""What a method returns, as the files in its output folder: result.json, and posterior.nc or arrays.npz."""

import contextlib
import dataclasses
import importlib.metadata
import json
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from jaxmc.core import files
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import path_name
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.run import Run, run_size
from jaxmc.driver.storage.directory import Directory

RESULT, POSTERIOR, ARRAYS, REPORT = "result.json", "posterior.nc", "arrays.npz", "report.html"

_MOST_INLINE = 100
_ALWAYS_INLINE = ("best_value", "best_state", "position", "problems")

Record = dict[str, Any]


def run_record(run: Run) -> Record:
    chains, draws = run_size(run)
    return {
        "problems": run.problems,
        "notes": run.notes,
        "num_chains": chains,
        "num_draws": draws,
        "timings": run.timings,
        "summary": run.summary().to_dict("index") if draws else {},
    }


def runs_record(runs: Runs) -> Record:
    """A scalar is named with its data set, as in "north: mu"."""
    rows = runs.summary().to_dict("index")
    return {
        "problems": runs.problems,
        "notes": runs.notes,
        "num_data_sets": len(runs),
        "troubled": [runs.labels[number] for number in runs.troubled],
        "timings": runs.timings,
        "summary": {f"{label}: {scalar}": row for (label, scalar), row in rows.items()},
    }


def split_fields(result: object) -> tuple[Record, dict[str, np.ndarray]]:
    """A method's result as the fields that are small enough for result.json, and all its arrays by name."""
    fields = _fields(result) or {"draws": result}
    fields = {name: value for name, value in fields.items() if not isinstance(value, Kernel) and value is not None}
    record: Record = {"problems": []}
    arrays: dict[str, np.ndarray] = {}
    for name, value in fields.items():
        leaves = jax.tree.leaves_with_path({name: value})
        numeric = {path_name(path): np.asarray(leaf) for path, leaf in leaves if hasattr(leaf, "dtype")}
        if name in _ALWAYS_INLINE or sum(leaf.size for leaf in numeric.values()) <= _MOST_INLINE:
            record[name] = value
        else:
            arrays |= numeric
    return record, arrays


def write_arrays(folder: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(folder / ARRAYS) as partial, open(partial, "wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_record(folder: Path, record: Record) -> Record:
    """Write result.json, and return what it holds."""
    record = plain({"jaxmc_version": importlib.metadata.version("jaxmc"), **record})
    with replacing(folder / RESULT) as partial:
        partial.write_text(json.dumps(record, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    return record


def read_record(folder: Path) -> Record | None:
    """The folder's result.json, if jaxmc wrote it."""
    try:
        record = json.loads((folder / RESULT).read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and {"jaxmc_version", "problems"} <= record.keys() else None


def refuse_others_files(folder: Path) -> None:
    """Stop before any work if a result could replace a file that jaxmc did not write."""
    if blocking := next((each for each in (folder, *folder.parents) if each.exists() and not each.is_dir()), None):
        raise JaxmcError(f"--out must be a folder, but {blocking} is a file. Choose another.")
    if read_record(folder) is None and not Directory(folder).holds_a_run():
        for name in (RESULT, POSTERIOR, ARRAYS):
            if os.path.lexists(folder / name):
                raise JaxmcError(f"{folder / name} is not jaxmc's, and will not be replaced. Choose another --out.")


def replacing(path: Path) -> contextlib.AbstractContextManager[Path]:
    """`files.replacing`, in a folder that has no lock, so that each process needs a partial file of its own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for left in path.parent.glob(".jaxmc-partial.*"):
        if left.suffix[1:].isdecimal() and not psutil.pid_exists(int(left.suffix[1:])):
            left.unlink(missing_ok=True)
    return files.replacing(path, path.with_name(f".jaxmc-partial.{uuid.uuid4().hex}.{os.getpid()}"))


def plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping) or _fields(value):
        return {str(name): plain(each) for name, each in (_fields(value) or value).items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value if isinstance(value, str | int | None) else str(value)


def _fields(value: Any) -> dict[str, object]:
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value) if each.name[0] != "_"}
    return value._asdict() if hasattr(value, "_asdict") else {}
