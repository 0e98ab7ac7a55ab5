"""posterior.nc, written in pieces so that a run need not fit in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.batch.config import Export
from jaxmc.batch.results import POSTERIOR
from jaxmc.core.density import with_data
from jaxmc.core.errors import Problem
from jaxmc.core.files import replacing_unlocked
from jaxmc.core.origin import Origin
from jaxmc.core.trees import PyTree, leaf_names
from jaxmc.driver import export
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.run import Run
from jaxmc.driver.scalars import as_real

_PIECE_VALUES = 2**21


def write_posterior(
    folder: Path, result: Run | Runs, naming: Export, log_likelihood: Callable[..., Any] | None
) -> list[str]:
    """Returns a note for each variable that netCDF could not hold under its own name."""
    import h5netcdf

    run, sets = (result.stacked(), result.labels) if isinstance(result, Runs) else (result, None)
    groups = {"posterior": run.draws, "sample_stats": run.stats}
    if log_likelihood is not None:
        pointwise = (
            result._each_set(log_likelihood) if isinstance(result, Runs) else with_data(log_likelihood, run.data)
        )
        groups["log_likelihood"] = run.predict(lambda key, draw: pointwise(draw))
    tree = skeleton(groups, naming, run.problems, sets, result._origin, run._data_groups())
    with replacing_unlocked(folder / POSTERIOR) as partial:
        tree.map_over_datasets(_header).to_netcdf(partial, engine="h5netcdf")
        with h5netcdf.File(partial, "a") as file:
            for group, values in groups.items():
                for name, array in _variables(group, values).items():
                    _copy(array, file[group], name, tree[group][name].dims)
    renamed = zip(leaf_names(as_real(run.draws)), _variables("posterior", run.draws), strict=True)
    return [f"{POSTERIOR} holds {old!r} under the name {new!r}." for old, new in renamed if old != new]


def posterior_is_sound(folder: Path, run: Run) -> bool:
    """Whether the file opens and holds the run's draws and statistics. Anything added to it is the user's affair."""
    import h5py

    try:
        with h5py.File(folder / POSTERIOR, "r", locking=False) as file:
            return all(
                np.array_equal(file[group][name][:, draws], array[:, draws], equal_nan=True)
                for group, values in {"posterior": run.draws, "sample_stats": run.stats}.items()
                for name, array in _variables(group, values).items()
                for draws in _pieces(array)
            )
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return False


def skeleton(
    groups: Mapping[str, Any],
    naming: Export,
    problems: Sequence[Problem],
    sets: list[Any] | None = None,
    origin: Origin | None = None,
    data: Mapping[str, Any] | None = None,
) -> Any:
    """The names, dimensions and coordinates as an `xarray.DataTree`, with no values but the groups of `data`."""
    empty = {
        group: {name: np.broadcast_to(0, array.shape) for name, array in _variables(group, values).items()}
        for group, values in groups.items()
    }
    return export.data_tree({**empty, **(data or {})}, naming.dims, naming.coords, problems, sets, origin)


def _header(dataset: Any) -> Any:
    """A group without its draws, and with text for the labels that netCDF has no type for, such as periods."""
    texts = {
        axis: np.array([str(label) for label in labels])
        for axis, labels in dataset.indexes.items()
        if not (isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufMm")
    }
    return dataset.drop_vars(dataset.data_vars if "draw" in dataset.dims else ()).assign_coords(texts)


def _variables(group: str, values: PyTree) -> dict[str, Any]:
    values = as_real(values)
    names = ["y"] if group == "log_likelihood" and hasattr(values, "shape") else leaf_names(values)
    variables: dict[str, Any] = {}
    for given, array in zip(names, jax.tree.leaves(values), strict=True):
        name = given.replace("/", "_").replace("\0", "_")
        while name in ("chain", "draw", ".", *variables) or (name != given and name in names):
            name += "_"
        variables[name] = array
    return variables


def _copy(array: Any, group: Any, name: str, dims: tuple[str, ...]) -> None:
    variable = group.create_variable(name, dims, np.int8 if array.dtype == bool else array.dtype)
    if array.dtype == bool:
        variable.attrs["dtype"] = "bool"  # as xarray writes it
    for draws in _pieces(array):
        variable[:, draws] = np.asarray(array[:, draws], variable.dtype)


def _pieces(array: Any) -> Iterator[slice]:
    length = array.shape[1]
    step = max(1, _PIECE_VALUES * length // max(array.size, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length if array.size else 0, step))
