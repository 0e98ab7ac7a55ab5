"""Which points of separate modes correspond, and which modes are mirror images of each other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures.mass import RowDensity
from jaxmc.adaptation.mixtures.normals import Normal

_TESTED_POINTS = 4
_SIGN_SWEEPS = 4
_TIE = 1e-3


class Matched(NamedTuple):
    """Normals whose factors are any square roots of their covariances."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    def normal(self, mode: int) -> Normal:
        return Normal(self.means[mode], self.factors[mode])


def matched(
    logdensity: RowDensity, modes: Matched, heights: np.ndarray, generator: np.random.Generator
) -> tuple[Matched, np.ndarray]:
    """With factors under which corresponding points have the same whitened coordinates; and each mode's original.

    If exchanging and turning coordinates carries an earlier mode's density onto a later one's, that takes the same
    factor, exchanged and turned. Any other takes the root that is nearest to the first mode's, which leaves alone the
    coordinates in which the two agree.
    """
    first = modes.factors[0]
    left, stretches, _ = np.linalg.svd(np.linalg.solve(first, modes.factors))
    modes = Matched(modes.weights, modes.means.copy(), first @ (left * stretches[:, None]) @ left.mT)
    volumes = np.log(stretches).sum(axis=1)
    originals = np.arange(len(heights))
    for image in range(1, len(heights)):
        differences = np.maximum(abs(heights - heights[image]), abs(volumes - volumes[image]))[:image]
        original = originals[differences.argmin()]
        if differences.min() > limits.ordinary_range(len(first)):
            continue
        before = modes.normal(original)
        x = before.draws(generator, _TESTED_POINTS)
        for order, signs in _symmetries(before, modes.normal(image)):
            centre = signs * before.mean[order]
            is_there = np.mean(modes.normal(image).whiten(centre) ** 2) < 1
            if is_there and np.allclose(logdensity(signs * x[:, order]), logdensity(x), 1e-6, limits.MIRRORED_HEIGHT):
                modes.means[image] = centre
                modes.factors[image] = signs[:, None] * before.factor[order]
                originals[image] = original
                break
        # Other symmetries, as of a simplex, show only in that the modes are alike.
        is_level = np.isclose(heights[image], heights[original], limits.MIRRORED_PEAK, limits.MIRRORED_PEAK)
        if is_level and abs(volumes[image] - volumes[original]) < limits.MIRRORED_VOLUME:
            originals[image] = original
    weights = np.bincount(originals, modes.weights)[originals] / np.bincount(originals)[originals]
    return modes._replace(weights=weights), originals


def _symmetries(before: Normal, after: Normal) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Guesses at which coordinate of `before` each one of `after` is, and with what sign."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    old_sds, new_sds = (np.linalg.norm(each.factor, axis=1) for each in (before, after))
    size = len(old_sds)
    gaps = abs(abs(after.mean)[:, None] - abs(before.mean)) / old_sds + abs(np.log(new_sds[:, None] / old_sds))
    is_turned = after.mean[:, None] * before.mean < 0
    nearest = linear_sum_assignment(gaps + _TIE * is_turned - _TIE * np.eye(size))[1]  # of equals, the least change
    old, new = (_partial_correlations(each) for each in (before, after))
    for order in (np.arange(size), nearest):
        # A mean near 0 says little of its sign, but its couplings with the other coordinates do.
        agreement = after.mean * before.mean[order] / new_sds**2 + _TIE**2
        couplings = size * new * old[order][:, order]
        signs = np.sign(agreement)
        for _ in range(_SIGN_SWEEPS):
            signs = np.sign(agreement + couplings @ signs)
        if (signs * (order + 1) != np.arange(size) + 1).any():
            yield order, signs


def _partial_correlations(normal: Normal) -> np.ndarray:
    root = np.linalg.inv(normal.factor)
    root /= np.linalg.norm(root, axis=0)
    return root.T @ root - np.eye(len(root))
