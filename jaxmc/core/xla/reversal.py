"""Reverse a stretch of a ring, in time proportional to its length.

One chain on a CPU swaps items in place, from both ends inwards. Under `vmap` that loop would copy the whole array at
every swap, so a batch is reversed by one gather instead. It is a primitive so that it can have both forms.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import primitives
from jaxmc.core.xla.loops import item, with_item


def reverse(first: Array | int, length: Array | int, ring: Array, *inverse: Array) -> list[Array]:
    """`ring` with `length` items reversed, from index `first` on and round its end.

    If `ring` is a permutation, its `inverse` may be given, and is then returned up to date.
    """
    operation = reverse_p.bind if primitives.WORK else _by_gather
    return operation(jnp.asarray(first, np.int32), jnp.asarray(length, np.int32), ring, *inverse)


def wrap(index: Array | int, size: int) -> Array:
    """`index` modulo `size`, for an index from −size to 2 size − 1."""
    return jnp.where(index < 0, index + size, jnp.where(index >= size, index - size, index))


def _by_gather(first: Array, length: Array, ring: Array, *inverse: Array) -> list[Array]:
    def mirrored(index: Array) -> Array:
        offset = wrap(index - first, len(ring))
        return jnp.where(offset < length, wrap(first + length - 1 - offset, len(ring)), index).astype(index.dtype)

    return [jnp.asarray(ring)[mirrored(lax.iota(np.int32, len(ring)))], *map(mirrored, inverse)]


def _by_swaps(first: Array, length: Array, ring: Array, *inverse: Array) -> list[Array]:
    def ends(done: Array) -> tuple[Array, Array]:
        return wrap(first + done, len(ring)), wrap(first + length - 1 - done, len(ring))

    def swap(carry: PyTree) -> PyTree:
        # The two items come in the carry: XLA copies an array that is read after part of it has been replaced.
        done, left_item, right_item, ring, inverse = carry
        left, right = ends(done)
        ring = with_item(with_item(ring, left, right_item), right, left_item)
        inverse = [with_item(with_item(each, right_item, left), left_item, right) for each in inverse]
        return done + 1, *(item(ring, end) for end in ends(done + 1)), ring, inverse

    start: PyTree = (np.int32(0), *(item(ring, end) for end in ends(jnp.int32(0))), ring, list(inverse))
    *_, ring, updated = lax.while_loop(lambda carry: 2 * carry[0] + 1 < length, swap, start)
    return [ring, *updated]


def _batch(arguments: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[list[Array], list[int]]:
    results = jax.vmap(_by_gather, in_axes=tuple(axes))(*arguments)
    return results, [0] * len(results)


reverse_p = primitives.define(
    "jaxmc_reverse", _by_gather, lambda first, length, *arrays: list(arrays), _batch, on_cpu=_by_swaps
)
