"""Derivatives that pass over an operation's slope where it is infinite or undefined.

(a x)^p does not depend on a where x is 0, but the chain rule multiplies an infinite slope by that 0, and gets NaN. With
such slopes taken as 0 the product is right. Where the true derivative does not exist any value will do, since an accept
test keeps a kernel exact whatever it uses for the gradient.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.chains_last import ELEMENTWISE
from jaxmc.core.xla.jaxprs import Equation

# The elementwise operations whose slope can be infinite or NaN, at a finite argument or an infinite one.
_STEEP = frozenset(
    """acos acosh asin atan2 atanh cbrt digamma div erf erf_inv erfc exp exp2 expm1 igamma igammac integer_pow lgamma
    log log1p mul pow rsqrt sqrt square""".split()  # noqa: SIM905
)


def with_finite_slopes(function: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
    """The same function of a pytree of floats."""

    def guarded(x: PyTree) -> Array:
        program = jaxprs.rewritten(jax.make_jaxpr(function)(x), replacement=_replacement)
        return jaxprs.as_function(program)(*jax.tree.leaves(x))[0]

    return guarded


def _replacement(equation: Equation) -> Callable[..., list[Array]] | None:
    # A function with a rule of its own, such as xlogy, counts as one operation.
    is_steep = equation.primitive.name in _STEEP or (
        equation.primitive.name == "custom_jvp_call" and _is_elementwise(equation)
    )
    if not is_steep or len(equation.outvars) > 1 or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None

    def changed(operands: tuple[Array, ...], place: int, operand: Array) -> Array:
        return jaxprs.bind(equation, [*operands[:place], operand, *operands[place + 1 :]])[0]

    def derivative(operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value = operation(*operands)
        change = jnp.zeros_like(value)
        for place, (operand, tangent) in enumerate(zip(operands, tangents, strict=True)):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                slope = jax.jvp(functools.partial(changed, operands, place), (operand,), (jnp.ones_like(operand),))[1]
                change += jnp.where(jnp.isfinite(slope), slope, 0) * tangent
        return value, change

    operation = jax.custom_jvp(lambda *operands: jaxprs.bind(equation, operands)[0])
    operation.defjvp(derivative, symbolic_zeros=True)
    return lambda *operands: [operation(*operands)]


def _is_elementwise(equation: Equation) -> bool:
    """Whether each entry of its result depends only on that entry of each operand, as NumPy would broadcast them."""
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        axes, rank = equation.params["broadcast_dimensions"], len(equation.params["shape"])
        return tuple(axes) == tuple(range(rank - len(axes), rank))
    if name in jaxprs.CALLS:
        return all(map(_is_elementwise, jaxprs.parts(equation.params[jaxprs.CALLS[name]])[2]))
    return name in _STEEP or name in ELEMENTWISE
