"""What a method returns, as the files in its output folder: result.json, and posterior.nc or arrays.npz."""

import importlib.metadata
import json
import os
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.core.files import replacing_unlocked
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import path_name
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.storage.directory import Directory
from jaxmc.report.record import Record, fields_of, plain

RESULT, POSTERIOR, ARRAYS, REPORT = "result.json", "posterior.nc", "arrays.npz", "report.html"

_MOST_INLINE = 100
_ALWAYS_INLINE = ("best_value", "best_state", "position", "problems")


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
    fields = fields_of(result) or {"draws": result}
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
    with replacing_unlocked(folder / ARRAYS) as partial, open(partial, "wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_record(folder: Path, record: Record) -> Record:
    """Write result.json, and return what it holds."""
    record = plain({"jaxmc_version": importlib.metadata.version("jaxmc"), **record})
    with replacing_unlocked(folder / RESULT) as partial:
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
