"""The `support` argument, which mirrors a position in whole or in part, as one `Support` for every leaf."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc.core.errors import JaxmcError
from jaxmc.core.support import Support, real
from jaxmc.core.trees import KeyPath, Position, PyTree, children_of, path_name
from jaxmc.core.validation import suggest


def resolve(support: PyTree, position: Position, path: KeyPath = ()) -> PyTree:
    """A `Support` for every leaf of `position`, from a `support` that mirrors it in whole or in part."""
    if support is None or isinstance(support, Support):
        return jax.tree.map_with_path(lambda rest, leaf: _fitted(support or real, leaf, path + rest), position)
    keyed, structure = children_of(position)
    where = f"{path_name(path)!r}" if path else "the position"
    given = _entries(support)
    if given is None or jax.tree_util.treedef_is_leaf(structure):
        raise JaxmcError(
            f"The support for {where} must be one such as jaxmc.positive or jaxmc.interval(0, 1), or mirror the "
            f"position's structure, got {support!r}."
        )
    children = {jax.tree_util.keystr(key, simple=True): (key, child) for key, child in keyed}
    for name in given:
        if name not in children:
            raise JaxmcError(f"support has the key {name!r}, which is not in {where}. {suggest(name, children)}")
    return jax.tree.unflatten(
        structure, [resolve(given.get(name), child, path + key) for name, (key, child) in children.items()]
    )


def _entries(node: object) -> dict[str, PyTree] | None:
    if isinstance(node, Mapping):
        return {str(name): value for name, value in node.items()}
    keyed, structure = children_of(node)
    if jax.tree_util.treedef_is_leaf(structure):
        return None
    return {jax.tree_util.keystr(key, simple=True): child for key, child in keyed}


def _fitted(support: Support, leaf: ArrayLike, path: KeyPath) -> Support:
    try:
        support.free_shape(jnp.shape(leaf))
    except ValueError as error:
        raise JaxmcError(
            f"The support {support} does not fit leaf {path_name(path)!r} of shape {jnp.shape(leaf)}: {error}."
        ) from None
    return support
