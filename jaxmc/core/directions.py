"""Angles and unit vectors. No smooth map takes a flat space onto a sphere one to one, so each gets a radius.

A kernel moves the point radius × direction. The radius is log-normal and independent of the direction, and its
normalised density takes the place of a Jacobian. It keeps the point away from the origin, where the direction would
change without limit.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.support import Shape, Support

_WIDEST_SPREAD = 0.2  # of the log radius; a concentrated direction's width follows the radius, as in a funnel


def _spread(size: int) -> float:
    return min(_WIDEST_SPREAD, (2 * size) ** -0.5)


class _UnitVector(Support):
    """`jaxmc.unit_vector`, the support of vectors of length 1 along the last axis, such as directions in the sky.

    Give it as `support=`, and write the density with respect to the sphere's surface, as a von Mises–Fisher's is.

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda u: 0.0, np.array([0.0, 0.0, 1.0]), support=jaxmc.unit_vector)
        >>> print(f"{abs(run.draws).mean():.1f}")  # each coordinate is uniform
        0.5
    """

    has_radius = True

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        size, square = free.shape[-1], jnp.sum(free**2, axis=-1, keepdims=True)
        log_radius, spread = jnp.log(square) / 2, _spread(size)
        log_density = -0.5 * (log_radius / spread) ** 2 - size * log_radius - math.log(spread * (2 * math.pi) ** 0.5)
        return free / jnp.sqrt(square), log_density.sum()

    def with_new_radius(self, key: Array, free: Array) -> Array:
        log_radius = _spread(free.shape[-1]) * random.normal(key, (*free.shape[:-1], 1), free.dtype)
        return jnp.exp(log_radius) * self.constrain(free)[0]

    def contains(self, value: Array) -> Array | bool:
        return (abs((value**2).sum(-1) - 1) < 1e-4).all()

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("it needs a last axis of length 2 or more")
        return shape

    def __repr__(self) -> str:
        return "unit_vector"


class Circular(Support):
    """`jaxmc.circular`, the support of angles in radians. Chains pass freely from π to −π.

    Give it as `support=`, with a density of period 2π. The draws lie in (−π, π], and `Run.summary` gives their circular
    mean and standard deviation. `interval(-π, π)` would put a wall at the cut, and may miss all that lies beyond it.

    Example:
        >>> import jax.numpy as jnp, jaxmc
        >>> run = jaxmc.sample(lambda angle: 20 * jnp.cos(angle - 3), 3.0, support=jaxmc.circular)
        >>> print(f"{run.summary().loc['x', 'mean']:.1f} {(run.draws < 0).mean():.1f}")
        3.0 0.3
    """

    has_radius = True

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        angle = jnp.arctan2(free[..., 1], free[..., 0])
        return jnp.where(angle <= -math.pi, angle + 2 * math.pi, angle), unit_vector.constrain(free)[1]

    def unconstrain(self, value: Array) -> Array:
        return jnp.stack([jnp.cos(value), jnp.sin(value)], axis=-1)

    def with_new_radius(self, key: Array, free: Array) -> Array:
        return unit_vector.with_new_radius(key, free)

    def contains(self, value: Array) -> Array | bool:
        return (abs(value) <= math.pi).all()

    def accepts(self, start: Array) -> Array | bool:
        return True

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)

    def __repr__(self) -> str:
        return "circular"


unit_vector = _UnitVector()
circular = Circular()
