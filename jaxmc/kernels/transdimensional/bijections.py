"""What a move needs to know about a user's one-to-one map between pytrees. Integer leaves have no volume."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.trees import PyTree, is_float, ravel


def real_leaves(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]


def dimension(tree: PyTree) -> int:
    """How many real numbers `tree` holds."""
    return sum(map(jnp.size, real_leaves(tree)))


def log_jacobian(function: Callable[[PyTree], PyTree], point: PyTree) -> Array:
    """log |det ∂function / ∂point|, by automatic differentiation."""
    if not dimension(point):
        return jnp.zeros(())
    vector, unravel = ravel(real_leaves(point))

    def on_vectors(vector: Array) -> Array:
        reals = iter(unravel(vector))
        return ravel(real_leaves(function(jax.tree.map(lambda x: next(reals) if is_float(x) else x, point))))[0]

    return jnp.linalg.slogdet(jax.jacfwd(on_vectors)(vector))[1]


def rounding(tree: PyTree) -> Array | float:
    """The most that a trip through a map and back may be taken to change numbers as large as those in `tree`."""
    leaves = [leaf for leaf in real_leaves(tree) if leaf.size]
    if not leaves:
        return 0.0
    precision = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
    return precision**0.4 * (1 + jnp.abs(ravel(leaves)[0]).max())


def agree(one: PyTree, other: PyTree, tolerance: Array | float) -> Array:
    """Whether two pytrees of one structure are equal, their real leaves to within `tolerance`."""
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return jnp.array([(jnp.abs(a - b) <= tolerance if is_float(a) else a == b).all() for a, b in pairs], bool).all()
