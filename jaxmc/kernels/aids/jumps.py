"""Jumps between separate modes, each of which a normal component of a mixture g stands for.

A chain at x takes component i by its chance of having given x, and j by its weight. It proposes the point y that has
the same whitened coordinates under j as x has under i, and accepts with the ratio f(y) g(x) / f(x) g(y), as in Warp-U
sampling (Wang, Jones and Meng, 2022). An independent draw from g would need each mode to be nearly normal. This needs
only that they depart from their normals alike, so it serves in many dimensions.

The inner kernel then moves in a component's whitened coordinates, so that one tuning suits modes of any shapes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density
from jaxmc.core.kernel import State
from jaxmc.core.trees import Numbers
from jaxmc.kernels.aids.aid import Aid, Chart


class Jumps(Aid):
    """The arrays have the components first. One of weight 0 is unused."""

    weights: Numbers
    means: Numbers
    factors: Numbers
    """Any square roots of the covariances. They decide which points correspond."""
    inverses: Numbers
    log_volumes: Numbers

    def leap(self, key: Array, density: Density, state: State) -> tuple[State, Numbers]:
        from_key, to_key, accept_key = random.split(key, 3)
        whites, terms = self._seen_by_each(state.position)
        white = whites[random.categorical(from_key, terms)]
        y = self._point(random.categorical(to_key, jnp.log(self.weights)), white)
        proposed = State(y, density(y))
        log_ratio = proposed.logdensity - state.logdensity
        log_ratio += jax.nn.logsumexp(terms) - jax.nn.logsumexp(self._seen_by_each(y)[1])
        return accept_given(random.log_uniform(accept_key), metropolis(log_ratio), proposed, state)[0], 1

    def chart(self, key: Array, density: Density, x: Array) -> Chart:
        whites, terms = self._seen_by_each(x)
        own = random.categorical(key, terms)
        return Chart(
            start=whites[own],
            point=lambda white: self._point(own, white),
            offset=lambda white: self.log_volumes[own],
            log_chance=lambda y: jax.nn.log_softmax(self._seen_by_each(y)[1])[own],
        )

    def _seen_by_each(self, x: Array) -> tuple[Array, Array]:
        """The whitened coordinates of `x` under each component, and the log of that term of g."""
        whites = jnp.einsum("kij,kj->ki", self.inverses, x - self.means, precision="highest")
        return whites, jnp.log(self.weights) - self.log_volumes - jnp.sum(whites**2, axis=1) / 2

    def _point(self, component: Array, white: Array) -> Array:
        count, size = self.means.shape
        if count > size:
            return self.means[component] + jnp.matmul(self.factors[component], white, precision="highest")
        # One product that all chains share is quicker than a large matrix fetched for each.
        points = self.means + jnp.matmul(self.factors, white, precision="highest")
        return jnp.where((jnp.arange(count) == component)[:, None], points, 0).sum(axis=0)
