"""What HMC and its microcanonical form share: a trajectory of alternating kicks and drifts, and its accept test.

In whitened coordinates, draw a momentum p ~ N(0, I). Then, n times, kick p with the force ∇ log f and drift the
position by h p; the first kick, and one more at the end, last h / 2. Accept the end with probability min(1, exp(−ΔH)),
where ΔH is the kinetic energy gained in the kicks less the gain in log f. With a `retry_share`, a trajectory that
fails is taken again with finer steps (`retries.py`).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Info, Traits, tuned
from jaxmc.core.metric import Metric, MetricLike, metric_fields
from jaxmc.core.struct import Fields, static
from jaxmc.core.trees import Numbers, Position
from jaxmc.core.xla import platform
from jaxmc.core.xla.loops import in_known_counts
from jaxmc.kernels.base.vector import GradientKernel, GradientState
from jaxmc.kernels.hamiltonian import retries
from jaxmc.kernels.hamiltonian.retries import Flight, Proposal

MAX_STEPS = 1024
# The energy error at which fine steps count as a divergence, since they leave a region that the chains cannot enter.
_FINE_DIVERGENCE = 10.0


class Trajectory(NamedTuple):
    """The last transition, for warm-up to learn from."""

    origin: Array
    momentum: Array
    duration: Array
    """0 if it was rejected."""
    error: Array
    """ΔH of its first try; −inf if that ended outside the support."""


class DynamicsState(NamedTuple):
    position: Position
    logdensity: Array
    gradient: Array
    last: Trajectory


class Plan(NamedTuple):
    """One trajectory."""

    drift: Array
    half_kick: Array
    steps: Array
    fine: Numbers
    kick: Callable[[Array, Array, Array], tuple[Array, Array]]
    changes_speed: Numbers
    """Whether a kick's gain is in the momentum's length. If not, only its direction moves."""


class Dynamics(GradientKernel):
    """A subclass writes `kick`."""

    metric: Metric
    num_steps: Numbers
    trajectory_length: Numbers
    fine_share: Numbers = 0.04
    """With `vary_step`, the share of trajectories that take twice the steps, each a third or a ninth as long."""
    retry_share: Numbers = None
    """If set, trajectories that blow up are retried. This share are for a large energy error too, and in full."""
    shared_key: Array | None = None
    vary_step: bool = static()
    target_acceptance: float = static()

    changes_speed = True

    def kick(self, momentum: Array, force: Array, time: Array) -> tuple[Array, Array]:
        """The momentum after a constant `force` has acted for `time`, and the kinetic energy that it gained."""
        raise NotImplementedError

    def momentum_size(self, size: int) -> int:
        """The length of the momentum for a position of this length. Entries beyond it feel no force."""
        return size

    def move(self, key: Array, density: Density, state: DynamicsState) -> tuple[DynamicsState, Info]:
        start, size = GradientState(*state[:3]), state.position.size
        plan_key = random.fold_in(key, 0) if self.shared_key is None else self.shared_key
        plan = self.plan(plan_key)
        initial, log_u = random.normal_and_log_uniform(key, self.momentum_size(size), start.position.dtype)
        leg = functools.partial(self._leg, density, plan)
        origin = Flight(start, initial, lax.full_like(plan.drift, 0))
        if self.retry_share is None:
            end = leg(origin, 1)
            diverging = end.has_blown_up(origin, jnp.where(plan.fine, _FINE_DIVERGENCE, retries.DIVERGENCE))
            proposal = Proposal(end, end.error_since(origin), diverging, end.recorded_error(origin, diverging), 1)
        else:
            effort = retries.Effort.drawn(random.fold_in(plan_key, 1), self.retry_share, plan.fine)
            proposal = retries.with_retries(leg, origin, plan.steps, log_u, effort)
        end, first_error = proposal.end, proposal.first_error
        point, info = accept_given(log_u, metropolis(-proposal.error), end.point, start)

        if self.retry_share is not None:  # the step size is tuned by the first try alone
            first_rate = jnp.where(first_error > -jnp.inf, jnp.exp(metropolis(-first_error)), 0)
            info["acceptance_rate"] = first_rate.astype(info["acceptance_rate"].dtype)
        kinetic = 0.5 * jnp.sum(initial**2) + jnp.where(info["accepted"] & plan.changes_speed, end.gained, 0)
        info |= {
            "diverging": proposal.diverged,
            "energy": jnp.maximum(kinetic, 0) - point.logdensity,
            "n_steps": plan.steps * proposal.legs,
            "step_size": self.step_size,
        }
        duration = jnp.where(info["accepted"], plan.steps * plan.drift, 0)
        last = Trajectory(start.position, end.momentum[:size], duration, first_error)
        return DynamicsState._make((*point, last)), info

    def _leg(self, density: Density, plan: Plan, flight: Flight, factor: Numbers) -> Flight:
        size = flight.point.position.size
        h = factor * plan.drift
        half = factor * plan.half_kick

        def kicked(flight: Flight, time: Array) -> Flight:
            point, momentum, gained = flight
            # Outside the support the gradient is often NaN, which would pass for a blow-up.
            undefined = jnp.isnan(point.gradient) & ~(point.logdensity > -jnp.inf)
            force = self.metric.whiten_gradient(jnp.where(undefined, 0, point.gradient))
            force = jnp.pad(force, (0, momentum.size - size)) if momentum.size > size else force
            momentum, gain = plan.kick(momentum, force, time)
            return Flight(point, momentum, gained + gain)

        def leapfrog(index: Array, flight: Flight) -> Flight:
            flight = kicked(flight, lax.select(index == 0, half, 2 * half))
            x = flight.point.position + h * self.metric.unwhiten(flight.momentum[:size])
            return flight._replace(point=GradientState(x, *value_and_gradient(density, x)))

        if platform.on_cpu():
            return kicked(lax.fori_loop(np.int32(0), plan.steps, leapfrog, flight), half)
        return kicked(in_known_counts(plan.steps, leapfrog, flight), half)

    def plan(self, key: Array) -> Plan:
        return self.plan_from(lax.optimization_barrier(random.bits(key)[0]))

    def plan_from(self, word: Array) -> Plan:
        """From 32 random bits."""
        h, n, fine = self._steps(word)
        return Plan(h, h / 2, n, fine, self.kick, self.changes_speed)

    def _steps(self, word: Array) -> tuple[Array, Array, Array | bool]:
        """The size and number of this trajectory's steps, jittered against resonance, and whether they are fine."""
        h = tuned(self, "step_size")
        u, v = (half.astype(h.dtype) * 2.0**-16 for half in (word >> 16, word & 0xFFFF))
        jitter = 1 + 0.3 * (2 * u - 1)
        if self.num_steps is not None:
            n, h = self.num_steps, h * jitter if self.vary_step else h
        elif self.vary_step:
            duration = tuned(self, "trajectory_length") * jitter
            n = jnp.minimum(jnp.ceil(duration / h), MAX_STEPS)
            h = jnp.minimum(duration / n, h)
        else:
            n = jnp.clip(jnp.floor(tuned(self, "trajectory_length") * jitter / h + v), 1, MAX_STEPS)
        if not self.vary_step:
            return h, lax.convert_element_type(n, np.int32), False
        # Finer steps let chains into, and out of, regions too sharply curved for the usual ones.
        fine = v < self.fine_share
        h = lax.select(fine, lax.select(v < self.fine_share / 4, h / 9, h / 3), h)
        return h, lax.convert_element_type(jnp.where(fine & (self.num_steps is None), 2 * n, n), np.int32), fine

    def evaluate(self, density: Density, x: Array) -> DynamicsState:
        last = Trajectory(x, lax.full_like(x, 0), *[lax.full((), 0, x.dtype)] * 2)
        return DynamicsState(x, *value_and_gradient(density, x), last)

    def traits(self) -> Traits:
        learns = self.num_steps is None and self.trajectory_length is None
        free = self.step_size is None and self.metric is None and self.trajectory_length is None
        return (
            super().traits()._replace(trajectory=True, timed_trajectory=True, tune_length=learns, tune_coordinates=free)
        )

    def lockstep(self, key: Array) -> Self:
        return self.replace(shared_key=key)

    @property
    def default_warmup(self) -> int:
        return 200


def dynamics_fields(
    step_size: float | None,
    num_steps: int | None,
    trajectory_length: float | None,
    metric: MetricLike,
    target_acceptance: float,
) -> Fields:
    """A `Dynamics`'s fields from its constructor's arguments."""
    if num_steps is not None and trajectory_length is not None:
        raise JaxmcError("Give num_steps or trajectory_length, not both.")
    return {
        "step_size": validation.positive_number("step_size", step_size),
        "num_steps": validation.whole_number("num_steps", num_steps),
        "trajectory_length": validation.positive_number("trajectory_length", trajectory_length),
        "vary_step": step_size is None,
        "target_acceptance": validation.positive_number("target_acceptance", target_acceptance, below=1),
        **metric_fields(metric, scale_given=step_size is not None or trajectory_length is not None),
    }
