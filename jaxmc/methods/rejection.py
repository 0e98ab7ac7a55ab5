"""Accept–reject sampling: draw x ~ q, and keep it with probability f(x) / M q(x), where f ≤ M q everywhere."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core import random, validation
from jaxmc.core.density import UserDensity, UserFunction
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.trees import Position, PyTree, concatenated, taken
from jaxmc.core.validation import Seed
from jaxmc.core.weights import hill_shape
from jaxmc.driver import attempts
from jaxmc.driver.engine.memory import size_in_bytes
from jaxmc.driver.engine.room import require_room
from jaxmc.methods.simulation import Simulation, call_for_arrays, call_for_number, seeds

_SMALLEST_BATCH, _LARGEST_BATCH, _BATCH_BYTES = 2**12, 2**16, 2**27
_ROUNDING = 16  # machine epsilons, in each of the terms of a log ratio
_LARGEST, _FEWEST_TO_JUDGE, _HEAVY_TAIL = 50, 500, 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class RejectionDraws:
    """What `rejection_sampling` gives.

    Attributes:
        draws: independent draws from the target, along the first axis of each leaf.
        acceptance_rate: the share of proposals that were accepted.
        num_proposals: how many were made.
        largest_log_ratio: the highest `logdensity − log_proposal` among them, which `log_bound` must not be below.
        log_evidence: the log of the target's normalising constant over the proposal's, from the mean of those ratios.
        log_evidence_mcse: its standard error.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jax, jaxmc, jax.numpy as jnp
        >>> result = jaxmc.rejection_sampling(jnp.log, jax.random.uniform, lambda x: 0.0, log_bound=0.0)
        >>> print(result.draws.shape, f"{result.acceptance_rate:.1f}")
        (10000,) 0.5
    """

    draws: Position = dataclasses.field(repr=False)
    acceptance_rate: float
    num_proposals: int
    largest_log_ratio: float
    log_evidence: float
    log_evidence_mcse: float
    problems: list[Problem]


@attempts.method
def rejection_sampling(
    logdensity: UserDensity,
    draw: UserFunction,
    log_proposal: UserDensity,
    log_bound: float,
    *,
    data: PyTree = None,
    num_draws: int = 10_000,
    max_proposals: int = 10**8,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> RejectionDraws:
    """Exact, independent draws by accept–reject, with the bound checked at every proposal.

    Args:
        logdensity: `logdensity(x)` is the target's log-density, up to a constant.
        draw: `draw(key)` is one draw from the proposal, any pytree.
        log_proposal: `log_proposal(x)` is the proposal's log-density, up to a constant.
        log_bound: a number that `logdensity(x) − log_proposal(x)` never exceeds. If a proposal does exceed it, that is
            the problem "bound_violated".
        data: a pytree of arrays, given to each function that takes one more argument.
        num_draws: how many to accept.
        max_proposals: it is an error, as soon as that is plain, if the draws would take more proposals than this.
        seed: an int or a JAX key. The same seed gives the same result.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        `RejectionDraws`, with the `draws`, the `acceptance_rate`, the `log_evidence` and `problems`.

    Example:
        >>> import jax, jaxmc
        >>> result = jaxmc.rejection_sampling(lambda x: -(x**2) / 2, jax.random.laplace, lambda x: -abs(x), 0.5)
        >>> print(f"{result.draws.std():.1f}", result.problems)
        1.0 []

    References:
        von Neumann (1951), Various techniques used in connection with random digits.
    """
    validation.function("logdensity", logdensity, "logdensity(x)")
    validation.function("draw", draw, "draw(key)")
    validation.function("log_proposal", log_proposal, "log_proposal(x)")
    if not validation.is_number(log_bound) or not np.isfinite(log_bound):
        raise JaxmcError(
            f"log_bound must be one finite number, the most that logdensity - log_proposal can be, got {log_bound!r}."
        )
    wanted, words = validation.whole_number("num_draws", num_draws or 0), validation.seed_words(seed)
    most = validation.whole_number("max_proposals", max_proposals or 0, least=wanted)

    def simulate(key: Array, data: PyTree) -> tuple[Position, Array]:
        draw_key, accept_key = random.split(key)
        x = call_for_arrays("draw", draw, data, draw_key)
        log_f = call_for_number("logdensity", logdensity, data, x)
        log_q = call_for_number("log_proposal", log_proposal, data, x)
        epsilon = max(jnp.finfo(each.dtype).eps for each in (log_f, log_q))
        rounding = jnp.where(log_f > -jnp.inf, _ROUNDING * epsilon * (1 + abs(log_f) + abs(log_q)), 0)
        log_ratio = jnp.where(log_f == -jnp.inf, log_f, log_f - log_q)
        return x, jnp.stack([log_ratio, rounding, random.log_uniform(accept_key)])

    simulation = Simulation(simulate, data, min(max(wanted, _SMALLEST_BATCH), _LARGEST_BATCH))
    example = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), simulation.function.shapes[0])
    require_room("num_draws", wanted, example)
    batch = min(simulation.count, max(_BATCH_BYTES // size_in_bytes(simulation.function.shapes), 2))
    tally, kept = _Tally(float(log_bound)), list[Position]()
    while tally.accepted < wanted:
        tally.require_hope(wanted, most)
        simulation.count = min(batch, most - tally.proposed)
        # Each batch is one more step in the stream of every proposal's number.
        proposals, table = simulation.run(words + np.array([0, len(kept)], np.uint32))
        kept.append(taken(proposals, tally.add(*table.T.astype(float))))
    problems = [*tally.problems(), *simulation.inspection.problems(seeds)]
    log_mean = tally.log_sums[0] - math.log(tally.proposed)
    spread = np.expm1(tally.log_sums[1] - math.log(tally.proposed) - 2 * log_mean)
    return RejectionDraws(
        draws=taken(concatenated(kept), slice(wanted)),
        acceptance_rate=tally.accepted / tally.proposed,
        num_proposals=tally.proposed,
        largest_log_ratio=float(tally.largest.max()),
        log_evidence=float(log_mean),
        log_evidence_mcse=math.sqrt(max(spread, 0.0) / max(tally.proposed - 1, 1)),
        problems=problems,
    )


class _Tally:
    """What the proposals so far have come to."""

    def __init__(self, log_bound: float) -> None:
        self.log_bound, self.proposed, self.accepted, self.violations = log_bound, 0, 0, 0
        self.largest = np.full(_LARGEST + 1, -np.inf)
        self.log_sums = np.full(2, -np.inf)
        """Of the ratios, and of their squares."""

    def add(self, log_ratios: np.ndarray, rounding: np.ndarray, log_u: np.ndarray) -> np.ndarray:
        """Which of these proposals are accepted."""
        if undefined := np.count_nonzero(~(log_ratios < np.inf)):
            raise JaxmcError(
                f"logdensity - log_proposal is NaN or infinite at {undefined:,} of {log_ratios.size:,} proposals. "
                "logdensity must be finite or -inf, and log_proposal finite, wherever `draw` can land."
            )
        accepted = np.flatnonzero(log_u < log_ratios - self.log_bound)
        self.proposed, self.accepted = self.proposed + log_ratios.size, self.accepted + accepted.size
        self.violations += int(np.count_nonzero(log_ratios - rounding > self.log_bound))
        self.largest = np.sort(np.append(self.largest, log_ratios[log_ratios > self.largest[0]]))[-_LARGEST - 1 :]
        if (peak := log_ratios.max()) > -np.inf:
            ratios = np.exp(log_ratios - peak)
            self.log_sums = np.logaddexp(self.log_sums, np.log([ratios.sum(), ratios @ ratios]) + [peak, 2 * peak])
        return accepted

    def require_hope(self, wanted: int, most: int) -> None:
        highest_rate = (self.accepted + 6 * math.sqrt(self.accepted) + 20) / max(self.proposed, 1)
        if self.accepted + highest_rate * (most - self.proposed) < wanted:
            raise JaxmcError(
                f"Only {self.accepted:,} of {self.proposed:,} proposals were accepted, so {wanted:,} draws would take "
                f"more than max_proposals, {most:,}. The largest logdensity - log_proposal was {self.largest.max():.6g}"
                f", and log_bound is {self.log_bound:.6g}. Tighten the bound, propose closer to the target, or use "
                "jaxmc.sample."
            )

    def problems(self) -> Iterator[Problem]:
        if self.violations:
            yield Problem(
                "bound_violated",
                f"logdensity - log_proposal is above log_bound, {self.log_bound:.7g}, at {self.violations:,} of "
                f"{self.proposed:,} proposals, and reaches {self.largest.max():.7g}. So there are too few draws in "
                "those places. Raise log_bound; if no bound holds, propose from heavier tails.",
            )
        elif self.accepted >= _FEWEST_TO_JUDGE and (shape := hill_shape(self.largest, _LARGEST)) > _HEAVY_TAIL:
            yield Problem(
                "heavy_tails",
                f"The largest ratios of target to proposal do not level off: their Pareto shape is {shape:.2f}. So the "
                "bound probably fails where no proposal went, and the draws miss the target's tails. Propose from "
                "heavier tails.",
            )
