"""Coordinates that follow a wall which no support declares, such as the end of an extreme-value distribution.

One coordinate is replaced by the logarithm of its distance to the wall, which is found by bisection at each point. Any
function of the other coordinates would keep the chain exact. The wall's slope only guides the trajectories, and is read
from the gradient beside it, where a power of the distance dominates the density.

Slices along every coordinate lead to any part of the support that lies beyond the wall that was found.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.density import Density
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.trees import Numbers
from jaxmc.kernels.aids.aid import Chart
from jaxmc.kernels.aids.slices import Slices

BISECTIONS = 44
"""Well short of float64's 52 bits. At 50, rounding moves the wall by as much as they do, and trajectories fail."""


class Wall(Slices):
    axis: Numbers
    ends: Numbers
    """Values of that coordinate, inside the support and outside it, between which the wall is looked for."""

    def chart(self, key: Array, density: Density, x: Array) -> Chart:
        is_axis = jnp.arange(x.size) == self.axis
        gap = x[self.axis] - self._wall(density, is_axis, x)
        return Chart(
            start=jnp.where(is_axis, jnp.log(abs(gap) + jnp.finfo(x.dtype).tiny), x),
            point=lambda z: jnp.where(
                is_axis, self._wall(density, is_axis, z) + jnp.sign(gap) * jnp.exp(z[self.axis]), z
            ),
            offset=lambda z: z[self.axis],
            evaluations=BISECTIONS + 2,
        )

    def _wall(self, density: Density, is_axis: Array, x: Array) -> Array:
        """Its place along the axis, given the other coordinates of `x`."""
        held = lax.stop_gradient(x)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            inside, outside = ends
            middle = (inside + outside) / 2
            is_inside = jnp.isfinite(density(jnp.where(is_axis, middle, held)))
            return jnp.where(is_inside, middle, inside), jnp.where(is_inside, outside, middle)

        inside, outside = lax.fori_loop(0, BISECTIONS, halve, tuple(self.ends))
        # One more cell inwards: `inside` may be so near that the gradient's own rounding puts it outside.
        normal = value_and_gradient(density, jnp.where(is_axis, 2 * inside - outside, held))[1]
        slope = -normal / normal[self.axis]
        was_found = (inside != self.ends[0]) & (outside != self.ends[1])
        slope = jnp.where(was_found & ~is_axis & jnp.isfinite(slope), slope, 0)
        return inside + jnp.sum(slope * (x - held))
