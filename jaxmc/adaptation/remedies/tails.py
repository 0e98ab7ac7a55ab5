"""Find tails so heavy that chains visit them only in rare, long stays, and draw them in."""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import aids
from jaxmc.adaptation.remedies.events import HeavyTails
from jaxmc.adaptation.remedies.protocol import Evidence, Outcomes, TryKernel, for_each
from jaxmc.adaptation.remedies.separation import groups
from jaxmc.core.trees import taken
from jaxmc.kernels.aids.tails import Tails


def review(evidence: Evidence) -> Outcomes:
    """At the end, since the scalars of a funnel have such tails until it is removed."""

    def review_set(row: int) -> TryKernel | None:
        window = np.asarray(taken(evidence.memories, row)[0].window.x)
        states = taken(evidence.chains.states(), row)
        x = window.reshape(-1, window.shape[-1])
        if np.bincount(groups(window)).max() < window.shape[1] - 1:  # these are modes, and not one chain's long stay
            return None
        low, first, centres, third, high = np.quantile(x, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
        heavy = np.flatnonzero((high - low > limits.HEAVY_SPREAD * (third - first)) & ~_are_spreading(window))
        heavy = heavy[_are_uncorrelated(x, heavy)]
        if not heavy.size:
            return None
        aid = Tails(kernels=(), indices=heavy.astype(np.int32), centres=centres[heavy], scales=(third - first)[heavy])
        return aids.tried(evidence, row, aid, HeavyTails(aids.names(evidence, heavy)), states)

    # In learned coordinates, the tuner's points may be those of another trial.
    if evidence.phase.has_map:
        return []
    return for_each(aids.are_slow(evidence.history), review_set)


def _are_spreading(window: np.ndarray) -> np.ndarray:
    """As under an improper density, which on a logarithmic scale would soon overflow."""
    earlier, later = (
        np.ptp(np.quantile(half, [0.25, 0.75], axis=(0, 1)), axis=0) for half in np.array_split(window, 2)
    )
    return later > limits.SPREADING * earlier


def _are_uncorrelated(x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """By ranks. Drawing in one scalar's tails would bend a ridge that the metric serves as it is."""
    ranks = np.argsort(np.argsort(x, axis=0), axis=0) - (len(x) - 1) / 2
    correlations = ranks[:, columns].T @ ranks / np.sum(ranks[:, 0] ** 2)
    return np.count_nonzero(abs(correlations) > limits.MOST_TAIL_CORRELATION, axis=1) == 1
