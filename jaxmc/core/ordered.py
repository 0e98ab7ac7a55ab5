"""Pytrees whose dicts keep their order. JAX sorts a dict's keys, and a model may go through the values in turn."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax

from jaxmc.core.trees import PyTree


def flatten_in_order(
    tree: PyTree, is_leaf: Callable[[PyTree], bool] | None = None
) -> tuple[list[Any], Callable[..., PyTree]]:
    """JAX's leaves of `tree`, and the function that builds the tree from as many others."""
    leaves: list[Any] = []

    def builder(node: PyTree) -> Callable[[Iterator[Any]], PyTree]:
        if jax.tree_util.all_leaves([node]) or (is_leaf and is_leaf(node)):
            leaves.append(node)
            return next
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        parts, keys = [builder(child) for child in children], list(node) if isinstance(node, Mapping) else None
        return lambda new: _in_order(jax.tree.unflatten(structure, [part(new) for part in parts]), keys)

    build = builder(tree)

    def rebuilt(new: Iterable[Any]) -> PyTree:
        return build(iter(new))

    return leaves, rebuilt


def map_in_order(
    function: Callable[[Any], Any], tree: PyTree, is_leaf: Callable[[PyTree], bool] | None = None
) -> PyTree:
    leaves, rebuilt = flatten_in_order(tree, is_leaf)
    return rebuilt(map(function, leaves))


def _in_order(node: PyTree, keys: list[Hashable] | None) -> PyTree:
    if keys is None or keys == list(node):
        return node
    if not isinstance(node, dict):
        return type(node)({key: node[key] for key in keys})
    for key in keys:
        node[key] = node.pop(key)
    return node
