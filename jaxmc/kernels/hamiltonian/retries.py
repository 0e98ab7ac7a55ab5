"""A trajectory that fails is taken again with finer steps, and the chain stays exact.

The trajectory of level k has the same start, momentum and duration, in 4ᵏ legs whose steps are 4ᵏ times shorter. It
fails if its energy, taken between legs, ranges too widely, which its reverse then does too. The first level that does
not fail gives the proposal. That choice is reversible if every coarser level fails on the way back as well, so these
are run, and the proposal is rejected unless they do. This is delayed rejection (Modi, Barnett and Carpenter, 2024) with
retries that the energy decides, so that its cost is linear in the levels.

One loop takes a leg at a time. So the density is compiled once, the chains share the inner loop whatever their levels,
and a trajectory is given up as soon as it has failed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.trees import Numbers, ravel
from jaxmc.kernels.base.vector import GradientState

DIVERGENCE = 1000.0
"""An energy error that is always a failure."""
TOLERANCE = 4.0
"""The range of energy beyond which a retry fails, or a careful first try. A near-normal target hardly reaches it."""
_REFINEMENT = 4
_FINEST = 256
_HASTY_LEGS = 4
_MOST_STEPS = 8192  # in one trajectory
_TRIED_FOR_EACH_CAREFUL = 11  # transitions; so up to a CPU's tile of 128 chains, every blow-up is retried
_LEAST_TRIED = 1 / 8


class Flight(NamedTuple):
    """A point of a trajectory."""

    point: GradientState
    momentum: Array
    gained: Array
    """The kinetic energy, since the transition began."""

    def error_since(self, origin: "Flight") -> Array:
        return (origin.point.logdensity - self.point.logdensity) + (self.gained - origin.gained)

    def has_blown_up(self, origin: "Flight", limit: Numbers = DIVERGENCE) -> Array:
        """Merely leaving the support is a plain rejection."""
        inside = jnp.isfinite(self.point.logdensity)
        return ~(jnp.where(inside, self.error_since(origin), self.gained - origin.gained) < limit)

    def recorded_error(self, origin: "Flight", has_blown_up: Array) -> Array:
        """−inf if it has merely left the support."""
        counts = jnp.isfinite(self.point.logdensity) | has_blown_up
        return jnp.where(counts, self.error_since(origin), -jnp.inf).astype(self.gained.dtype)


Leg = Callable[[Flight, Numbers], Flight]
"""Takes the first trajectory's number of steps, each shortened by this factor."""


class Proposal(NamedTuple):
    end: Flight
    error: Array
    """Its energy error, or infinity if it must be rejected whatever that is."""
    diverged: Array
    """Whether even the finest steps failed."""
    first_error: Array
    legs: Numbers


class Effort(NamedTuple):
    """How far one transition goes. Chains side by side wait for the slowest, so they share it.

    It does not depend on the state, so the kernel is a mixture of exact ones.
    """

    may_retry: Array
    """If not, a blow-up is a plain rejection. Among thousands of chains there is one in almost every transition."""
    is_careful: Array
    """If not, the finer tries stop short."""
    is_strict: Array
    """If not, the first try fails only if it blows up."""

    @classmethod
    def drawn(cls, key: Array, careful_share: Numbers, is_fine: Numbers) -> "Effort":
        u = random.uniform(key, (), np.float32)
        is_careful = u < careful_share
        may_retry = u < jnp.maximum(_TRIED_FOR_EACH_CAREFUL * careful_share, _LEAST_TRIED)
        return cls(may_retry, is_careful, may_retry & (is_careful | is_fine))


class _Search(NamedTuple):
    """Where a chain stands among its trajectories. All are floats, so that they fit in one vector."""

    low: Numbers
    high: Numbers
    """The least and the greatest energy error of this trajectory."""
    length: Numbers
    """Of this trajectory in full, in legs."""
    taken: Numbers
    chosen: Numbers
    """The length of the proposal's if the chain went back from it, and else 1. It is 0 while there is no proposal."""
    first_error: Numbers
    legs: Numbers
    status: Numbers
    """1 while it goes on. Then −1 if the last leg failed, and 0 if not."""


def with_retries(leg: Leg, start: Flight, steps: Array, log_u: Array, effort: Effort) -> Proposal:
    """A `leg` has this many `steps`. The way back is spared for a proposal that `log_u` rejects."""
    dtype = start.gained.dtype
    longest = jnp.where(effort.may_retry, jnp.minimum(_MOST_STEPS / steps.astype(dtype), _FINEST), 1)
    most_legs = jnp.where(effort.is_careful, _FINEST, _HASTY_LEGS)

    def advance(search: _Search, origin: Flight, flight: Flight) -> _Search:
        """After a leg has reached `flight`. The `origin` is the start, and then the proposal turned round."""
        length = search.length
        error = flight.error_since(origin).astype(dtype)
        inside = jnp.isfinite(flight.point.logdensity)
        low = jnp.minimum(search.low, error)
        high = jnp.maximum(search.high, error)
        is_ranged = inside & (effort.is_strict | (length > 1))
        has_blown_up = flight.has_blown_up(origin)
        fails = has_blown_up | jnp.isnan(flight.point.logdensity) | (is_ranged & (high - low > TOLERANCE))
        ends = fails | ~inside | (search.taken + 1 == jnp.minimum(length, most_legs))

        is_forward = search.chosen == 0
        is_refined = fails & (_REFINEMENT * length <= jnp.where(is_forward, longest, search.chosen - 1))
        is_chosen = is_forward & ends & ~is_refined
        turns_back = is_chosen & ~fails & (length > 1) & (log_u < -error)
        return _Search(
            low=jnp.where(ends, 0, low),
            high=jnp.where(ends, 0, high),
            length=jnp.where(is_chosen, 1, length * jnp.where(is_refined, _REFINEMENT, 1)),
            taken=jnp.where(ends, 0, search.taken + 1),
            chosen=jnp.where(is_chosen, jnp.where(turns_back, length, 1), search.chosen),
            first_error=jnp.where(search.legs == 0, flight.recorded_error(origin, has_blown_up), search.first_error),
            legs=search.legs + 1,
            status=jnp.where(~ends | is_refined | turns_back, 1, -fails.astype(dtype)),
        )

    # Each array that a loop carries costs several compiled kernels, so the numbers are packed into three.
    packed, unpacked = ravel(start)

    def take_leg(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        numbers, origin, flight = carry
        before = _Search(*numbers)
        reached = leg(unpacked(flight), 1 / before.length)
        numbers = lax.optimization_barrier(jnp.stack(advance(before, unpacked(origin), reached), dtype=dtype))
        after = _Search(*numbers)
        flight = ravel(reached)[0]
        origin = jnp.where(after.chosen != before.chosen, flight * reversal, origin)
        return numbers, origin, jnp.where(after.taken == 0, origin, flight)

    reversal = np.ones(packed.size, packed.dtype)
    reversal[-1 - start.momentum.size : -1] = -1
    first = _Search(low=0, high=0, length=1, taken=0, chosen=0, first_error=0, legs=0, status=1)
    numbers, origin, _ = lax.while_loop(
        lambda carry: _Search(*carry[0]).status > 0, take_leg, (jnp.array(first, dtype), packed, packed)
    )
    last = _Search(*numbers)
    failed = last.status < 0
    went_back = last.chosen > 1
    end = unpacked(origin * reversal)
    error = jnp.where(failed == went_back, end.error_since(start), jnp.inf)
    return Proposal(end, error, failed & ~went_back & effort.may_retry, last.first_error, last.legs.astype(np.int32))
