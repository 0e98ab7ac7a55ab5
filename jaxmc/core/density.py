"""A log-density together with what a user's proposal or conditional may need to know about it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers, Position, PyTree

LogDensity = Callable[[Position], Numbers]
UserFunction: TypeAlias = Callable[..., PyTree]
"""A user's function, such as a proposal. After its own arguments it may take `data`, and what `Density.supply` adds."""
UserDensity: TypeAlias = Callable[..., Numbers]
"""A `UserFunction` that returns a log-density, or a term of one."""


@dataclasses.dataclass(frozen=True)
class Density:
    """What `sample` and the combinators hand to a kernel. To most kernels it is just a function."""

    function: LogDensity
    whole: Callable[[Position], Position] = lambda position: position
    """From the kernel's own position (a block, or an unconstrained vector) to the model's, on the natural scale."""
    data: PyTree = None
    beta: Numbers = None
    """The inverse temperature, if this is a tempered form of the model's density."""
    reference: LogDensity | None = None
    """The density at `beta` = 0, if that is not flat."""

    def __call__(self, position: Position) -> Array:
        return as_scalar("The log-density", self.function(position))

    def through(self, embed: Callable[[PyTree], Position]) -> "Density":
        """The same density as a function of something else, such as one block: `self(embed(part))`."""
        reference = self.reference
        return dataclasses.replace(
            self,
            function=lambda part: self(embed(part)),
            whole=lambda part: self.whole(embed(part)),
            reference=reference and (lambda part: reference(embed(part))),
        )

    def with_function(self, function: LogDensity) -> "Density":
        """Another density of the same position, in the same model."""
        return dataclasses.replace(self, function=function)

    def supply(self, function: UserFunction, position: Position, **extras: PyTree) -> UserFunction:
        """`function`, with any further parameters named `data`, `beta`, `whole` or one of the `extras` filled in."""

        def supplied(*arguments: PyTree) -> PyTree:
            offered = {"beta": 1.0 if self.beta is None else self.beta, **extras}
            if self.data is not None:
                offered["data"] = self.data
            if takes(function, "whole", len(arguments)):
                offered["whole"] = self.whole(position)
            wanted = {name: value for name, value in offered.items() if takes(function, name, len(arguments))}
            return function(*arguments, **wanted)

        return supplied


def as_density(logdensity: LogDensity) -> Density:
    """Wrap a plain function; a `Density` is returned as it is."""
    return logdensity if isinstance(logdensity, Density) else Density(logdensity)


def model_density(logdensity: UserDensity, data: PyTree) -> Density:
    """A user's `logdensity(position)`, or `logdensity(position, data)` if there is data."""
    return Density(logdensity if data is None else lambda position: logdensity(position, data), data=data)


def with_data(function: UserFunction, data: PyTree, arguments: int = 1) -> UserFunction:
    """`function` of its first `arguments`, given `data` too if it needs one more argument or has one named so."""
    parameters = list(_parameters(function).values())[arguments:]
    if data is not None and parameters:
        following = parameters[0]
        if following.kind <= following.POSITIONAL_OR_KEYWORD and following.default is following.empty:
            return lambda *first: function(*first, data)
        if any(parameter.name == "data" for parameter in parameters):
            return functools.partial(function, data=data)
    return function


def takes(function: UserFunction, name: str, after: int = 0) -> bool:
    """Whether `function` has, `after` its first few, a parameter of this name with no default but None."""
    parameter = dict(list(_parameters(function).items())[after:]).get(name)
    return parameter is not None and (parameter.default is parameter.empty or parameter.default is None)


def as_scalar(what: str, value: Numbers) -> Array:
    """`value` as a floating-point scalar."""
    if not isinstance(value, int | float) and not hasattr(value, "shape"):
        raise JaxmcError(f"{what} must return one number, got {type(value).__name__}. Check its return statement.")
    if jnp.shape(value) != ():
        raise JaxmcError(f"{what} must return a scalar, got shape {jnp.shape(value)}. Add its terms up with jnp.sum.")
    dtype = jnp.result_type(value)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise JaxmcError(f"{what} must return a real number, got {dtype}. Take its real part.")
    return lax.convert_element_type(value, dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float))


def as_exact_scalar(what: str, value: Numbers) -> Array:
    """The same, but an integer stays one, since float32 would round a long tour's length."""
    as_float = as_scalar(what, value)
    return jnp.asarray(value) if jnp.issubdtype(jnp.result_type(value), jnp.signedinteger) else as_float


def _parameters(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
