"""Proposals of the form y ~ N(mean(x), h² L Lᵀ), as parts of a mixture proposal."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.density import LogDensity
from jaxmc.core.kernel import KernelState, tuned
from jaxmc.core.trees import Position, ravel
from jaxmc.kernels.base.vector import VectorKernel


class GaussianProposal(VectorKernel):
    def drift(self, state: KernelState) -> Array | float:
        """The proposal's mean step, in whitened coordinates."""
        return 0.0

    def propose(self, key: Array, logdensity: LogDensity, state: KernelState) -> Position:
        """A draw from q(· | state)."""
        x, unravel = ravel(state.position)
        kernel = self._matching(x)
        noise = random.normal(key, x.shape, x.dtype)
        return unravel(x + kernel.metric.unwhiten(kernel.drift(state) + tuned(kernel, "step_size") * noise))

    def log_proposal(self, logdensity: LogDensity, to: KernelState, origin: KernelState) -> Array:
        """log q(to | origin), normalised."""
        x, y = ravel(origin.position)[0], ravel(to.position)[0]
        kernel = self._matching(x)
        noise = (kernel.metric.whiten(y - x) - kernel.drift(origin)) / kernel.step_size
        log_volume = x.size * jnp.log(kernel.step_size * math.sqrt(2 * math.pi)) + kernel.metric.log_determinant()
        return -0.5 * jnp.sum(noise**2) - log_volume
