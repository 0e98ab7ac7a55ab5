"""The jumps of a fitted `Mixture` alone, for particles, which need no walk to find their way."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density
from jaxmc.core.kernel import Info, tuned
from jaxmc.core.trees import Numbers
from jaxmc.kernels.base.mixture import Mixture
from jaxmc.kernels.base.vector import VectorKernel


class JumpState(NamedTuple):
    position: Array
    logdensity: Array
    log_mixture: Array


class MixtureJump(VectorKernel):
    mixture: Mixture | None = None
    sine: Numbers = None
    """Of a turn's mean angle."""
    share: Numbers = None
    """Of the steps, that are independent draws."""

    def evaluate(self, density: Density, x: Array) -> JumpState:
        return JumpState(x, density(x), tuned(self, "mixture").logdensity(x))

    def move(self, key: Array, density: Density, state: JumpState) -> tuple[JumpState, Info]:
        x = state.position
        mixture = tuned(self, "mixture")
        share = jnp.float32(self.share)
        noise, log_u = random.normal_and_log_uniform(key, x.size + 1, np.float32)
        kind, uniform = random.uniform(random.fold_in(key, 0), (2,), np.float32)
        independent = kind < share
        jitter = (1 - kind) / jnp.maximum(1 - share, 1e-6)
        sine = jnp.where(independent, 1, jnp.minimum(2 * jitter * jnp.float32(self.sine), 1))
        place = mixture.choose(x, state.log_mixture, independent, uniform)
        proposed = self.evaluate(density, mixture.turn(x, place, noise[0], noise[1:], sine))
        log_ratio = (proposed.logdensity - state.logdensity).astype(np.float32)
        log_ratio += state.log_mixture - proposed.log_mixture
        state, info = accept_given(log_u, metropolis(log_ratio), proposed, state)
        return state, {"acceptance_rate": info["acceptance_rate"], "independent": independent}
