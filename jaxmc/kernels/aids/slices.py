"""Slice sampling for the coordinates along which the density jumps, where a gradient says nothing."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.density import Density
from jaxmc.core.kernel import State
from jaxmc.core.metric import Diagonal
from jaxmc.core.trees import Numbers
from jaxmc.kernels.aids.aid import Aid, Chart
from jaxmc.kernels.aids.jumps import Jumps
from jaxmc.kernels.slice.slice_sampler import Slice

_MOST_WIDTHS = 64


class Slices(Aid):
    indices: Numbers
    widths: Numbers
    """For each of those. Too wide a one costs only its logarithm, and lets a chain cross to another step."""

    def leap(self, key: Array, density: Density, state: State) -> tuple[State, Array]:
        def with_part(part: Array) -> Array:
            return state.position.at[self.indices].set(part)

        metric = Diagonal(scale=self.widths)
        kernel = Slice(step_size=1.0, metric=metric, direction="coordinate", max_steps=_MOST_WIDTHS)
        moved, info = kernel.step(
            key, density.through(with_part), State(state.position[self.indices], state.logdensity)
        )
        return State(with_part(moved.position), moved.logdensity), info["n_steps"]

    def chart(self, key: Array, density: Density, x: Array) -> Chart:
        """Standard normals stand in for the sliced coordinates, so that the inner kernel always has some to move."""
        is_sliced = jnp.zeros(x.size, bool).at[self.indices].set(True)
        return Chart(
            start=jnp.where(is_sliced, random.normal(key, x.shape, x.dtype), x),
            point=lambda z: jnp.where(is_sliced, x, z),
            offset=lambda z: -jnp.sum(jnp.where(is_sliced, z, 0) ** 2) / 2,
        )


class SlicesAndJumps(Slices, Jumps):
    """A slice cannot reach a distant step at which the other coordinates must differ too. A jump moves them with it."""

    def leap(self, key: Array, density: Density, state: State) -> tuple[State, Array]:
        jump_key, slice_key = random.split(key)
        state, jumped = Jumps.leap(self, jump_key, density, state)
        state, sliced = Slices.leap(self, slice_key, density, state)
        return state, sliced + jumped
