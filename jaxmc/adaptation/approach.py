"""Bring distant starts towards the typical set, each on its own path, by L-BFGS.

A sampler gains only about d / 2 in log-density a step, so a start thousands below would outlast any warm-up. The
optimum is no place to start, though: it may be the bottom of a funnel. So, in the spirit of Pathfinder (Zhang,
Carpenter, Gelman and Vehtari, 2022), each point on the path is scored by its density times the volume that its
curvature allows, and a chain starts at the first point that comes near its path's best score.

This is NumPy rather than optax so that it needs no compilation, and can run while the sampler compiles.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.adaptation.tuners.metric import LARGEST_DENSE

_MOST_ITERATIONS = 200
_PATIENCE = 12
_EARLY_ITERATIONS = 24
_PAIRS = 6

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(chain, scalar) points → their log-densities and gradients."""


def approach(evaluate: Evaluate, x: np.ndarray, sets: int = 1) -> np.ndarray:
    """Better starts than the rows of `x`, which must have finite log-densities and gradients.

    The rows are the chains of this many `sets` in turn. Each set stops when its own chains have ceased to gain.
    """
    with np.errstate(all="ignore"):
        path, scores = _climb(evaluate, x.astype(float), sets)
    first = np.argmax(scores >= scores.max(axis=0) - _margin(x.shape[1]), axis=0)
    return np.stack([path[iteration][chain] for chain, iteration in enumerate(first)])


def _margin(size: int) -> float:
    """A gap that the sampler closes in a few steps."""
    return 20 + 3 * size


def _climb(evaluate: Evaluate, x: np.ndarray, sets: int) -> tuple[list[np.ndarray], np.ndarray]:
    chains, size = x.shape
    value, gradient = evaluate(x)
    steps, gradient_changes = np.zeros((2, _PAIRS, chains, size))
    variance, radius = np.full(chains, np.nan), np.ones(chains)
    path, values, variances = [x], [value], [variance]
    best, waited = np.full(chains, -np.inf), np.zeros(sets, int)
    while (going := waited < _PATIENCE).any() and len(path) * size < _MOST_ITERATIONS * min(size, 2000):
        step = _direction(gradient, steps, gradient_changes, np.where(variance > 0, variance, radius / _norm(gradient)))
        step *= np.minimum(radius / _norm(step), 1)[:, None]
        trial_value, trial_gradient = evaluate(x + step)
        rose = np.isfinite(trial_value + _norm(trial_gradient)) & (
            trial_value > value + 1e-4 * np.vecdot(step, gradient)
        )
        rose &= np.repeat(going, chains // sets)
        change = gradient - trial_gradient
        curved = rose & (np.vecdot(step, change) > 1e-10 * _norm(step) * _norm(change))
        for history, newest in ((steps, step), (gradient_changes, change)):
            history[:, curved] = np.concatenate([history[1:, curved], newest[None, curved]])
            history[:, rose & ~curved] = 0
        variance = np.where(
            curved, np.vecdot(step, change) / np.vecdot(change, change), np.where(rose, 4 * variance, variance)
        )
        radius = np.where(rose, np.maximum(radius, 3 * _norm(step)), _norm(step) / 4)
        x, gradient = np.where(rose[:, None], x + step, x), np.where(rose[:, None], trial_gradient, gradient)
        value = np.where(rose, trial_value, value)
        path.append(x)
        values.append(value)
        variances.append(variance)

        score = _scores(value, variance, size)
        # A long climb that gains slowly is ill-conditioned. A sampler with a dense metric learns its way out sooner.
        impatience = max(len(path) / _EARLY_ITERATIONS, 1) ** 2 if size <= LARGEST_DENSE else 1
        gained = score > best + impatience * _margin(size) / 4
        best, waited = np.where(gained, score, best), np.where(gained.reshape(sets, -1).any(axis=1), 0, waited + 1)

    table = np.array(variances)
    first_known = table[np.argmax(table > 0, axis=0), np.arange(chains)]
    return path, np.nan_to_num(_scores(np.array(values), np.where(table > 0, table, first_known), size), nan=-np.inf)


def _scores(values: np.ndarray, variances: np.ndarray, size: int) -> np.ndarray:
    return values + size / 2 * np.log(variances)


def _direction(
    gradient: np.ndarray, steps: np.ndarray, gradient_changes: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The two-loop recursion, for every chain at once. Pairs that are zero have no effect."""
    curvatures = np.vecdot(steps, gradient_changes)
    weights = np.where(curvatures > 0, 1 / curvatures, 0)
    direction, shares = gradient.astype(float), np.zeros_like(weights)
    for pair in reversed(range(_PAIRS)):
        shares[pair] = weights[pair] * np.vecdot(steps[pair], direction)
        direction -= shares[pair, :, None] * gradient_changes[pair]
    direction *= variance[:, None]
    for pair in range(_PAIRS):
        direction += (shares[pair] - weights[pair] * np.vecdot(gradient_changes[pair], direction))[:, None] * steps[
            pair
        ]
    return direction


def _norm(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(rows, rows)) + 1e-300
