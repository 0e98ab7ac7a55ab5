"""Cheap random numbers from ordinary JAX keys.

Each function takes a JAX key, typed or raw, and as in `jax.random` a key serves one call only. Keys that come out of
`split` and `fold_in` are typed Threefry keys, so `jax.random` accepts them too.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core.trees import Numbers
from jaxmc.core.xla.threefry import threefry

Shape = tuple[int, ...]

# Counters with different first words never meet, so derived keys are independent of the numbers drawn.
_DRAW, _SPLIT, _FOLD = np.uint32(0x6A09E667), np.uint32(0xBB67AE85), np.uint32(0x3C6EF372)
_F32 = np.float32


def key_from_words(first: Array, second: Array) -> Array:
    """A typed Threefry key (or an array of them) from two uint32 words."""
    return jax.random.wrap_key_data(jnp.stack([first, second], axis=-1), impl="threefry2x32")


def split(key: Array, count: int = 2) -> Array:
    """`count` independent keys."""
    return key_from_words(*threefry(*_words(key), _SPLIT, lax.iota(np.uint32, count)))


def fold_in(key: Array, index: ArrayLike) -> Array:
    """An independent key for each value of the integer (or integer array) `index`."""
    return key_from_words(*threefry(*_words(key), _FOLD, lax.convert_element_type(index, np.uint32)))


def bits(key: Array, shape: Shape = ()) -> tuple[Array, Array]:
    """Two independent uint32 arrays of the given shape."""
    return threefry(*_words(key), _DRAW, lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def uniform(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Uniform on the open interval (0, 1), from 52 random bits in float64 and 23 in float32."""
    high, low = bits(key, shape)
    if jax.dtypes.canonicalize_dtype(dtype) == np.float64:
        return ((high >> 6).astype(float) * 2.0**26 + (low >> 6).astype(float) + 0.5) * 2.0**-52
    return (((high >> 9).astype(_F32) + 0.5) * 2.0**-23).astype(dtype)


def log_uniform(key: Array, shape: Shape = ()) -> Array:
    """The logarithm of a uniform number, in float32. It reaches down to log 2⁻³² = −22.2."""
    return log_of_word(bits(key, shape)[0])


def integers(key: Array, count: ArrayLike, shape: Shape = ()) -> Array:
    """Uniform int32 on 0, ..., count − 1. No probability is off by more than a factor 1 ± count / 2³²."""
    return below(bits(key, shape)[0], count)


def below(word: Array, count: ArrayLike) -> Array:
    """`integers`, from a word of `bits`."""
    count = jnp.asarray(count).astype(np.uint32)
    # The high half of the 64-bit product, in 32-bit arithmetic; unlike a remainder, it vectorises.
    word_high, word_low, count_high, count_low = word >> 16, word & 0xFFFF, count >> 16, count & 0xFFFF
    middle = word_high * count_low + ((word_low * count_low) >> 16)
    carry = (word_low * count_high + (middle & 0xFFFF)) >> 16
    return (word_high * count_high + (middle >> 16) + carry).astype(np.int32)


def log_of_word(word: Array) -> Array:
    """`log_uniform`, from a word of `bits`."""
    positive = lax.convert_element_type(lax.shift_right_logical(word, np.uint32(1)), np.int32)
    return lax.log(lax.mul(lax.add(lax.convert_element_type(positive, _F32), _F32(0.5)), _F32(2.0**-31)))


def categorical(key: Array, log_weights: Array) -> Array:
    """An index into the vector `log_weights`, in proportion to exp(log_weights). NaN weighs nothing."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return jnp.sum(cumulative[:-1] < uniform(key, (), cumulative.dtype) * cumulative[-1], dtype=np.int32)


def normal(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Standard normals by Box–Muller, exactly symmetric, with float32 resolution and tails out to 6.66."""
    return lax.div(*_box_muller(*bits(key, shape))).astype(dtype)


def normal_and_log_uniform(key: Array, size: int, dtype: DTypeLike = float) -> tuple[Array, Array]:
    """All that one Gaussian proposal and its accept test need, without the cost of splitting the key."""
    first, second = bits(key, (size + 1,))
    is_normal = lax.lt(lax.iota(np.int32, size + 1), np.int32(size))
    above, below = _box_muller(first, second)
    numbers = lax.div(
        lax.select(is_normal, above, log_of_word(first)), lax.select(is_normal, below, lax.full_like(below, 1))
    )
    normals = lax.convert_element_type(lax.slice(numbers, (0,), (size,)), jax.dtypes.canonicalize_dtype(dtype))
    return normals, lax.index_in_dim(numbers, size, keepdims=False)


def _words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    words = [lax.index_in_dim(data, index, keepdims=False) for index in range(data.shape[0])]
    return (words[0], words[1]) if len(words) == 2 else threefry(words[0], words[1], words[-2], words[-1])


def _box_muller(radius_word: Array, angle_word: Array) -> tuple[Array, Array]:
    """r sin θ as the fraction r² sin θ / r: XLA repeats cheap operations in every reader, but never a division."""
    # An odd integer over 2³¹ is symmetric about 0; the sine of ±π/2 times it has the law of cos 2πU.
    odd = lax.bitcast_convert_type(lax.bitwise_or(angle_word, np.uint32(1)), np.int32)
    angle = lax.mul(lax.convert_element_type(odd, _F32), _F32(math.pi * 2.0**-32))
    # XLA's own sine is a scalar library call. This Taylor series is within 6e-8 of it on (−π/2, π/2).
    square = lax.mul(angle, angle)
    series: Numbers = _F32(-1 / math.factorial(11))
    for power in (9, 7, 5, 3, 1):
        series = lax.add(lax.mul(series, square), _F32((-1) ** (power // 2) / math.factorial(power)))
    squared_radius = lax.max(lax.mul(_F32(-2), log_of_word(radius_word)), _F32(1e-12))
    return lax.mul(squared_radius, lax.mul(series, angle)), lax.sqrt(squared_radius)
