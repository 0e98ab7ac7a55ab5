"""A kernel that moves in the coordinates that warm-up learned, presented as a kernel on the natural scale."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.reparameterisation import Layer, Level, to_original, to_standardised
from jaxmc.core.trees import Position, PyTree
from jaxmc.kernels.base.vector import Unconstrained, UnconstrainedState


class ReparameterisedState(UnconstrainedState):
    original: Array
    """The unconstrained vector that the inner kernel's stands for."""
    log_determinant: Array

    @property
    def vector(self) -> Array:
        return self.original

    @property
    def log_jacobian(self) -> Array | float:
        return super().log_jacobian + self.log_determinant


class Reparameterised(Unconstrained):
    families: tuple[Level | Layer, ...]

    def constrain(self, vector: Array) -> tuple[Position, Array | float]:
        original, log_determinant = to_original(self.families, vector, jnp)
        position, log_jacobian = super().constrain(original)
        return position, log_jacobian + log_determinant

    def unconstrain(self, position: Position) -> Array:
        return to_standardised(self.families, super().unconstrain(position), jnp)

    def with_new_radii(self, key: Array, vector: Array) -> Array:
        original = to_original(self.families, vector, jnp)[0]
        return to_standardised(self.families, super().with_new_radii(key, original), jnp)

    def holding(self, inner: KernelState) -> ReparameterisedState:
        original, log_determinant = to_original(self.families, inner.position, jnp)
        return ReparameterisedState(
            inner=(inner,), transform=self.transform, original=original, log_determinant=log_determinant
        )

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = super().prepare(position, support)
        assert isinstance(prepared, Unconstrained)
        if prepared.transform.size != self.transform.size:
            raise JaxmcError(
                f"This kernel was tuned for a position of {self.transform.size} unconstrained scalars, got one of "
                f"{prepared.transform.size}. Pass a new kernel, or none."
            )
        return self.replace(kernels=prepared.kernels, transform=prepared.transform)
