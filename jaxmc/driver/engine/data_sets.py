"""Data with the sets along the first axis of every array."""

import dataclasses
import sys
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.core.ordered import flatten_in_order
from jaxmc.core.trees import Numbers, PyTree
from jaxmc.driver.engine.target import Model, host_array, plain_data

_STACK = "Stack the sets along a first axis, as jax.tree.map(lambda *each: np.stack(each), *sets) does."
_RAGGED = (
    "Pad sets of unequal size to one length, and add a mask that the density uses. An array that all the sets share "
    "can be closed over, or repeated with np.broadcast_to."
)


class DataSets:
    """Single numbers and strings in `data` belong to every set."""

    def __init__(self, data: PyTree) -> None:
        pandas = sys.modules.get("pandas")
        tables = (Mapping, pandas.DataFrame) if pandas else Mapping
        listed = isinstance(data, list | tuple) and len(data) > 1
        if listed and all(isinstance(each, tables) and set(each) == set(data[0]) for each in data):
            raise JaxmcError(f"data is a list of {len(data):,} data sets. {_STACK} {_RAGGED}")
        data = plain_data(data)
        if any(map(_is_sparse, jax.tree.leaves(data, is_leaf=_is_sparse))):
            raise JaxmcError(
                "data holds a sparse matrix, which has no axis of data sets. Close over it, or make it dense."
            )
        leaves, self._rebuilt = flatten_in_order(data)
        self._own = [place for place, leaf in enumerate(leaves) if getattr(leaf, "ndim", 0) > 0]
        self._leaves = [np.array(leaf) if getattr(leaf, "ndim", 0) else leaf for leaf in leaves]
        names = [f"data{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(data)]
        if not self._own:
            raise JaxmcError(
                f"data must hold arrays with the data sets on their first axis, got {data!r:.80}. {_STACK}"
            )
        self.count, first = len(leaves[self._own[0]]), names[self._own[0]]
        for place in self._own:
            if (leaf := self._leaves[place]).dtype.kind not in "biufc":
                raise JaxmcError(f"{names[place]} must hold numbers, got dtype {leaf.dtype}. {_RAGGED}")
            if len(leaf) != self.count:
                raise JaxmcError(
                    f"Every array in data must have the data sets on its first axis, but that has length "
                    f"{self.count:,} in {first} and {len(leaf):,} in {names[place]}. {_RAGGED}"
                )
        if not self.count:
            raise JaxmcError(f"data must hold at least one data set, but the first axis of {first} is empty.")

    def __reduce__(self) -> tuple[object, ...]:
        return DataSets, (self.whole,)

    @property
    def whole(self) -> PyTree:
        return self._rebuilt(self._leaves)

    def __getitem__(self, number: int) -> PyTree:
        return self._with([self._leaves[place][number] for place in self._own])

    def arrays(self, model: Model, members: np.ndarray) -> list[np.ndarray]:
        """The `arrays` of `model`, which was made of one set, for each of these sets."""
        return [
            host_array(self._leaves[place][members]) if place in self._own else np.stack([array] * len(members))
            for place, array in zip(model.places, map(np.asarray, model.arrays), strict=True)
        ]

    def model(self, model: Model, number: int) -> Model:
        """`model` on another set."""
        given = [self._leaves[place][number] if place in self._own else self._leaves[place] for place in model.places]
        return dataclasses.replace(model, arrays=jax.device_put(list(map(host_array, given))), given=given)

    def mapped(self, function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        """`function(value, data)` of one set, as a function of every set's value."""
        arrays = [host_array(self._leaves[place]) for place in self._own]
        return lambda values: jax.vmap(lambda value, own: function(value, self._with(own)))(values, arrays)

    def _with(self, arrays: list[Numbers]) -> PyTree:
        own = dict(zip(self._own, arrays, strict=True))
        return self._rebuilt(own.get(place, leaf) for place, leaf in enumerate(self._leaves))


def _is_sparse(node: object) -> bool:
    return hasattr(node, "todense")
