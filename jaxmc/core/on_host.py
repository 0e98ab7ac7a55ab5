"""A NumPy function that returns any pytree, as a function that JAX can trace. It has no gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc.core.errors import JaxmcError
from jaxmc.core.ordered import flatten_in_order
from jaxmc.core.trees import PyTree
from jaxmc.core.validation import is_traced
from jaxmc.core.xla import callbacks


def on_host(function: Callable[..., PyTree], example: PyTree) -> Callable[..., PyTree]:
    """`function`, whose results are all like this `example`. Under `vmap` it is called for one row after another."""
    leaves, structure = jax.tree.flatten(example)
    # A function that gives the 0 of Python at its start may give 0.5 later.
    arrays = [np.asarray(float(leaf) if type(leaf) is int else leaf) for leaf in leaves]
    if any(array.dtype.kind not in "biufc" for array in arrays):
        raise JaxmcError(f"track must return numbers or arrays, or a dict or a tuple of them, got {example!r:.200}.")

    @functools.wraps(function, updated=())
    def traceable(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        given, rebuilt = flatten_in_order((arguments, keywords))
        shapes = [jax.ShapeDtypeStruct(array.shape, jnp.result_type(array)) for array in arrays]
        call = _RowByRow(function, given, rebuilt, structure, shapes)
        traced = [leaf for leaf in given if is_traced(leaf)]
        return jax.tree.unflatten(structure, jax.pure_callback(call, shapes, traced, vmap_method="expand_dims"))

    return traceable


class _RowByRow(callbacks.TakesNumPy):
    def __init__(
        self,
        function: Callable[..., PyTree],
        given: list[Any],
        rebuilt: Callable[..., PyTree],
        structure: PyTreeDef,
        shapes: list[jax.ShapeDtypeStruct],
    ) -> None:
        self.function, self.rebuilt, self.structure, self.shapes = function, rebuilt, structure, shapes
        self.ranks = {place: leaf.ndim for place, leaf in enumerate(given) if is_traced(leaf)}
        self.fixed = [None if place in self.ranks else leaf for place, leaf in enumerate(given)]

    def __call__(self, traced: list[np.ndarray]) -> list[np.ndarray]:
        arrays = list(map(callbacks.in_double, traced))
        cuts = [array.ndim - rank for array, rank in zip(arrays, self.ranks.values(), strict=True)]
        batch = np.broadcast_shapes(*(array.shape[:cut] for array, cut in zip(arrays, cuts, strict=True)))
        arrays = [
            array if array.shape[:cut] == batch else np.broadcast_to(array, batch + array.shape[cut:])
            for array, cut in zip(arrays, cuts, strict=True)
        ]
        results = [np.empty(batch + each.shape, each.dtype) for each in self.shapes]
        leaves = list(self.fixed)
        for row in np.ndindex(batch):
            for place, array in zip(self.ranks, arrays, strict=True):
                leaves[place] = array[row]
            arguments, keywords = self.rebuilt(leaves)
            for result, value in zip(results, self._checked(self.function(*arguments, **keywords)), strict=True):
                result[row] = value
        return results

    def _checked(self, answer: PyTree) -> list[np.ndarray]:
        leaves, structure = jax.tree.flatten(answer)
        arrays = list(map(np.asarray, leaves))
        if structure != self.structure or not all(
            array.shape == like.shape and np.can_cast(array.dtype, like.dtype, "same_kind")
            for array, like in zip(arrays, self.shapes, strict=True)
        ):
            first = self.structure.unflatten([f"{like.dtype}{list(like.shape)}" for like in self.shapes])
            raise JaxmcError(f"track must always return what it did at the start, {first}, got {answer!r:.200}.")
        return arrays
