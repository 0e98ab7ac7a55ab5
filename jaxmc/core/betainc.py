"""The regularised incomplete beta function, with the derivatives in a and b that JAX lacks.

It is the distribution function of a Student t, a beta and a negative binomial, so censoring or truncation needs them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma, gammaln, xlog1py, xlogy
from jax.typing import ArrayLike

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Equation, Program

_MOST_TERMS = 10_000  # the continued fraction takes about the square root of a or b


def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """I_x(a, b), as `jax.scipy.special.betainc` gives it."""
    dtype = jnp.result_type(a, b, x, 1.0)
    return _betainc(*jnp.broadcast_arrays(*(jnp.asarray(each, dtype) for each in (a, b, x))))


def uses_betainc(program: Program) -> bool:
    return any(each.primitive is lax.regularized_incomplete_beta_p for each in jaxprs.equations(program))


def with_derivatives(function: Callable[[], Array]) -> Array:
    """`function()`, with this module's `betainc` wherever it uses JAX's."""

    def replacement(equation: Equation) -> Callable[..., list[Array]] | None:
        return (lambda *given: [betainc(*given)]) if equation.primitive is lax.regularized_incomplete_beta_p else None

    (value,) = jaxprs.as_function(jaxprs.rewritten(jax.make_jaxpr(function)(), replacement=replacement))()
    return value


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return lax.betainc(a, b, x)


def _betainc_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    a, b, x = primals
    slopes = (
        lambda: _slope(a, b, x, along_a=True),
        lambda: _slope(a, b, x, along_a=False),
        lambda: _density(a, b, x),
    )
    pairs = zip(slopes, tangents, strict=True)
    change = sum(slope() * tangent for slope, tangent in pairs if not isinstance(tangent, SymbolicZero))
    return _betainc(a, b, x), jnp.zeros_like(x) + change


_betainc.defjvp(_betainc_jvp, symbolic_zeros=True)


def _density(a: Array, b: Array, x: Array) -> Array:
    """0 at a pole. A Student t that is cut at its centre has x = 1 for good, and 0 × ∞ would be NaN."""
    density = jnp.exp(xlogy(a - 1, x) + xlog1py(b - 1, -x) - _log_beta(a, b))
    return jnp.where(density == jnp.inf, 0, density)


def _log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _slope(a: Array, b: Array, x: Array, *, along_a: bool) -> Array:
    """From I = x^a (1 − x)^b / (a B(a, b)) times a continued fraction (DLMF 8.17.22)."""
    # The fraction converges quickly below this point. Above it, I_x(a, b) = 1 − I_(1 − x)(b, a).
    mirrored = x > (a + 1) / (a + b + 2)
    a, b = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b)
    x = jnp.where(mirrored, 1 - x, x)
    da = (mirrored != along_a).astype(x.dtype)
    db = 1 - da
    log_fraction, fraction_slope = _log_fraction(a, b, x, da, db)
    log_value = a * jnp.log(x) + b * jnp.log1p(-x) - jnp.log(a) - _log_beta(a, b) + log_fraction
    front_slope = da * (jnp.log(x) - digamma(a + 1)) + db * (jnp.log1p(-x) - digamma(b)) + digamma(a + b)
    slope = jnp.where(x == 0, 0, jnp.exp(log_value) * (front_slope + fraction_slope))
    return jnp.where(mirrored, -slope, slope)


def _log_fraction(a: Array, b: Array, x: Array, da: Array, db: Array) -> tuple[Array, Array]:
    """Its logarithm by Lentz's method, and the derivative of that along (da, db).

    The loop waits for both, since at a whole b the fraction ends and its derivative does not.
    """

    def first(a: Array, b: Array) -> tuple[Array, Array, Array]:
        d = 1 / (1 - (a + b) * x / (a + 1))
        return jnp.ones_like(x), d, jnp.log(d)

    def following(m: Array, a: Array, b: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        c, d, total = state
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        factor = jnp.ones_like(x)
        for numerator in (even, odd):
            c = 1 + numerator / c
            d = 1 / (1 + numerator * d)
            factor *= c * d
        return c, d, total + jnp.log(factor)

    def step(carry: PyTree) -> PyTree:
        m, _, state, slopes = carry
        new, new_slopes = jax.jvp(lambda *given: following(m, *given), (a, b, state), (da, db, slopes))
        change = abs(new[2] - state[2]) + abs(new_slopes[2] - slopes[2])
        moving = change > 8 * jnp.finfo(x.dtype).eps * (1 + abs(new[2]) + abs(new_slopes[2]))
        return m + 1, moving.any() & (m < _MOST_TERMS), new, new_slopes

    start = jnp.ones((), x.dtype), jnp.ones((), bool), *jax.jvp(first, (a, b), (da, db))
    _, _, state, slopes = lax.while_loop(lambda carry: carry[1], step, start)
    return state[2], slopes[2]
