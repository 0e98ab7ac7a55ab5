"""Covariances from too few points. Each is drawn towards a shape that is known already."""

import numpy as np

from jaxmc.adaptation.mixtures.normals import Normal


def doubt(points: np.ndarray, enough: float) -> np.ndarray:
    """The weight of the known shape, which falls smoothly to 0 at `enough` distinct points."""
    return np.maximum(1 - points / enough, 0) ** 2


def shrunk(covariance: np.ndarray, target: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    return (1 - weight) * covariance + weight * target


def reweighted(normal: Normal, x: np.ndarray, weights: np.ndarray) -> Normal:
    """The `normal`, fitted again to these weighted points. It changes little if they are few."""
    size = x.shape[1]
    white = normal.whiten(x)
    shares = weights / weights.sum()
    prior = (size + 2) / (len(x) + size + 2)
    shift = (1 - prior) * shares @ white
    covariance = shrunk((white.T * shares) @ white, np.eye(size), prior) - np.outer(shift, shift)
    return Normal(normal.unwhiten(shift), normal.factor @ np.linalg.cholesky(covariance))


def denoised(x: np.ndarray, shape: np.ndarray) -> Normal:
    """A normal for the rows of `x` that has the `shape` of this factor, but in directions where they differ from it by
    more than chance (Marchenko and Pastur, 1967)."""
    mean = x.mean(axis=0)
    white = Normal(mean, shape).whiten(x)
    variances, directions = np.linalg.eigh(white.T @ white / len(x))
    noise = 1.2 * (mean.size / len(x)) ** 0.5
    usual = (variances < (1 + noise) ** 2) & ((variances > (1 - noise) ** 2) | (noise > 1))
    variances = np.where(usual, variances[usual].sum() / max(usual.sum(), 1), variances)
    return Normal(mean, shape @ directions * np.sqrt(np.maximum(variances, 1e-12)))
