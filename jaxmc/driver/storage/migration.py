"""A checkpoint of an earlier release, in the form that this one writes. No file is rewritten."""

from typing import Any, TypeAlias

import numpy as np

from jaxmc.driver.storage.leaves import named_leaves
from jaxmc.driver.storage.old_coordinates import as_conditional_map
from jaxmc.kernels.base.mixture import KNOTS, student_radii

Checkpoint: TypeAlias = dict[str, Any]

_ADDED: Checkpoint = {
    "method": "sample",
    "finite_slopes": False,
    "attempt": None,
    "recipes": {},
    "jumps": None,
}
_ADDED_TO_SAMPLE = {"units": None, "evaluations": 0}
# In the memory of the tuners, which a population of particles keeps. Adam's had a second entry that nothing read.
_RENAMED = {
    ".upsets[": ".failures[",
    ".adam[0]": ".adam.count",
    ".adam[2]": ".adam.square",
    ".plea.made": ".more_rounds.wanted",
}


def upgraded(record: Checkpoint) -> Checkpoint:
    record = _ADDED | upgraded_mixtures(record)
    record.setdefault("own_coordinates", {"angles": record.get("frees_angles", False), "smoother": False})
    if "state" in record:
        record["state"] = {_renamed(path): leaf for path, leaf in record["state"].items() if ".adam[1]" not in path}
    if record["method"] == "sample_many" and record["block"]:
        record["block"] = upgraded_block(record["block"])
    if record["method"] != "sample":
        return record
    return _ADDED_TO_SAMPLE | record | ({} if "warmup" in record else {"warmup": _warmup(record)})


def upgraded_mixtures(node: Any) -> Any:
    """Up to e96d8fa `learned_proposal` had a mixture of its own, of Student t distributions. Sets may come first."""
    if type(node) is list:
        return list(map(upgraded_mixtures, node))
    if type(node) is not dict:
        return node
    leaves = {path: upgraded_mixtures(leaf) for path, leaf in node.items()}
    for prefix in [path.removesuffix("freedoms") for path in node if str(path).endswith(".mixture.freedoms")]:
        log_weights = leaves.pop(prefix + "log_weights")
        factors = leaves[prefix + "factors"]
        log_radii = student_radii(factors.shape[-1], leaves.pop(prefix + "freedoms"))
        leaves[prefix + "used"] = np.count_nonzero(np.exp(log_weights), axis=-1).astype(np.int32)
        leaves[prefix + "weights"] = np.exp(log_weights)
        leaves[prefix + "log_peaks"] = log_weights - np.linalg.slogdet(factors)[1]
        leaves[prefix + "log_radii"] = log_radii
        leaves[prefix + "log_slopes"] = np.log(np.diff(log_radii) / np.diff(KNOTS))
    return leaves


def _renamed(path: str) -> str:
    for old, new in _RENAMED.items():
        path = path.replace(old, new)
    return path


def _warmup(record: Checkpoint) -> Checkpoint:
    """Up to e96d8fa it was one pytree, and its events were notes. With no "plan", an unfinished one begins again."""
    leaves = record["warm"]
    stuck = leaves[".restarted"].tolist()
    notes = record.get("search", {}).get("notes", [])
    kernel = {path.removeprefix(".kernel"): leaf for path, leaf in leaves.items() if path.startswith(".kernel")}
    coordinates = None
    if levels := record.get("families"):
        (vectors,) = (leaf for path, leaf in record["states"].items() if path.endswith(".original"))
        coordinates = as_conditional_map(levels, vectors)
        block = next(path.partition(".families")[0] for path in kernel if ".families" in path)
        kernel = {path: leaf for path, leaf in kernel.items() if ".families" not in path}
        kernel |= {f"{block}.coordinates{path}": leaf for path, leaf in named_leaves(coordinates).items()}
    return {
        "kernels": [kernel],
        "coordinates": coordinates and coordinates.plain(),
        "is_done": record["warmed"],
        "steps": np.array([leaves[".step"]]),
        "events": [[["StuckChains", stuck], *(["Noted", note] for note in notes)]],
    }


def upgraded_block(record: Checkpoint) -> Checkpoint:
    """Of `sample_many`. Up to e96d8fa its sets were one cohort, and those that went badly were then run again alone.

    The states of such a set are not those of its draws, so it joins no cohort, and begins again if it is to go on.
    """
    if "cohorts" in record:
        return record
    rows = []
    for row, fit in enumerate(record["fits"]["fields"]):
        has_started = fit["drawn"] or fit["stage"] != "done"
        if not fit.pop("alone") and has_started and fit["stage"] != "in doubt":
            rows.append(row)
        fit["stage"] = fit["stage"].replace("in doubt", "drawing")
    if not rows or all(leaf is None for leaf in record["states"].values()):
        return record | {"cohorts": []}
    cohort: Checkpoint = {
        name: {path: None if leaf is None else leaf[rows] for path, leaf in record[name].items()}
        for name in ("kernels", "starts", "states")
    }
    cohort |= {
        "members": record["first"] + np.array(rows),
        "units": None,
        "coordinates": None,
        "is_done": record["warming"] is None,
        "steps": np.full(len(rows), 64 + 3 * sum(record["plan"])),  # after the most warm-ups that a set could have
        "events": [[]] * len(rows),
    }
    return record | {"cohorts": [cohort]}
