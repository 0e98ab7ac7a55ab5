"""Float64 logarithms in plain arithmetic, accurate to a few units in the last place.

Before jaxlib 0.12 a CPU takes these one element at a time from the C library, which makes them the largest cost of
most likelihoods. Later ones can be as slow where a logarithm is one branch of a choice.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxmc.core.trees import Numbers

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)


def log(x: Array) -> Array:
    """log x."""
    return _log(x, None)


def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return _log(lax.add(x, 1.0), x)


def _log(x: Array, exact_excess: Array | None) -> Array:
    # x = 2^k (1 + f) with 1 + f in [√½, √2), and log(1 + f) = 2 artanh(s) for s = f / (2 + f).
    bits = lax.bitcast_convert_type(x, np.int64)
    k = lax.shift_right_arithmetic(lax.sub(bits, _ROOT_HALF_BITS), np.int64(52))
    f = lax.sub(lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(k, np.int64(52))), np.float64), 1.0)
    if exact_excess is not None:
        f = lax.select(lax.eq(k, np.int64(0)), exact_excess, f)
    s = lax.div(f, lax.add(f, 2.0))
    square = lax.mul(s, s)
    series: Numbers = 2 / 19
    for power in range(17, 0, -2):
        series = lax.add(lax.mul(series, square), 2 / power)
    value = lax.add(lax.mul(lax.convert_element_type(k, np.float64), math.log(2)), lax.mul(series, s))
    value = lax.select(lax.lt(x, np.inf), value, x)
    at_or_below_zero = lax.select(lax.eq(x, 0.0), lax.full_like(x, -np.inf), lax.full_like(x, np.nan))
    return lax.select(lax.le(x, 0.0), at_or_below_zero, value)


VECTORISED: dict[str, Callable[[Array], Array]] = {"log": log, "log1p": log1p}
WORTH_COMPILING = 16 if jax.__version_info__ < (0, 12) else 512
"""The fewest elements of one chain's array for which they are used."""
