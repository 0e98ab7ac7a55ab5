"""Find chains that have settled in a mode of no mass.

Height cannot tell such a mode from a low, wide one that matters, so each chain's mode is weighed.
"""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.limits import ordinary_range
from jaxmc.adaptation.mixtures.mass import log_mass_bounds
from jaxmc.adaptation.remedies.events import MinorMode
from jaxmc.adaptation.remedies.protocol import Evidence, MoveChains, Outcomes, TryKernel, for_each
from jaxmc.core.trees import taken


def review(evidence: Evidence) -> Outcomes:
    """Chains in such modes go on from the main one. A warm-up of free length then tunes anew without them."""
    samples = evidence.history.samples[-2 * limits.WATCHED_ROUNDS :]
    if not evidence.phase.is_open or len(samples) < limits.WATCHED_ROUNDS:
        return []
    chains = evidence.chains
    logdensities = np.array([each.logdensity for each in samples], float)
    widest_gap = np.diff(np.sort(logdensities.mean(axis=0))).max(axis=1, initial=0)

    def review_set(row: int) -> MoveChains | TryKernel | None:
        if sum(isinstance(event, MinorMode) for event in evidence.events[row]) >= limits.MOST_MODE_MOVES:
            return None
        x = np.array([each.x[row] for each in samples], float)
        move = out_of_minor_modes(chains.slopes(row), x, logdensities[:, row], chains.generator(row))
        if move is None or not evidence.is_free:
            return move
        return TryKernel(evidence.untuned, taken(chains.states(), (row, move.sources)), event=move.event)

    return for_each(widest_gap > ordinary_range(samples[0].x.shape[-1]) / 2, review_set)


def out_of_minor_modes(
    evaluate: Evaluate, x: np.ndarray, logdensities: np.ndarray, rng: np.random.Generator
) -> MoveChains | None:
    """From (round, chain, ...) draws. None if every chain may be where there is mass."""
    rounds, chains, size = x.shape
    levels = logdensities.mean(axis=0)
    spread = x.std(axis=(0, 1))
    lower, upper = np.array([log_mass_bounds(evaluate, x[:, chain], spread, rng) for chain in range(chains)]).T
    rise = logdensities[rounds // 2 :].mean(axis=0) - logdensities[: rounds // 2].mean(axis=0)
    empty = (upper < lower.max() - (10 + size / 2)) & (rise < ordinary_range(size))  # one still rising may go anywhere
    if not empty.any():
        return None
    main = np.flatnonzero(~empty & (lower >= lower.max() - 5))
    sources = np.arange(chains)
    sources[empty] = np.resize(main, empty.sum())
    drop = float(levels[main].mean() - levels[empty].max())
    gap = float(lower.max() - upper[empty].max())
    return MoveChains(sources, MinorMode(np.flatnonzero(empty).tolist(), drop, gap))
