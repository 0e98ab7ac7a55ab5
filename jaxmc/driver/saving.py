"""`Run.save`, and the file of what a converted model knows beyond the draws."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc.core import archive
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError, listed, restated
from jaxmc.core.origin import Origin
from jaxmc.core.trees import PyTree, leaves_by_name, taken
from jaxmc.driver.engine.target import on_device
from jaxmc.driver.export import named_arrays
from jaxmc.driver.records import Schema
from jaxmc.driver.storage.directory import Directory

if TYPE_CHECKING:
    from jaxmc.driver.run import Run

SAVED = "run.save"
"""In place of a method's name, in the checkpoint of a run that cannot go on."""
_MODEL = "model.npz"


def save(run: "Run", directory: Directory, log_likelihood: Callable[..., PyTree] | bool | None) -> None:
    run._kept_draws()
    stored = run._job and run._job.checkpoints.directory
    is_own = bool(stored) and directory.path.resolve() == stored.path.resolve()
    if directory.holds_a_run() and not is_own:
        raise JaxmcError(f"{directory.path} holds a run already, which is left alone. Choose a new or empty directory.")
    groups = run._data_groups()
    if log_likelihood is None and _has_log_likelihood(run):
        log_likelihood = True
    with restated(suffix=" To save the run without it, pass log_likelihood=False."):
        if (pointwise := run._pointwise("log_likelihood", log_likelihood)) is not None:
            groups["log_likelihood"] = named_arrays("log_likelihood", pointwise)
    with directory.claimed():
        write_model(directory, run._origin, groups)
        if not is_own:
            _save_draws(run, directory)


def _has_log_likelihood(run: "Run") -> bool:
    """Whether the model has observations, and the draws all that their density needs."""
    if run._origin.log_likelihood is None:
        return False
    draw = taken(run.draws, (0, 0))
    try:
        with run._numerics().in_force():
            jax.eval_shape(with_data(run._origin.log_likelihood, on_device(run.data)), draw)
    except JaxmcError:
        return False
    return True


def _save_draws(run: "Run", directory: Directory) -> None:
    """In the form that `sample` stores, but with no states."""
    from jaxmc.driver.storage.draws import StoredDraws

    chains, length = run.stats["lp"].shape
    schema = Schema.of_arrays(run.draws, run.stats, chains, 1, length, padded=run.padded, angles=run._angles)
    sink = StoredDraws(directory, schema)
    record = {
        "method": SAVED,
        "facts": {"precision": {"the precision": schema.lp_dtype}},
        "schema": schema.plain(),
        "keep_draws": True,
        "record": sink.state,
        "groups": run.groups,
        "notes": run.notes,
        "timings": run.timings,
        "wanted": length,
        "warmed": True,
    }
    directory.write(record | {"problems": None})  # so that a save which is cut short opens as unfinished
    sink.publish()
    for start in range(0, length, schema.block):
        leaves, stats = jax.tree.map(
            lambda array, start=start: array[:, start : start + schema.block], (jax.tree.leaves(run.draws), run.stats)
        )
        sink.write(leaves, stats)
    sink.sync()
    directory.write(record | {"problems": listed(run.problems)})
    sink.publish()


def write_model(directory: Directory, origin: Origin, groups: Mapping[str, PyTree] | None = None) -> None:
    """Its labels, and ArviZ's `groups` of data and of the log-likelihood."""
    content = {
        "dims": [[name, list(axes)] for name, axes in origin.dims.items()],
        "coords": [[axis, _plain_labels(labels)] for axis, labels in origin.coords.items()],
        "attributes": dict(origin.attributes),
        "groups": {
            group: [[name, _plain_array(array)] for name, array in leaves_by_name(tree).items()]
            for group, tree in (groups or {}).items()
        },
    }
    if any(content.values()):
        directory.put(directory.path / _MODEL, archive.pack(content))


def read_model(directory: Directory, drawn: int) -> tuple[Origin, dict[str, dict[str, np.ndarray]]]:
    """What `write_model` was given, less a log-likelihood that is not of all the `drawn` draws."""
    file = directory.path / _MODEL
    if not file.exists():
        return Origin(), {}
    try:
        content = archive.unpack(file.read_bytes())
    except archive.Damaged:
        raise JaxmcError(f"{file} is damaged. Restore it, or remove it to open the draws without labels.") from None
    coords = {axis: _with_tuples(labels) for axis, labels in content["coords"]}
    origin = Origin(dims=dict(content["dims"]), coords=coords, attributes=content["attributes"])
    groups = {group: dict(arrays) for group, arrays in content["groups"].items()}
    if any(array.shape[1] != drawn for array in groups.get("log_likelihood", {}).values()):
        del groups["log_likelihood"]
    return origin, groups


def _plain_array(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(str) if array.dtype.kind in "OT" else array


def _plain_labels(labels: Any) -> Any:
    """Numbers, text, dates and tuples stay what they are. Any other label becomes text."""
    import pandas

    def plain(label: Any) -> Any:
        if isinstance(label, tuple):
            return list(map(plain, label))
        label = label.item() if isinstance(label, np.number | np.bool_) else label
        return label if isinstance(label, str | int | float | None) else str(label)

    array = pandas.Index(list(labels), tupleize_cols=False).to_numpy()
    return array if array.dtype.kind in "mM" else list(map(plain, labels))


def _with_tuples(labels: Any) -> Any:
    return tuple(map(_with_tuples, labels)) if isinstance(labels, list) else labels
