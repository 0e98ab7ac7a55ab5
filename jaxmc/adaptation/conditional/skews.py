"""The skew that takes a hyperparameter's marginal density nearest to a standard normal.

The logarithm of a scale that may vanish has an exponential tail, far longer than its bulk is wide, and every trajectory
would have to be long enough for it. Under a conditional map the other coordinates say little of a hyperparameter. So
the mean of its conditional densities at a few chains is near its marginal density, tail and all.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxmc.adaptation import limits
from jaxmc.core.skew import Skew

_NORMAL_GRID = np.linspace(-5, 5, 101)
# The ratio of the slopes on either side of the bend, and where that lies.
_SHAPES = np.array([*itertools.product(np.exp(np.linspace(-3, 3, 13)), np.linspace(-2.5, 2.5, 11))])


def fitted(logdensity: Callable[[np.ndarray], np.ndarray], z: np.ndarray, places: np.ndarray) -> Skew | None:
    """For these `places` in the chains' vectors `z`. None if each is about normal as it is."""
    skew, gain = Skew.identity(z.shape[1]), 0.0
    for place in places.tolist():
        width = z[:, place].std()
        reach = np.arcsinh((limits.SKEW_REACH + 4 * width) / width)
        offsets = width * np.sinh(np.linspace(-reach, reach, limits.SKEW_POINTS))
        points = np.repeat(z[:, None], len(offsets), axis=1)
        points[..., place] += offsets
        levels = logdensity(points.reshape(-1, z.shape[1])).reshape(len(z), -1)
        if (quantiles := _quantiles(points[..., place], levels)) is not None:
            own, *parameters = _nearest(quantiles)
            gain = max(gain, own)
            for array, value in zip(vars(skew).values(), parameters, strict=True):
                array[place] = value
    return skew if gain > limits.LEAST_SKEW_GAIN else None


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
    """Of the chains' conditional densities together, at the `_NORMAL_GRID`. None if those are no guide."""
    from scipy.interpolate import Akima1DInterpolator  # slow to import, and only a hierarchy needs it

    levels = np.nan_to_num(levels, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    drops = np.minimum(levels.max(axis=1, keepdims=True) - levels, 1e3)
    # A chain that has not arrived lies far out in its own conditional density.
    has_fallen_off, has_arrived = (
        drops[:, [0, -1]].min(axis=1) > limits.SKEW_DROP,
        drops[:, len(drops.T) // 2] < limits.SKEW_DROP,
    )
    if np.mean(usable := has_fallen_off & has_arrived) < limits.LEAST_SKEW_SHARE:
        return None
    grid = np.unique(values[usable])
    # The signed root of a normal's drop is a straight line, which few points follow well.
    roots = np.sqrt(drops) * np.sign(values - np.take_along_axis(values, drops.argmin(axis=1)[:, None], 1))
    curves = [Akima1DInterpolator(*pair)(grid) for pair in zip(values[usable], roots[usable], strict=True)]
    densities = np.exp(-(np.nan_to_num(curves, nan=np.inf) ** 2))
    masses = np.cumsum((densities[:, 1:] + densities[:, :-1]) * np.diff(grid), axis=1)
    shares = np.pad(masses / masses[:, -1:], ((0, 0), (1, 0)))
    low, middle, high = np.transpose([np.interp([0.25, 0.5, 0.75], own, grid) for own in shares])
    if middle.std() > limits.WIDEST_SKEW_SCATTER * np.median(high - low):
        return None
    return np.interp(special.ndtr(_NORMAL_GRID), shares.mean(axis=0), grid)


def _nearest(quantiles: np.ndarray) -> tuple[float, float, float, float, float]:
    """The share of the squared distance between quantiles that a skew removes, and its parameters."""
    ratios, bends = _SHAPES.T[..., None]
    tilts = (ratios - 1) / (ratios + 1)
    shapes = Skew(centre=0, slope=1, tilt=tilts, bend=bends).original(_NORMAL_GRID, np)[0]
    # The tails count for more than their mass, since they set the trajectories' length.
    weights = special.softmax(-(_NORMAL_GRID**2) / 3)
    centred, targets = shapes - (shapes @ weights)[:, None], quantiles - quantiles @ weights
    slopes = (centred * targets) @ weights / (centred**2 @ weights)
    errors = (targets - slopes[:, None] * centred) ** 2 @ weights / (targets**2 @ weights)
    best = errors.argmin()
    centre = (quantiles - slopes[best] * shapes[best]) @ weights
    return errors[np.abs(tilts).argmin()] - errors[best], centre, slopes[best], tilts[best, 0], bends[best, 0]
