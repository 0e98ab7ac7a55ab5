"""Find chains that have settled in a mode of no mass.

Height cannot tell such a mode from a low, wide one that matters, so each chain's mode is weighed. Its log mass is the
mean log-density plus the entropy, and no distribution has more entropy than the normal of the same covariance. That
bounds it from above. A short chain understates the covariance, so the inverse Hessian's is used wherever it is wider.
From below it is bounded by importance sampling, which overshoots by k nats with a probability under e⁻ᵏ.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.burn_in import ordinary_range

CHECKS = (0.45, 0.7, 1.0)
"""The shares of the rounds at which modes are weighed."""
LARGEST = 300
"""The most scalars for which they are, since that takes a Hessian for each chain."""
_PROPOSALS = 32


class EmptyModes(NamedTuple):
    sources: np.ndarray
    """For each chain, the chain to go on from."""
    drop: float
    """How far the highest of those modes lies below the main one, in mean log-density."""
    gap: float
    """The least by which their log masses are below the main mode's."""


def empty_modes(
    evaluate: Evaluate, x: np.ndarray, logdensities: np.ndarray, rng: np.random.Generator
) -> EmptyModes | None:
    """From (round, chain, ...) draws. None if every chain may be where there is mass."""
    (rounds, chains, size), levels = x.shape, logdensities.mean(axis=0)
    if chains < 2 or not np.diff(np.sort(levels)).max() > ordinary_range(size) / 2:
        return None
    spread = x.std(axis=(0, 1))
    lower, upper = np.array([_log_mass_bounds(evaluate, x[:, chain], spread, rng) for chain in range(chains)]).T
    rise = logdensities[rounds // 2 :].mean(axis=0) - logdensities[: rounds // 2].mean(axis=0)
    empty = (upper < lower.max() - (10 + size / 2)) & (rise < ordinary_range(size))  # one still rising may go anywhere
    if not empty.any():
        return None
    sources, main = np.arange(chains), np.flatnonzero(~empty & (lower >= lower.max() - 5))
    sources[empty] = np.resize(main, empty.sum())
    return EmptyModes(sources, levels[main].mean() - levels[empty].max(), lower.max() - upper[empty].max())


def _log_mass_bounds(
    evaluate: Evaluate, x: np.ndarray, spread: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    size, (values, gradients) = x.shape[1], evaluate(x)
    steps = np.minimum(0.3 / np.sqrt(np.mean(gradients**2, axis=0)), 0.02 * spread)
    steps = np.maximum(steps, 32 * np.spacing(x[-1].astype(np.float32)) * (x[-1] == x[-1].astype(np.float32)))
    hessian = (gradients[-1] - evaluate(x[-1] + np.diag(steps))[1]) / steps[:, None]
    scale = np.minimum(np.abs(np.diagonal(hessian)) ** -0.5, 1e6 * spread)
    if not np.isfinite(correlations := (hessian + hessian.T) / 2 * np.outer(scale, scale)).all():
        return -np.inf, np.inf
    curvatures, directions = np.linalg.eigh(correlations)
    root = scale[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    log_volume = np.linalg.slogdet(root)[1] + size / 2 * np.log(2 * np.pi)

    uphill, noise = gradients.mean(axis=0) @ root, rng.normal(size=(2, _PROPOSALS, size))
    proposals = x.mean(axis=0) + (noise + np.array([0 * uphill, uphill])[:, None]) @ root.T
    log_weights = evaluate(proposals.reshape(-1, size))[0] + 0.5 * np.sum(noise**2, axis=2).ravel()
    lower = log_volume + np.logaddexp.reduce(log_weights[log_weights < np.inf]) - np.log(len(log_weights))

    widening = np.log(np.maximum(np.linalg.solve(root, x.T).var(axis=1), 1)).sum() / 2
    upper = values.mean() + uphill @ uphill / 2 + log_volume + size / 2 + widening
    return lower, max(np.nan_to_num(upper, nan=np.inf), lower)
