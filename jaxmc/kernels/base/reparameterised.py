"""A kernel that moves in the coordinates of a conditional map, presented as a kernel on the natural scale."""

import jax
from jax import Array

from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.density import Density, LogDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.kernels.base.vector import Unconstrained, UnconstrainedState


class ReparameterisedState(UnconstrainedState):
    original: Numbers
    """The unconstrained vector that the inner kernel's stands for."""
    log_determinant: Numbers

    @property
    def vector(self) -> Array:
        return self.original

    @property
    def log_jacobian(self) -> Array | float:
        return super().log_jacobian + self.log_determinant


class Reparameterised(Unconstrained):
    coordinates: ConditionalMap

    def constrain(self, vector: Array) -> tuple[Position, Array | float]:
        original, log_determinant = self.coordinates.original(vector)
        position, log_jacobian = super().constrain(original)
        return position, log_jacobian + log_determinant

    def unconstrain(self, position: Position) -> Array:
        return self.coordinates.standardised(super().unconstrain(position))

    def with_new_radii(self, key: Array, vector: Array) -> Array:
        return self.coordinates.standardised(super().with_new_radii(key, self.coordinates.original(vector)[0]))

    def holding(self, inner: KernelState) -> ReparameterisedState:
        original, log_determinant = self.coordinates.original(inner.position)
        return ReparameterisedState(
            inner=(inner,), transform=self.transform, original=original, log_determinant=log_determinant
        )

    def free(self, logdensity: LogDensity) -> Density:
        plain = Unconstrained(kernels=(), names=(), transform=self.transform).free(logdensity)

        # The map has only reverse mode, and the density may have only forward mode.
        as_written = jax.custom_vjp(plain.__call__)
        as_written.defvjp(lambda x: value_and_gradient(plain, x), lambda gradient, weight: (weight * gradient,))

        def standardised(z: Array) -> Array:
            x, log_determinant = self.coordinates.original(z)
            return as_written(x) + log_determinant

        return plain.through(lambda z: self.coordinates.original(z)[0]).with_function(standardised)

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = super().prepare(position, support)
        assert isinstance(prepared, Unconstrained)
        if prepared.transform.size != self.transform.size:
            raise JaxmcError(
                f"This kernel was tuned for a position of {self.transform.size} unconstrained scalars, got one of "
                f"{prepared.transform.size}. Pass a new kernel, or none."
            )
        return self.replace(kernels=prepared.kernels, transform=prepared.transform)
