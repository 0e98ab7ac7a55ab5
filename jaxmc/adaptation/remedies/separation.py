"""Whether chains stay apart, judged from their last draws alone, at no cost in gradients."""

from collections.abc import Sequence

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies.protocol import Sample

_POWER_ITERATIONS = 4


def are_apart(samples: Sequence[Sample]) -> np.ndarray:
    """For each set: whether a gap divides its chains, in log-density, in a coordinate or along their main axis."""
    levels = np.mean([each.logdensity for each in samples], axis=0, dtype=float)
    x = np.array([each.x for each in samples], float)
    widest = np.diff(np.sort(levels)).max(axis=1, initial=0)
    has_gap = _have_gap(x).any(axis=-1) | _have_gap(_along_main_axis(x))[:, 0]
    return has_gap | (widest > limits.ordinary_range(x.shape[-1]) / 2)


def groups(x: np.ndarray) -> np.ndarray:
    """A number for each chain of (round, chain, scalar) draws, which it shares with those that it overlaps.

    Two are compared in their later rounds, along the line between their means in the earlier ones.
    """
    earlier, later = np.array_split((x - x.mean(axis=(0, 1))) / x.std(axis=0).mean(axis=0), 2)
    products = later @ earlier.mean(axis=0).T
    along = np.diagonal(products, axis1=1, axis2=2)[..., None] - products
    means, sds = along.mean(axis=0), along.std(axis=0)
    overlap = ~(means + means.T > limits.CHAINS_APART * (sds + sds.T))
    labels = np.arange(len(overlap))
    while ((least := np.where(overlap, labels, len(labels)).min(axis=1)) != labels).any():
        labels = least
    return np.unique(labels, return_inverse=True)[1]


def _have_gap(x: np.ndarray) -> np.ndarray:
    """For each set and scalar of (round, set, chain, scalar) draws."""
    means = x.mean(axis=0)
    order = np.argsort(means, axis=1)
    means = np.take_along_axis(means, order, 1)
    sds = np.take_along_axis(x.std(axis=0), order, 1)
    return (np.diff(means, axis=1) > limits.CHAINS_APART * (sds[:, 1:] + sds[:, :-1])).any(axis=1)


def _along_main_axis(x: np.ndarray) -> np.ndarray:
    """The later rounds, along the direction in which the chains' means differed most in the earlier ones."""
    earlier, later = np.array_split((x - x.mean(axis=(0, 2))[:, None]) / x.std(axis=0).mean(axis=1)[:, None], 2)
    means = earlier.mean(axis=0)
    axis = means[:, :1].mT
    for _ in range(_POWER_ITERATIONS):
        axis = means.mT @ (means @ axis)
        axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    return later @ axis
