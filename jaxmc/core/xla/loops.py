"""Ways to write a loop's body so that XLA edits a large array in place, and does not copy it at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core.trees import Numbers, PyTree


def when(condition: ArrayLike, update: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`update(value)` if `condition` holds, or else `value`.

    It is a loop that runs once or not at all. Unlike a `cond`, that copies nothing when it does not run, and under
    `vmap` is skipped unless some chain needs it.
    """
    return lax.while_loop(lambda carry: carry[0], lambda carry: (False, update(carry[1])), (condition, value))[1]


def read_first(read: Callable[[], PyTree]) -> PyTree:
    """`read()`, finished before the position is edited. Left to fuse with later work, it makes XLA keep a copy."""
    return when(True, lambda _: read(), jax.tree.map(jnp.zeros_like, jax.eval_shape(read)))


def item(array: Numbers, *indices: Numbers) -> Array:
    """`array[indices]` for scalar indices that are in range, without the cost of wrapping negative ones."""
    starts = [jnp.asarray(index, np.int32) for index in indices] + [np.int32(0)] * (array.ndim - len(indices))
    rest = array.shape[len(indices) :]
    return lax.dynamic_slice(array, starts, (1,) * len(indices) + rest, allow_negative_indices=False).reshape(rest)


def with_item(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`array` with one item replaced. XLA can compile a loop of these whole, which a scatter prevents."""
    return lax.dynamic_update_index_in_dim(
        array, jnp.asarray(value, array.dtype), index, 0, allow_negative_indices=False
    )
