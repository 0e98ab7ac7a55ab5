"""A search for all of a density's modes, by climbs from many wide starts, with Laplace's approximation at each.

Points are rows, in units in which a mode's narrowest widths are about 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate, Summits, summits
from jaxmc.adaptation.mixtures.normals import Normals

_STEP = 0.05  # of the differences that give a Hessian
_PROBES = 16
_LANCZOS_STEPS = 48


class Peak(NamedTuple):
    centre: np.ndarray
    height: float
    log_volumes: np.ndarray
    """Estimates of half the log-determinant of the covariance. There is one if the Hessian is known in full."""
    precision: np.ndarray | None

    @property
    def log_mass(self) -> float:
        """Up to a constant that depends on the dimension."""
        return self.height + self.log_volumes.mean()

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether climbs that ended at these rows have found this peak."""
        offsets = x - self.centre
        return np.vecdot(offsets, offsets if self.precision is None else offsets @ self.precision) < 1


class Survey:
    """The peaks that climbs have found so far, and how many found each."""

    def __init__(self, size: int) -> None:
        self.peaks: list[Peak] = []
        self.hits: list[int] = []
        self._heights = np.zeros(0)
        """Of the ends of climbs that were too low to get a Hessian."""
        self._evaluations_left = limits.MOST_SEARCH_ENTRIES // size
        self._most_hessians = min(limits.MOST_PEAKS, limits.MOST_HESSIAN_ROWS // min(size, limits.LARGEST_WEIGHED))

    def climb(self, evaluate: Evaluate, starts: np.ndarray) -> np.ndarray:
        """The number of the peak that each start leads to, or −1."""
        ends = summits(evaluate, starts)
        self._evaluations_left -= ends.evaluations
        labels = np.full(len(starts), -1)
        waiting = np.flatnonzero(ends.arrived)
        waiting = waiting[np.argsort(-ends.heights[waiting], kind="stable")]
        number = 0
        hessians = self._most_hessians
        while waiting.size and (number < len(self.peaks) or hessians):
            if number == len(self.peaks):
                hessians -= 1
                if not self._add(evaluate, ends, waiting[0]):
                    waiting = waiting[1:]
                    continue
            is_held = self.peaks[number].holds(ends.x[waiting])
            labels[waiting[is_held]] = number
            self.hits[number] += int(is_held.sum())
            waiting = waiting[~is_held]
            number += 1
        self._heights = np.append(self._heights, ends.heights[waiting])
        return labels

    def _add(self, evaluate: Evaluate, ends: Summits, row: int) -> bool:
        peak = peak_at(evaluate, ends.x[row], ends.heights[row], ends.gradients[row])
        if peak is None or not peak.holds(ends.x[row]):
            return False
        self.peaks.append(peak)
        self.hits.append(0)
        return True

    def search(self, evaluate: Evaluate, unit: np.ndarray, generator: np.random.Generator) -> bool:
        """Climb from ever more starts, until they find nothing new. False if much may remain unfound.

        The share of climbs that found a peak which no other did is the chance that the next finds a new one (Good,
        1953). `unit` is 1 on the unconstrained scale.
        """
        count = limits.FIRST_SEARCH_STARTS
        while True:
            before = self._evaluations_left
            self.climb(evaluate, self._starts(count, unit, generator))
            unseen_basins, unseen_mass = self._unseen()
            affordable = int(count * self._evaluations_left / (before - self._evaluations_left))
            # A mixture has a spike of no mass at every datum. Those need not all be found, if most climbs pass them by.
            is_plain = self._share_at_heavy_peaks() > limits.PLAIN_LANDSCAPE
            has_ended = unseen_basins < (limits.MOST_UNSEEN_BASINS if is_plain else limits.SEARCH_ENDS)
            if (has_ended and unseen_mass < limits.SEARCH_ENDS) or affordable < limits.FIRST_SEARCH_STARTS:
                return unseen_basins < limits.MOST_UNSEEN_BASINS and unseen_mass < limits.MOST_UNSEEN_MASS
            count = min(2 * count, affordable)

    def weights(self) -> np.ndarray:
        log_masses = np.array([peak.log_mass for peak in self.peaks])
        masses = np.exp(log_masses - log_masses.max())
        return masses / masses.sum()

    def _share_at_heavy_peaks(self) -> float:
        """Of the climbs that arrived."""
        return np.sum(self.hits, where=self.weights() > limits.HEAVY_MODE) / (sum(self.hits) + len(self._heights))

    def _unseen(self) -> tuple[float, float]:
        """The shares of the climbs, and of the mass, in peaks that were found only once."""
        is_apart = np.diff(np.sort(self._heights), prepend=-np.inf, append=np.inf) > limits.SAME_HEIGHT
        is_single = np.equal(self.hits, 1)
        singles = is_single.sum() + np.sum(is_apart[1:] & is_apart[:-1])
        return singles / (sum(self.hits) + len(self._heights)), self.weights()[is_single].sum()

    def _starts(self, count: int, unit: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Known peaks, with all their coordinates or some of them drawn afresh, over and beyond the range of all."""
        centres = np.array([peak.centre for peak in self.peaks])
        size = centres.shape[1]
        low, high = np.quantile(centres, [0.02, 0.98], axis=0)
        reach = np.maximum((high - low) / 2, unit) * generator.choice([1, 2, 4], (count, 1))
        fresh = (low + high) / 2 + reach * generator.uniform(-1.5, 1.5, (count, size))
        is_fresh = generator.random((count, size)) < generator.choice([1, 1, 0.5], (count, 1))
        return np.where(is_fresh, fresh, centres[generator.choice(len(centres), count, p=self.weights())])


def normals_of(peaks: list[Peak], weights: np.ndarray) -> Normals:
    """By square roots, since a covariance may be too ill-conditioned for Cholesky's method."""
    strengths, directions = np.linalg.eigh(np.array([peak.precision for peak in peaks]))
    strengths = np.maximum(strengths, np.finfo(float).eps * strengths[:, -1:])
    upper = np.asarray(np.linalg.qr(directions.mT / np.sqrt(strengths)[..., None], mode="r"))
    factors = upper.mT * np.sign(np.linalg.diagonal(upper))[:, None]
    return Normals(weights, np.array([peak.centre for peak in peaks]), factors)


def curvatures(evaluate: Evaluate, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Minus the Hessian at `x`, times each row."""
    behind, ahead = np.split(evaluate(x + _STEP * np.concatenate([-directions, directions]))[1], 2)
    return (behind - ahead) / (2 * _STEP)


def peak_at(evaluate: Evaluate, x: np.ndarray, height: float, gradient: np.ndarray) -> Peak | None:
    """None unless the log-density curves down there in every direction."""
    if x.size > limits.LARGEST_WEIGHED:
        log_volumes = -_log_determinants(functools.partial(curvatures, evaluate, x), x.size) / 2
        return Peak(x, height, log_volumes, None) if np.isfinite(log_volumes).all() else None
    precision = curvatures(evaluate, x, np.eye(x.size))
    precision = (precision + precision.T) / 2
    try:
        log_volume = -np.log(np.diagonal(np.linalg.cholesky(precision))).sum(keepdims=True)
    except np.linalg.LinAlgError:
        return None
    step = np.linalg.solve(precision, gradient)
    return Peak(x + step, height + step @ gradient / 2, log_volume, precision) if np.isfinite(log_volume) else None


def _log_determinants(times_matrix: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Estimates by stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017).

    Every matrix gets the same probes, so that for two which are alike the errors cancel.
    """
    vectors = np.random.default_rng(0).choice([-1, 1], (_PROBES, size)) / size**0.5
    earlier = np.zeros_like(vectors)
    bands = np.zeros((_PROBES, _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    for step in range(_LANCZOS_STEPS):
        residuals = times_matrix(vectors) - bands[:, step, step - 1, None] * earlier
        bands[:, step, step] = np.vecdot(residuals, vectors)
        residuals -= bands[:, step, step, None] * vectors
        bands[:, step + 1, step] = np.linalg.norm(residuals, axis=1)
        earlier, vectors = vectors, residuals / bands[:, step + 1, step, None]
    if not np.isfinite(bands).all():
        return np.full(_PROBES, np.nan)
    nodes, bases = np.linalg.eigh(bands[:, :-1, :-1])
    return size * np.vecdot(bases[:, 0] ** 2, np.log(nodes))
