"""Random-walk Metropolis in which some steps are leaps, of one coordinate, on a scale of up to 100 steps.

A tuned step fits the basin that a chain is in, and so by itself would never reach the next one.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density
from jaxmc.core.kernel import Info, State, Traits, tuned
from jaxmc.core.metric import Metric
from jaxmc.kernels.base.vector import VectorKernel, aiming_at, random_walk_acceptance

_LEAPS = 0.4  # the share of steps that are leaps
_LONGEST = 100.0


class LeapingWalk(VectorKernel):
    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        x, h, metric = state.position, tuned(self, "step_size"), self.metric or Metric()
        noise, log_u = random.normal_and_log_uniform(key, x.size, x.dtype)
        choice, place, power = random.uniform(random.fold_in(key, 0), (3,), x.dtype)
        chosen = jnp.arange(x.size) == jnp.floor(place * x.size)
        step = h * metric.unwhiten(noise) * jnp.where(choice < _LEAPS, chosen * _LONGEST**power, 1)
        proposed = self.evaluate(density, x + step)
        state, info = accept_given(log_u, metropolis(proposed.logdensity - state.logdensity), proposed, state)
        # Only the ordinary steps say whether the step size is right.
        rate = jnp.where(choice < _LEAPS, jnp.nan, info.pop("accepted").astype(x.dtype))
        return state, info | {"acceptance_rate": rate}

    def traits(self) -> Traits:
        return aiming_at(self, random_walk_acceptance)._replace(small_steps=True)
