"""Weighted particles: resampling, and what the weights say. Weights are always given as logarithms."""

import numpy as np

from jaxmc.core.trees import Numbers


def resample(log_weights: Numbers, uniform: Numbers, count: int | None = None) -> Numbers:
    """Systematic resampling: an ancestor for each particle, or `count` of them, from one `uniform` number in (0, 1].

    Particle i is copied N·wᵢ times, rounded up or down, and N·wᵢ times on average. It takes NumPy or JAX arrays.
    """
    xp = log_weights.__array_namespace__()
    cumulative = xp.cumsum(xp.exp(log_weights - log_weights.max()))
    points = (xp.arange(count := count or log_weights.size) + uniform) / count
    return xp.searchsorted(cumulative, points * cumulative[-1])


def effective_size(log_weights: Numbers) -> Numbers:
    """(Σw)² / Σw², the number of equal weights that these are worth. It takes NumPy or JAX arrays."""
    weights = log_weights.__array_namespace__().exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights**2).sum()


def log_mean_exp(values: np.ndarray, axis: int) -> np.ndarray:
    """The log of the mean weight; −inf where all weights are zero."""
    peak = values.max(axis=axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).mean(axis=axis)) + peak.squeeze(axis)


def pareto_shape(terms: np.ndarray) -> float:
    """The shape k of a generalised Pareto fitted to the largest `terms`. They have a variance only if k < ½.

    The tail's length is that of Vehtari and others (2024), and the fit Zhang and Stephens' (2009). It is −inf if the
    tail has too few distinct values to fit, as that of a bounded count has.
    """
    length = int(min(terms.size / 5, 3 * terms.size**0.5))
    tail = np.sort(np.partition(terms, -length - 1)[-length - 1 :])
    excess = tail[tail > tail[0] * (1 + 1e-4)] - tail[0]
    if np.count_nonzero(np.diff(excess)) < 10:
        return -np.inf
    excess = np.maximum(excess / excess[-1], 1e-300)
    count = 30 + int(excess.size**0.5)
    grid = 1 + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * excess[excess.size // 4])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    fit = excess.size * (np.log(-grid / shapes) - shapes - 1)
    return float(np.log1p(-np.average(grid, weights=np.exp(fit - fit.max())) * excess).mean())


def hill_shape(log_weights: np.ndarray, count: int) -> np.ndarray:
    """Hill's estimate of that shape from the `count` largest weights on the last axis; NaN if too few are above zero.

    It is near 0 where the largest weights are alike, as they are once draws come close to a bound.
    """
    largest = np.sort(log_weights, axis=-1)[..., -count - 1 :]
    floor = np.where(largest[..., :1] > -np.inf, largest[..., :1], np.nan)
    return (largest[..., 1:] - floor).mean(axis=-1)
