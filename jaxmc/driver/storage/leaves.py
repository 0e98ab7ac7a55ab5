"""A pytree as its leaves by path, which the code of the day can put back into its own classes."""

import jax
import numpy as np

from jaxmc.core.trees import Numbers, PyTree

# Settings that a kernel has gained since a release. At their first values it takes the steps that it took without them.
_GAINED = (".rotation_share", ".rotation_steps", ".retry_share", ".bounds")


def named_leaves(tree: PyTree) -> dict[str, Numbers]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_none)}


def refilled(template: PyTree, stored: dict[str, Numbers]) -> PyTree:
    """`template` with the stored leaves, whatever their shapes. None if their paths are not its own."""
    names = named_leaves(template)
    stored = {name: leaf for name, leaf in names.items() if name.endswith(_GAINED)} | stored
    if set(names) != set(stored):
        return None
    return jax.tree.unflatten(jax.tree.structure(template, is_leaf=_is_none), [stored[name] for name in names])


def forms(tree: PyTree, first_axis: int) -> list[tuple[tuple[int, ...], np.dtype]]:
    """The leaves' dtypes, and their shapes from an axis on."""
    return [(np.shape(leaf)[first_axis:], jax.numpy.result_type(leaf)) for leaf in jax.tree.leaves(tree)]


def _is_none(node: object) -> bool:
    return node is None
