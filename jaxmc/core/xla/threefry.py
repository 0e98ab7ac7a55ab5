"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as one elementwise operation.

This is the generator behind `jax.random`, bit for bit. JAX lowers it to a loop on a CPU, which cannot fuse with the
arithmetic around it; written as straight-line code it vectorises and runs several times faster. It is a primitive so
that its hundred operations are traced once for each shape, not at each use.
"""

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core.xla import primitives

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key0: ArrayLike, key1: ArrayLike, counter0: ArrayLike, counter1: ArrayLike) -> tuple[Array, Array]:
    """Two random 32-bit words for each element of the four uint32 arrays, which broadcast together."""
    words = (key0, key1, counter0, counter1)
    shape = np.broadcast_shapes(*map(np.shape, words))
    first, second = (threefry_p.bind if primitives.WORK else _compiled_rounds)(
        *(_stretch(word, shape) for word in words)
    )
    return first, second


def _stretch(word: ArrayLike, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(word, shape, tuple(range(len(shape) - np.ndim(word), len(shape))))


def _rounds(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    keys = (key0, key1, lax.bitwise_xor(lax.bitwise_xor(key0, key1), _PARITY))
    amounts = {bits for group in _ROTATIONS for left in group for bits in (left, 32 - left)}
    shift = {bits: lax.full_like(x0, bits) for bits in sorted(amounts)}
    x0, x1 = lax.add(x0, key0), lax.add(x1, key1)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            rotated = lax.bitwise_or(lax.shift_left(x1, shift[bits]), lax.shift_right_logical(x1, shift[32 - bits]))
            x1 = lax.bitwise_xor(x0, rotated)
        x0 = lax.add(x0, keys[group % 3])
        x1 = lax.add(lax.add(x1, keys[(group + 1) % 3]), np.uint32(group))
    return x0, x1


def _batch(words: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[tuple[Array, Array], tuple[int, int]]:
    leading = (
        word if axis is None else jax.numpy.moveaxis(word, axis, 0) for word, axis in zip(words, axes, strict=True)
    )
    return threefry(*leading), (0, 0)


_compiled_rounds = jax.jit(_rounds)
threefry_p = primitives.define("jaxmc_threefry", _rounds, lambda *words: (words[0], words[0]), _batch)
