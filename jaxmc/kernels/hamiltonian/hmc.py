"""Hamiltonian Monte Carlo: leapfrog steps on H(x, p) = −log f(x) + |p|² / 2. `dynamics.py` has the loop."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core import validation
from jaxmc.core.kernel import Kernel
from jaxmc.core.metric import MetricLike
from jaxmc.kernels.hamiltonian.dynamics import Dynamics, dynamics_fields


class HMC(Dynamics):
    def kick(self, momentum: Array, force: Array, time: Array) -> tuple[Array, Array]:
        impulse = time * force
        return momentum + impulse, jnp.sum(impulse * (momentum + impulse / 2))


@validation.strict_keywords
def hmc(
    step_size: float | None = None,
    num_steps: int | None = None,
    *,
    trajectory_length: float | None = None,
    metric: MetricLike = None,
    target_acceptance: float = 0.8,
) -> Kernel:
    """Hamiltonian Monte Carlo, with one gradient for each leapfrog step. With no arguments it tunes everything.

    Args:
        step_size: the leapfrog step. None tunes it to `target_acceptance`, and varies it from draw to draw.
        num_steps: a fixed number of leapfrog steps, in place of a `trajectory_length`.
        trajectory_length: the mean of step size × steps, which is jittered by 30% each way. None learns it.
        metric: the inverse mass matrix, which preconditions the steps: a covariance matrix, a vector of variances,
            or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity"). None is "auto", or "identity"
            if a step size or length is given, so that those are in the position's own units.
        target_acceptance: the acceptance rate that the step size is tuned to.

    Returns:
        A `Kernel` for real positions. Its statistics are "accepted", "acceptance_rate", "diverging", "energy",
        "n_steps", "nonfinite" and "step_size".

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=jaxmc.hmc())
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Duane, Kennedy, Pendleton and Roweth (1987), Hybrid Monte Carlo.
        Neal (2011), MCMC using Hamiltonian dynamics.
    """
    return HMC(**dynamics_fields(step_size, num_steps, trajectory_length, metric, target_acceptance))
