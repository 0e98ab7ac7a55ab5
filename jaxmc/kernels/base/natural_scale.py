"""Vector kernels whose geometry the user gives on the natural scale: a region, or the level sets of factors."""

from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import validation
from jaxmc.core.density import Density, LogDensity, UserFunction, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, KernelState, Traits
from jaxmc.core.struct import static
from jaxmc.core.support import real
from jaxmc.core.transform import Transform
from jaxmc.core.trees import Numbers, Position, PyTree, as_floats, ravel
from jaxmc.kernels.base.vector import Unconstrained, VectorKernel


class NaturalKernel(VectorKernel):
    """A support only makes the density zero outside it. `layout` leads from the vector back to the position."""

    layout: Transform | None = static(default=None)

    def fitted(self, position: Position) -> Self:
        """This kernel for positions like `position`."""
        return self.replace(layout=Transform.of(as_floats(position), jax.tree.map(lambda _: real, position)))

    def natural(self, x: Array) -> Position:
        """The position that the vector `x` stands for."""
        assert self.layout is not None
        return self.layout.constrain(x)[0]

    def supplied(self, function: UserFunction, density: Density) -> Callable[[Array], PyTree]:
        """A user's function of the position, as a function of the vector."""
        return lambda x: density.supply(function, x)(self.natural(x))

    def scatter(self, key: Array, density: Density, x: Array, spread: Array) -> Array | None:
        """`disperse` for the vector, or None for the usual box around it."""
        return None

    def step(self, key: Array, logdensity: LogDensity, state: KernelState) -> tuple[KernelState, Info]:
        return VectorKernel.step(self.fitted(state.position) if self.layout is None else self, key, logdensity, state)

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        kernel = self.fitted(position)
        assert kernel.layout is not None
        return Kernel.prepare(Flattened(kernels=(kernel,), names=("",), transform=kernel.layout), position, support)


class Flattened(Unconstrained):
    """`Unconstrained` with the identity for its map, so that warm-up learns a metric as usual."""

    def traits(self) -> Traits:
        return super().traits()._replace(takes_offsets=False)  # it may disperse within a region of its own

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        (kernel,), (x, unravel) = self.kernels, ravel(position)
        assert isinstance(kernel, NaturalKernel)
        moved = kernel.scatter(key, as_density(logdensity).through(unravel), x, spread)
        return super().disperse(key, logdensity, position, spread) if moved is None else unravel(moved)


def numbers(name: str, value: PyTree, *, finite: bool = False) -> PyTree:
    """`value`, a number, an array or a dict of them, with its arrays as floats."""
    if isinstance(value, Mapping):
        return {key: numbers(f"{name}[{key!r}]", each, finite=finite) for key, each in value.items()}
    if validation.is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise JaxmcError(f"{name} must be a {'finite ' * finite}number or an array of them, got {value!r}.")
    return array.astype(float)


def for_each_scalar(name: str, value: PyTree, position: Position) -> PyTree:
    """A vector like `ravel(position)`, from a number, such a vector, an array that fits each leaf, or a dict."""
    if isinstance(value, Mapping):
        if not isinstance(position, Mapping) or set(value) != set(position):
            wanted = f"have the keys {sorted(position)}" if isinstance(position, Mapping) else "be an array"
            raise JaxmcError(f"{name} must {wanted}, as the position does, got a dict with keys {sorted(value)}.")
        pieces = [for_each_scalar(f"{name}[{key!r}]", value[key], position[key]) for key in sorted(position)]
        return (jnp if validation.is_traced(pieces) else np).concatenate(pieces)
    shapes, xp = [jnp.shape(leaf) for leaf in jax.tree.leaves(position)], jnp if validation.is_traced(value) else np
    size = sum(int(np.prod(shape)) for shape in shapes)
    if jnp.shape(value) == (size,):
        return value
    try:
        return xp.concatenate([xp.broadcast_to(value, shape).ravel() for shape in shapes])
    except (ValueError, TypeError):
        raise JaxmcError(
            f"{name} must be one number, or one for each of the {size} scalars, got shape {jnp.shape(value)}."
        ) from None


def box(low: PyTree, high: PyTree, position: Position, *, flat_sides: bool = False) -> tuple[Numbers, Numbers]:
    """The corners of a box as vectors. With `flat_sides`, a side may have no length."""
    low, high = for_each_scalar("low", low, position), for_each_scalar("high", high, position)
    if not validation.is_traced((low, high)):
        ends = np.asarray(low), np.asarray(high)
        if (wrong := np.flatnonzero(ends[0] > ends[1] if flat_sides else ends[0] >= ends[1])).size:
            raise JaxmcError(
                f"low must be below high, but for scalar {wrong[0]} they are {ends[0][wrong[0]]:g} and "
                f"{ends[1][wrong[0]]:g}."
            )
    return low, high


def as_membership(value: Numbers) -> Array:
    """What a user's `inside` returned, which must be one boolean."""
    if not isinstance(value, bool) and not (hasattr(value, "dtype") and value.dtype == np.bool_ and not value.shape):
        came = f"{value.dtype} of shape {value.shape}" if hasattr(value, "dtype") else type(value).__name__
        raise JaxmcError(f"inside must return one boolean, got {came}. Combine its conditions with & or jnp.all.")
    return jnp.asarray(value)
