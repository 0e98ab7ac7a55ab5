"""Whether the chains are still on their way to the typical set, and which have fallen far behind."""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.limits import ordinary_range
from jaxmc.adaptation.remedies.events import StuckChains
from jaxmc.adaptation.remedies.protocol import Evidence, MoveChains, Outcomes, Repeat, for_all, for_each
from jaxmc.adaptation.tuners.protocol import wants_more_rounds
from jaxmc.core.per_set import together


def review_stuck_chains(evidence: Evidence) -> Outcomes:
    levels, rates, _ = evidence.history
    if levels.shape[1] < limits.WATCHED_ROUNDS:
        return []

    def review(row: int) -> MoveChains | None:
        sources = replacements(levels[row], rates[row], evidence.size)
        stuck = np.flatnonzero(sources != np.arange(len(sources)))
        return MoveChains(sources, StuckChains(stuck.tolist())) if stuck.size else None

    return for_each(_may_have_stragglers(levels, rates, evidence.size), review)


def review_trend(evidence: Evidence) -> Outcomes:
    """Go back while the log-density is still moving."""
    levels = evidence.history.levels
    if levels.shape[1] < limits.WATCHED_ROUNDS:
        return []
    back = Repeat(max(evidence.stage.number + 1 - limits.REPEATED_ROUNDS, 0))
    return for_all(is_trending(levels) & (evidence.repeats < limits.MOST_REPEATS), back)


def review_tuners(evidence: Evidence) -> Outcomes:
    """Go back if a tuner would gain from more points."""
    back = Repeat(int(limits.MORE_ROUNDS_FROM * evidence.stage.total))
    return for_all(np.broadcast_to(together(evidence.memories, wants_more_rounds), evidence.repeats.shape), back)


def is_trending(logdensities: np.ndarray) -> np.ndarray:
    """Whether (..., round, chain) log-densities rise or fall together, by Kendall's τ against time."""
    rounds, chains = logdensities.shape[-2:]
    earlier, later = np.triu_indices(rounds, 1)
    tau = np.sign(logdensities[..., later, :] - logdensities[..., earlier, :]).mean(axis=(-2, -1))
    return abs(tau) > min(max(1.2 / np.sqrt(chains), 0.25), 0.7)


def _may_have_stragglers(logdensities: np.ndarray, rates: np.ndarray, size: int) -> np.ndarray:
    """For (set, round, chain) arguments: False for a set in which `replacements` would find none."""
    are_together = np.ptp(logdensities[:, -1], axis=1) < limits.FAR_BEHIND * ordinary_range(size)
    return ~are_together | (rates.mean(axis=1) < limits.STUCK_ACCEPTANCE).any(axis=1)


def replacements(logdensities: np.ndarray, rates: np.ndarray, size: int) -> np.ndarray:
    """For each chain, the chain to go on from: itself, or a healthy one. The arguments are (round, chain).

    A straggler is far below the others and either stuck or still climbing. A chain that moves freely at a steady
    lower level has found another mode; that is a finding, so it stays. None is replaced until the better half of the
    chains have arrived, each on its own, so that they too have had their chance to disagree.
    """
    latest, chains = logdensities[-1], np.arange(logdensities.shape[1])
    wobble = ordinary_range(size)
    behind = latest < np.median(latest) - limits.FAR_BEHIND * wobble
    unsettled = (rates.mean(axis=0) < limits.STUCK_ACCEPTANCE) | (latest - logdensities[0] > wobble)
    # A place that is both low and too narrow to move in, such as a start against a wall, holds next to no mass.
    wedged = (latest < np.median(latest)) & (rates.mean(axis=0) < limits.WEDGED_ACCEPTANCE)
    healthy, lost = chains[latest >= np.median(latest)], (behind & unsettled) | wedged
    if not healthy.size or np.median(latest[healthy] - logdensities[0, healthy]) > wobble:
        return chains
    chains[lost] = np.resize(healthy, lost.sum())
    return chains
