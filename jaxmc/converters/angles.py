"""An angle of a converted model. Its leaf of the position stays that library's coordinate, on the whole real line."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.directions import Circular


@dataclasses.dataclass(frozen=True, repr=False)
class AngleCoordinate(Circular):
    """The angle itself, as in PyMC, or with `logit` that of its share of the way from −π to π, as in NumPyro."""

    logit: bool = False

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        angle, log_density = super().constrain(free)
        if not self.logit:
            return angle, log_density
        edge = jnp.finfo(angle.dtype).eps
        share = jnp.clip(angle / (2 * math.pi) + 0.5, edge, 1 - edge)
        below, above = jnp.log(share), jnp.log1p(-share)
        return below - above, log_density - jnp.sum(below + above + math.log(2 * math.pi))

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(2 * math.pi * (jax.nn.sigmoid(value) - 0.5) if self.logit else value)

    def contains(self, value: Array) -> bool:
        return True

    def __repr__(self) -> str:
        return "real"
