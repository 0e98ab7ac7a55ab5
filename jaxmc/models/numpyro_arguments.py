"""A model's arguments, split into the arrays that become `data` and everything around them."""

import itertools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np


def split_arrays(given: Any) -> tuple[dict[str, Any], Callable[[Mapping[str, Any]], Any]]:
    """The arrays in `given`, and the function that puts others in their places.

    An array's key is its number among the leaves. JAX sorts a dict's keys when it flattens it, and a model may go
    through the values in order, so the function gives every mapping back in the order that it came in.
    """
    arrays: dict[str, Any] = {}
    numbers, pandas = itertools.count(), sys.modules.get("pandas")

    def leaf_builder(leaf: Any) -> Callable[[Mapping[str, Any]], Any]:
        key = str(next(numbers))
        leaf = np.asarray(leaf) if pandas and isinstance(leaf, pandas.Series) else leaf
        if isinstance(leaf, np.ndarray | jax.Array) and getattr(leaf.dtype, "kind", "O") in "biuf":
            arrays[key] = leaf
        return lambda data: data.get(key, leaf)

    def builder(node: Any) -> Callable[[Mapping[str, Any]], Any]:
        if jax.tree_util.all_leaves([node]):
            return leaf_builder(node)
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        parts = [builder(child) for child in children]

        def build(data: Mapping[str, Any]) -> Any:
            new = [part(data) for part in parts]
            if all(built is child for built, child in zip(new, children, strict=True)):
                return node
            return _in_order_of(node, jax.tree.unflatten(structure, new))

        return build

    return arrays, builder(given)


def _in_order_of(original: Any, rebuilt: Any) -> Any:
    if not isinstance(original, Mapping) or list(original) == list(rebuilt):
        return rebuilt
    if not isinstance(rebuilt, dict):
        return type(rebuilt)({key: rebuilt[key] for key in original})
    for key in original:
        rebuilt[key] = rebuilt.pop(key)
    return rebuilt
