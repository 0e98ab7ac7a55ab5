"""Ways to write a loop so that XLA edits a large array in place, or so that a GPU seldom waits for the host."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core.trees import Numbers, PyTree
from jaxmc.core.xla import jaxprs

_BLOCK = 4  # passes; the body is compiled once more for each
_LONGEST_BODY = 300  # operations; beside more a wait is little, and five copies would double the compilation


def in_known_counts(count: Array, body: Callable[[Array, PyTree], PyTree], value: PyTree) -> PyTree:
    """`lax.fori_loop(0, count, body, value)` for a `count` of one or more, as loops whose lengths XLA knows.

    On a GPU the host waits to read each test of any other loop. Here it reads one choice, and a test for each block.
    """
    body = jax.jit(body, inline=True)  # so that it is traced once
    zero = jnp.zeros_like(count)
    if len(list(jaxprs.equations(jax.make_jaxpr(body)(zero, value)))) > _LONGEST_BODY:
        return lax.fori_loop(np.int32(1), count, body, body(zero, value))

    def passes(length: int, first: Numbers, value: PyTree) -> PyTree:
        return lax.fori_loop(0, length, lambda index, value: body((first + index).astype(count.dtype), value), value)

    first, blocks, singly = _in_parts(count)
    openings = [functools.partial(passes, length, zero) for length in range(1, _BLOCK + 1)]
    value = lax.switch(first - 1, openings, value)
    value = lax.fori_loop(0, blocks, lambda block, value: passes(_BLOCK, first + _BLOCK * block, value), value)
    return lax.fori_loop(np.int32(0), singly, lambda index, value: body(first + index, value), value)


@jax.custom_batching.custom_vmap
def _in_parts(count: Array) -> tuple[Numbers, Numbers, Numbers]:
    """The first passes, the blocks that follow, and the passes that go singly. XLA drops a loop of a constant 0."""
    return (count - 1) % _BLOCK + 1, (count - 1) // _BLOCK, np.int32(0)


@_in_parts.def_vmap
def _(size: int, batched: list[bool], count: Array) -> tuple[tuple[Numbers, ...], tuple[bool, ...]]:
    """Counts that differ would each wait for the others' openings and blocks."""
    return (jnp.int32(1), jnp.int32(0), count - 1), (False, False, True)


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
