"""Hamiltonian Monte Carlo in whitened coordinates.

Draw a momentum p ~ N(0, I), follow H(x, p) = −log f(x) + |p|² / 2 for n leapfrog steps of size h, and accept the end
with probability min(1, exp(−ΔH)).
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core import checks, random
from jaxmc.core.accept import accept, metropolis
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, tuned
from jaxmc.core.metric import Metric, metric_fields
from jaxmc.core.struct import static
from jaxmc.core.trees import Position
from jaxmc.kernels.continuous import GradientState, VectorKernel

DIVERGENCE = 1000.0
"""An energy error beyond this means that the integrator has blown up."""
MAX_STEPS = 1024


class Trajectory(NamedTuple):
    """The last transition, from which warm-up learns the trajectory length. `duration` is 0 if it was rejected."""

    origin: Array
    momentum: Array
    duration: Array


class HMCState(NamedTuple):
    position: Position
    logdensity: Array
    gradient: Array
    last: Trajectory


class HMC(VectorKernel):
    metric: Metric
    num_steps: Any
    trajectory_length: Any
    shared_key: Any = None
    vary_step: bool = static()
    target_acceptance: float = static()

    def move(self, key: Array, density: Density, state: HMCState) -> tuple[HMCState, Info]:
        start = GradientState(*state[:3])
        h, n = self._plan(random.fold_in(key, 0) if self.shared_key is None else self.shared_key)
        initial, log_u = random.normal_and_log_uniform(key, start.position.size, start.position.dtype)

        def leapfrog(_: Array, carry: tuple[GradientState, Array, Array]) -> tuple[GradientState, Array, Array]:
            point, momentum, force = carry
            momentum = momentum + h / 2 * force
            x = point.position + h * self.metric.colour(momentum)
            point = GradientState(x, *jax.value_and_grad(density)(x))
            force = self.metric.pull(point.gradient)
            return point, momentum + h / 2 * force, force

        end, final, _ = lax.fori_loop(0, n, leapfrog, (start, initial, self.metric.pull(start.gradient)))
        kinetic, final_kinetic = 0.5 * jnp.sum(initial**2), 0.5 * jnp.sum(final**2)
        error = (start.logdensity - end.logdensity) + (final_kinetic - kinetic)
        point, info = accept(log_u, metropolis(-error), end, start)

        # Leaving the support is a plain rejection. Only a blow-up is a divergence.
        diverging = ~(final_kinetic - kinetic < DIVERGENCE) | (jnp.isfinite(error) & (error > DIVERGENCE))
        info |= {
            "diverging": diverging,
            "energy": jnp.where(info["accepted"], final_kinetic, kinetic) - point.logdensity,
            "n_steps": n,
            "step_size": self.step_size,
        }
        return HMCState(*point, Trajectory(start.position, final, jnp.where(info["accepted"], n * h, 0))), info

    def _plan(self, key: Array) -> tuple[Array, Array]:
        h = tuned(self, "step_size")
        u = random.uniform(key, (2,), jnp.float32).astype(h.dtype)
        if self.num_steps is None:
            n = jnp.clip(jnp.round(tuned(self, "trajectory_length") / h * (0.5 + u[0])), 1, MAX_STEPS)
        else:
            n = jnp.asarray(self.num_steps)
        if self.vary_step:
            h = h * jnp.where(u[1] < 0.1, 0.3, 0.78 + 0.4 * u[1])
        return h, n.astype(jnp.int32)

    def evaluate(self, density: Density, x: Array) -> HMCState:
        return HMCState(x, *jax.value_and_grad(density)(x), Trajectory(x, jnp.zeros_like(x), jnp.zeros((), x.dtype)))

    def lockstep(self, key: Array) -> Self:
        return self.replace(shared_key=key)

    @property
    def has_score(self) -> bool:
        return True

    @property
    def default_warmup(self) -> int:
        return 300


@checks.strict_keywords
def hmc(
    step_size: float | None = None,
    num_steps: int | None = None,
    *,
    trajectory_length: float | None = None,
    metric: Any = None,
    target_acceptance: float = 0.8,
) -> Kernel:
    """Hamiltonian Monte Carlo. With no arguments it tunes everything, and is the default kernel of `sample`.

    Args:
        step_size: the leapfrog step. None tunes it to `target_acceptance`, and varies it from draw to draw.
        num_steps: a fixed number of leapfrog steps, in place of a `trajectory_length`.
        trajectory_length: the mean of step size × steps, which is jittered by half each way. None learns it.
        metric: the inverse mass matrix, as for `random_walk`.
    """
    if num_steps is not None and trajectory_length is not None:
        raise JaxmcError("hmc takes num_steps or trajectory_length, but got both. Leave one out.")
    return HMC(
        step_size=checks.positive_number("step_size", step_size),
        num_steps=checks.whole_number("num_steps", num_steps),
        trajectory_length=checks.positive_number("trajectory_length", trajectory_length),
        vary_step=step_size is None,
        target_acceptance=checks.positive_number("target_acceptance", target_acceptance, below=1),
        **metric_fields(metric, scale_given=step_size is not None or trajectory_length is not None),
    )
