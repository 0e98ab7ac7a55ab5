"""A run as an `xarray.DataTree`, built here because `arviz.from_dict` differs between ArviZ's versions."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.origin import Origin
from jaxmc.core.trees import PyTree, leaf_names
from jaxmc.core.validation import suggest
from jaxmc.driver.scalars import Parts

_SAMPLE_DIMS = ("chain", "draw")
_PART_DIM = "complex_part"
SET_DIM = "data_set"
DATA_GROUPS = ("observed_data", "constant_data")


def data_tree(
    groups: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Sequence[Any]],
    problems: Sequence[Problem],
    sets: Sequence[Any] | None = None,
    origin: Origin | None = None,
) -> Any:
    """One dataset for each group that is not None, with a coordinate on every dimension.

    `sets` are the labels of many data sets, which are then every variable's first axis after chain and draw.
    """
    import xarray

    variables = {group: named_arrays(group, tree) for group, tree in groups.items() if tree is not None}
    dims = {_legal(name): [*map(_legal, [axes] if isinstance(axes, str) else axes)] for name, axes in dims.items()}
    coords = {_legal(axis): labels for axis, labels in coords.items()}
    coords = coords if sets is None else {SET_DIM: sets, **coords}
    _require_known("dims", dims, {name for group in variables.values() for name in group})
    attributes = {"inference_library": "jaxmc", "problems": "\n".join(map(str, problems))}
    attributes |= origin.attributes if origin else {}
    datasets = {}
    model_axes = _ModelAxes(origin or Origin(), dims, coords)
    for group, arrays in variables.items():
        leading = _SAMPLE_DIMS * (group not in DATA_GROUPS) + (SET_DIM,) * (sets is not None)
        named = {} if group == "sample_stats" else model_axes.with_given(arrays, len(leading))
        described = {name: _real(_axes(name, array, leading, named), array) for name, array in arrays.items()}
        labels = _coordinates(described, {_PART_DIM: Parts._fields, **model_axes.labels(), **coords})
        datasets[group] = xarray.Dataset(described, labels, attributes)
    _require_known("coords", coords, {dim for dataset in datasets.values() for dim in dataset.dims})
    return xarray.DataTree.from_dict(datasets)


class _ModelAxes:
    """A converted model's names and labels of axes, wherever they fit the arrays and the user has given none."""

    def __init__(self, origin: Origin, dims: dict[str, list[str]], coords: dict[str, Any]) -> None:
        self.dims = dims
        self.coords = coords
        self.own_dims = {_legal(name): [*map(_legal, axes)] for name, axes in origin.dims.items()}
        self.own_coords = {_legal(axis): labels for axis, labels in origin.coords.items()}
        self.lengths: dict[str, int] = {}

    def with_given(self, arrays: Mapping[str, np.ndarray], leading: int) -> dict[str, list[str]]:
        named = dict(self.dims)
        taken = {None, *arrays, *_SAMPLE_DIMS, SET_DIM, _PART_DIM}
        for name in arrays.keys() & named.keys():
            self.lengths |= dict(zip(named[name], arrays[name].shape[leading:], strict=False))
        for name, array in arrays.items():
            # A multivariate observation's log-likelihood lacks the last axes.
            if name not in named and len(own := self.own_dims.get(name, ())) >= array.ndim - leading:
                named[name] = []
                for place, (axis, length) in enumerate(zip(own, array.shape[leading:], strict=False)):
                    plain = f"{name}_dim_{place}"
                    free = axis not in taken and axis not in named[name] and plain not in self.coords
                    named[name].append(axis if free and self.lengths.setdefault(axis, length) == length else plain)
        return named

    def labels(self) -> dict[str, Any]:
        return {axis: labels for axis, labels in self.own_coords.items() if len(labels) == self.lengths.get(axis)}


def pointwise(given: Any, origin: Origin, group: str = "log_likelihood") -> Any:
    """The function that the argument of `to_arviz` with this group's name stands for, or None."""
    if not isinstance(given, bool):
        return given
    if given and getattr(origin, group) is None:
        each = "parameter" if group == "log_prior" else "observation"
        raise JaxmcError(
            f"{group}=True is for the result of sampling a NumPyro, PyMC or Bambi model, and not for a copy or a "
            f"loaded one. Give a function, {group}(draw) or {group}(draw, data), with a value for each {each}."
        )
    return getattr(origin, group) if given else None


def as_arviz(tree: PyTree) -> Any:
    """`tree` in the type that the installed ArviZ works with."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")  # its notice of version 1
        import arviz

    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _legal(name: Any) -> Any:
    """In a DataTree and in netCDF, "/" parts the groups of a path."""
    return name.replace("/", "_") if isinstance(name, str) else name


def _real(axes: list[str], array: np.ndarray) -> tuple[list[str], np.ndarray]:
    """ArviZ's statistics, and netCDF, take only real numbers."""
    if array.dtype.kind != "c":
        return axes, array
    return [*axes, _PART_DIM], np.stack([array.real, array.imag], axis=-1)


def named_arrays(group: str, tree: PyTree) -> dict[str, np.ndarray]:
    names = [_legal(name) for name in leaf_names(tree)]
    if group not in ("posterior", "sample_stats") and jax.tree_util.treedef_is_leaf(jax.tree.structure(tree)):
        names = ["y"]
    for name, count in Counter(names).items():
        if name in _SAMPLE_DIMS or count > 1:
            raise JaxmcError(
                f"ArviZ cannot hold a variable named {name!r} in {group}: names must be distinct once '/' is '_', and "
                "not be 'chain' or 'draw'. Rename the leaf, in the position or with `track`."
            )
    return dict(zip(names, map(np.asarray, jax.tree.leaves(tree)), strict=True))


def _axes(name: str, array: np.ndarray, leading: tuple[str, ...], dims: Mapping[str, list[str]]) -> list[str]:
    count = array.ndim - len(leading)
    own = dims.get(name, [f"{name}_dim_{axis}" for axis in range(count)])
    if len(own) != count or len({*own, *_SAMPLE_DIMS}) != count + 2:
        raise JaxmcError(f"dims[{name!r}] must be {count} distinct name(s) other than chain and draw, got {own}.")
    return [*leading, *own]


def _coordinates(variables: Mapping[str, tuple[list[str], np.ndarray]], coords: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, (axes, array) in variables.items():
        for axis, length in zip(axes, array.shape, strict=True):
            if axis in variables:
                raise JaxmcError(f"{axis!r} names both a variable and a dimension of {name!r}. Rename one with dims.")
            if axis not in found:
                found[axis] = _labels(coords.get(axis, np.arange(length)))
            if found[axis].shape != (length,):
                raise JaxmcError(
                    f"Dimension {axis!r} has {found[axis].size} labels, but its length in {name!r} is {length}. Check "
                    "dims and coords."
                )
    return found


def _labels(given: Any) -> Any:
    """The same labels, as an axis. NumPy alone would make text of mixed ones, and a table of tuples."""
    import pandas

    if isinstance(given, np.ndarray) or not pandas.api.types.is_list_like(given):
        return np.asarray(given)
    labels = list(given)
    return (
        np.array(labels) if all(isinstance(each, str) for each in labels) else pandas.Index(labels, tupleize_cols=False)
    )


def _require_known(what: str, given: Mapping[str, Any], known: set[Any]) -> None:
    for name in given:
        if name not in known:
            raise JaxmcError(
                f"{what} has the key {name!r}, which the run does not have. {suggest(name, sorted(known))}"
            )
