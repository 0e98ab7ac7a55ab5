"""Metropolis-adjusted microcanonical HMC (Robnik, Cohn-Gordon and Seljak, 2025). `dynamics.py` has the loop.

The momentum has the fixed length √d, so a force turns it but never speeds it up. With u its direction, e the force's,
c = e · u and δ = t |force| √d / (d − 1), a kick of duration t gives

    u′ = (u + (sinh δ + c (cosh δ − 1)) e) / m,    m = cosh δ + c sinh δ,

and shrinks volume on the sphere by m^(d − 1), which enters the accept test as a kinetic energy of (d − 1) log m.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core import validation
from jaxmc.core.kernel import Kernel
from jaxmc.core.metric import MetricLike
from jaxmc.core.trees import together
from jaxmc.kernels.hamiltonian.dynamics import Dynamics, dynamics_fields


class Microcanonical(Dynamics):
    changes_speed = False

    def kick(
        self, momentum: Array, force: Array, time: Array, at_any_speed: Array | None = None
    ) -> tuple[Array, Array]:
        """Where `at_any_speed` is true it is Hamiltonian dynamics' kick instead, in the same compiled kernels."""
        d = momentum.size
        pp, pf, ff = together(jnp.sum(momentum**2), jnp.sum(momentum * force), jnp.sum(force**2))
        speed, strength = jnp.sqrt(pp), jnp.sqrt(ff + 1e-30)
        c = pf / (speed * strength)
        delta = time * strength * (math.sqrt(d) / (d - 1))
        # Above and below are multiplied by z = exp(−δ), so that nothing overflows.
        z = jnp.exp(-delta)
        zm = jnp.maximum(1 + c + (1 - c) * z**2, 1e-30) / 2
        factors = (
            z / (zm * speed),
            (1 - z) * (1 + z + c * (1 - z)) / (2 * zm * strength),
            (d - 1) * (delta + jnp.log(zm)),
        )
        if at_any_speed is not None:
            plain = jnp.full_like(time, d**-0.5), time * d**-0.5, time * (pf + time * ff / 2)
            factors = jax.tree.map(functools.partial(lax.select, at_any_speed), plain, factors)
        kept, turned, gain = together(*factors)
        return math.sqrt(d) * (kept * momentum + turned * force), gain

    def momentum_size(self, size: int) -> int:
        # A direction needs room to turn, so a very short position gets extra coordinates with a flat density.
        return max(size, 3)


@validation.strict_keywords
def microcanonical(
    step_size: float | None = None,
    num_steps: int | None = None,
    *,
    trajectory_length: float | None = None,
    metric: MetricLike = None,
    target_acceptance: float = 0.86,
) -> Kernel:
    """HMC at constant speed, with an exact accept test. With no arguments it is the default kernel of `sample`.

    This is the Metropolis-adjusted form (MAMS) of microcanonical Langevin Monte Carlo (MCLMC), so it has no bias. It
    needs fewer gradients than `hmc` for an effective draw, and steep regions do not throw it off course.

    With no arguments, and as the whole kernel of `sample`, it also learns whether the target is nearly normal. If so,
    most trajectories become quarter turns of that normal's exact flow, which give a fresh draw for about one gradient.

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
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=jaxmc.microcanonical())
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Robnik, Cohn-Gordon and Seljak (2025), Metropolis adjusted microcanonical Hamiltonian Monte Carlo.
    """
    return Microcanonical(**dynamics_fields(step_size, num_steps, trajectory_length, metric, target_acceptance))
