"""Coordinates in which a tail like a Cauchy's is exponential: x = centre + scale · sinh z."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core.density import Density
from jaxmc.core.trees import Numbers
from jaxmc.kernels.aids.aid import Aid, Chart


class Tails(Aid):
    indices: Numbers
    centres: Numbers
    scales: Numbers

    def chart(self, key: Array, density: Density, x: Array) -> Chart:
        own = self.indices
        return Chart(
            start=x.at[own].set(jnp.arcsinh((x[own] - self.centres) / self.scales)),
            point=lambda z: z.at[own].set(self.centres + self.scales * jnp.sinh(z[own])),
            offset=lambda z: jnp.sum(jnp.logaddexp(z[own], -z[own])),
        )
