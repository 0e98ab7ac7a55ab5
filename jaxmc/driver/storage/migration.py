"""A checkpoint of an earlier release, in the form that this one writes. No file is rewritten."""

from typing import Any, TypeAlias

Checkpoint: TypeAlias = dict[str, Any]

_ADDED: Checkpoint = {
    "method": "sample",
    "frees_angles": False,  # a converted model's angles then had no radii, and their states have none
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
    record = _ADDED | record
    if "state" in record:
        record["state"] = {_renamed(path): leaf for path, leaf in record["state"].items() if ".adam[1]" not in path}
    if record["method"] != "sample":
        return record
    return _ADDED_TO_SAMPLE | record | ({} if "warmup" in record else {"warmup": _warmup(record)})


def _renamed(path: str) -> str:
    for old, new in _RENAMED.items():
        path = path.replace(old, new)
    return path


def _warmup(record: Checkpoint) -> Checkpoint:
    """Up to e96d8fa it was one pytree, and its events were notes. With no "plan", an unfinished one begins again."""
    leaves = record["warm"]
    stuck = leaves[".restarted"].tolist()
    notes = record.get("search", {}).get("notes", [])
    return {
        "kernel": {path.removeprefix(".kernel"): leaf for path, leaf in leaves.items() if path.startswith(".kernel")},
        "coordinates": record.get("families") or [],
        "step": leaves[".step"],
        "events": [["StuckChains", stuck], *(["Noted", note] for note in notes)],
    }
