"""Chains that fall far behind early in warm-up, and would hold the shared tuning back."""

import numpy as np

WATCHED_ROUNDS = 8
CHECKS = (0.15, 0.25, 0.4)
"""The shares of the rounds at which stragglers are looked for."""


def replacements(logdensities: np.ndarray, rates: np.ndarray, size: int) -> np.ndarray:
    """For each chain, the chain to go on from: itself, or a healthy one. The arguments are (round, chain).

    A straggler is far below the others and either stuck or still climbing. A chain that moves freely at a steady
    lower level has found another mode; that is a finding, so it stays.
    """
    latest, chains = logdensities[-1], np.arange(logdensities.shape[1])
    wobble = 5 + 3 * np.sqrt(size)
    behind = latest < np.median(latest) - 3 * wobble
    unsettled = (rates.mean(axis=0) < 0.1) | (latest - logdensities[0] > wobble)
    healthy, lost = chains[latest >= np.median(latest)], behind & unsettled
    chains[lost] = np.resize(healthy, lost.sum())
    return chains
