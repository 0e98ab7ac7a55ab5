"""Hamiltonian Monte Carlo: leapfrog steps on H(x, p) = −log f(x) + |p|² / 2. `dynamics.py` has the loop."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core import checks
from jaxmc.core.kernel import Kernel
from jaxmc.kernels.hamiltonian.dynamics import Dynamics, dynamics_fields


class HMC(Dynamics):
    def kick(self, momentum: Array, force: Array, time: Array) -> tuple[Array, Array]:
        impulse = time * force
        return momentum + impulse, jnp.sum(impulse * (momentum + impulse / 2))


@checks.strict_keywords
def hmc(
    step_size: float | None = None,
    num_steps: int | None = None,
    *,
    trajectory_length: float | None = None,
    metric: Any = None,
    target_acceptance: float = 0.8,
) -> Kernel:
    """Hamiltonian Monte Carlo, with one gradient for each leapfrog step. With no arguments it tunes everything.

    Args:
        step_size: the leapfrog step. None tunes it to `target_acceptance`, and varies it from draw to draw.
        num_steps: a fixed number of leapfrog steps, in place of a `trajectory_length`.
        trajectory_length: the mean of step size × steps, which is jittered by 30% each way. None learns it.
        metric: the inverse mass matrix, as for `random_walk`.
    """
    return HMC(**dynamics_fields(step_size, num_steps, trajectory_length, metric, target_acceptance))
