"""Find chains that have settled in a mode of no mass.

Height cannot tell such a mode from a low, wide one that matters, so each chain's mode is weighed. Its log mass is the
mean log-density plus the entropy, and no distribution has more entropy than the normal of the same covariance. That
bounds it from above. A short chain understates the covariance, so the inverse Hessian's is used wherever it is wider.
From below it is bounded by importance sampling, which overshoots by k nats with a probability under e⁻ᵏ.
"""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.limits import ordinary_range
from jaxmc.adaptation.remedies.events import MinorMode
from jaxmc.adaptation.remedies.protocol import Evidence, MoveChains, TryKernel
from jaxmc.core.trees import taken

_PROPOSALS = 32


def review(evidence: Evidence) -> MoveChains | TryKernel | None:
    """Chains in such modes go on from the main one. A warm-up of free length then tunes anew without them."""
    samples = evidence.history.samples[-2 * limits.WATCHED_ROUNDS :]
    moves = sum(isinstance(event, MinorMode) for event in evidence.events)
    if not evidence.search.is_open or len(samples) < limits.WATCHED_ROUNDS or moves >= limits.MOST_MODE_MOVES:
        return None
    x = np.array([each.x for each in samples], float)
    logdensities = np.array([each.logdensity for each in samples], float)
    move = out_of_minor_modes(evidence.chains.slopes(), x, logdensities, evidence.chains.generator())
    if move is None or not evidence.is_free:
        return move
    return TryKernel(evidence.untuned, taken(evidence.chains.states(), move.sources), event=move.event)


def out_of_minor_modes(
    evaluate: Evaluate, x: np.ndarray, logdensities: np.ndarray, rng: np.random.Generator
) -> MoveChains | None:
    """From (round, chain, ...) draws. None if every chain may be where there is mass."""
    rounds, chains, size = x.shape
    levels = logdensities.mean(axis=0)
    if chains < 2 or not np.diff(np.sort(levels)).max() > ordinary_range(size) / 2:
        return None
    spread = x.std(axis=(0, 1))
    lower, upper = np.array([_log_mass_bounds(evaluate, x[:, chain], spread, rng) for chain in range(chains)]).T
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
