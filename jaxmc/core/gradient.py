"""A function's gradient, in reverse mode or else in forward mode."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core import numerics
from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla.lean_gradient import lean
from jaxmc.core.xla.slopes import with_finite_slopes

_DIRECTIONS_AT_ONCE = 64


def value_and_gradient(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Of a scalar function of a vector.

    Some programs, such as a `while_loop`, have no reverse mode. Forward mode costs an evaluation for each entry of `x`.
    """
    if numerics.current().finite_slopes:
        function = with_finite_slopes(function)
    try:
        value, gradient = lean(jax.value_and_grad(function), x)
    except JaxmcError:
        raise
    except Exception:
        with contextlib.suppress(Exception):
            return _forward(function, x)
        raise
    return value, gradient


def _forward(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    def along(index: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), ((jnp.arange(x.size) == index).astype(x.dtype),))

    if x.size <= _DIRECTIONS_AT_ONCE:
        values, slopes = jax.vmap(along)(jnp.arange(x.size))
    else:
        values, slopes = lax.map(along, jnp.arange(x.size), batch_size=_DIRECTIONS_AT_ONCE)
    return values[0], slopes.astype(x.dtype)
