"""How each coordinate's conditional precision and mean depend on the other coordinates.

Move coordinate i by ±h. The first difference of the gradient is row i of the Hessian, which gives its precision Pᵢ and
shows what its mean follows. Third derivatives are symmetric, so the second difference is the whole gradient of Pᵢ.
Two gradients at a point thus name all the parents of one child.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.approach import Evaluate

_SCALE_PARENTS, _NEIGHBOURS = 4, 20  # kept for each coordinate
_GRADIENTS = 4096  # about how many to spend, beyond the least number of points
_FEWEST_POINTS, _MOST_POINTS = 3, 16
_MOST_PROBED, _FIRST_PROBED = 2048, 96
_BATCH_ENTRIES = 2**21


class Draws(NamedTuple):
    """Rows of points, with their log-densities and gradients."""

    x: np.ndarray
    logdensity: np.ndarray
    gradient: np.ndarray

    @property
    def conditional_sd(self) -> np.ndarray:
        """Each coordinate's typical spread with all the others held still."""
        force = 1.48 * np.median(np.abs(self.gradient[:: -(-len(self.x) // 128)]), axis=0)
        return np.maximum(1 / np.maximum(force, 1 / np.maximum(self.x.std(axis=0), 1e-30)), 1e-30)

    def some(self, count: int) -> "Draws":
        rows = np.linspace(0, len(self.x) - 1, min(count, len(self.x))).astype(int)
        return Draws(*(field[rows] for field in self))


class Dependence(NamedTuple):
    """A row for each coordinate."""

    own_slope: np.ndarray
    """∂ log Pᵢ / ∂xᵢ, which is 0 where xᵢ is conditionally normal."""
    scales: np.ndarray
    """The coordinates j that change log Pᵢ most over their own range."""
    slopes: np.ndarray
    """∂ log Pᵢ / ∂xⱼ for those."""
    neighbours: np.ndarray
    """The coordinates that xᵢ is most correlated with, given all others."""
    correlations: np.ndarray


def probe_signs(size: int, rng: np.random.Generator) -> np.ndarray:
    """For `curvature_variation`."""
    return rng.choice([-1.0, 1.0], (3, 1, size))


def curvature_variation(evaluate: Evaluate, draws: Draws, signs: np.ndarray) -> np.ndarray:
    """How far the Hessian varies from draw to draw, in its worst row: 0 for a normal, and 1 or more in a funnel.

    Every array may have an axis of data sets before that of the coordinates.
    """
    few, steps = draws.some(_MOST_POINTS), draws.conditional_sd * 0.3 * signs
    moved = evaluate((few.x + steps).reshape(-1, *few.x.shape[1:]))[1].reshape(len(signs), *few.x.shape)
    products = np.nan_to_num((moved - few.gradient) / 0.3, posinf=0, neginf=0)
    return (products.var(axis=1).mean(axis=0) * draws.x.var(axis=0)).max(axis=-1)


def dependence(evaluate: Evaluate, draws: Draws, candidates: np.ndarray) -> Dependence:
    """Among the `candidates`; the rows of other coordinates are zero.

    Among thousands, evenly spaced ones are probed, then the parents that they share, and then by bisection wherever
    two in a row depend on the rest in different ways. Those in between are taken to be like the one before them.
    """
    size = draws.x.shape[1]
    everything = len(candidates) <= _MOST_PROBED
    points = int(np.clip(_GRADIENTS // (len(candidates) if everything else size), _FEWEST_POINTS, _MOST_POINTS))
    prober = _Prober(evaluate, draws, points, candidates)
    wanted = candidates[
        np.linspace(0, len(candidates) - 1, len(candidates) if everything else _FIRST_PROBED).astype(int)
    ]
    probed = np.zeros(0, int)
    while wanted.size and len(probed) + len(wanted) <= _MOST_PROBED:
        prober.probe(wanted)
        probed = np.union1d(probed, wanted)
        if everything:
            return prober.found
        wanted = np.setdiff1d(np.intersect1d(prober.to_refine(probed), candidates), probed)
    rest = np.setdiff1d(candidates, probed)
    prober.copy(probed[np.searchsorted(probed, rest) - 1], rest, probed)
    return prober.found


class _Prober:
    def __init__(self, evaluate: Evaluate, draws: Draws, points: int, candidates: np.ndarray) -> None:
        self.evaluate, self.at = evaluate, draws.some(points)
        self.step, self.sd, size = draws.conditional_sd, draws.x.std(axis=0), draws.x.shape[1]
        self.possible = np.isin(np.arange(size), candidates)
        scales, neighbours = (size, min(_SCALE_PARENTS, size)), (size, min(_NEIGHBOURS, size))
        self.found = Dependence(
            np.zeros(size), np.zeros(scales, int), np.zeros(scales), np.zeros(neighbours, int), np.zeros(neighbours)
        )

    def probe(self, coordinates: np.ndarray) -> None:
        for batch in np.array_split(
            coordinates, min(-(-2 * len(coordinates) * self.at.x.size // _BATCH_ENTRIES), len(coordinates))
        ):
            rows, h = np.arange(len(batch)), self.step[batch]
            moved = np.broadcast_to(self.at.x, (2, len(batch), *self.at.x.shape)).copy()
            moved[0, rows, :, batch] += h[:, None]
            moved[1, rows, :, batch] -= h[:, None]
            above, below = self.evaluate(moved.reshape(-1, len(self.sd)))[1].reshape(moved.shape)
            first, second = below - above, 2 * self.at.gradient - above - below
            unusable = ~np.isfinite(second).all(axis=2)
            first[unusable] = second[unusable] = 0
            # Each point counts for about as much, however deep in a neck it lies.
            precision = np.abs(first[rows, :, batch])
            weights = 1 / (precision + np.median(precision, axis=1, keepdims=True) + 1e-300)
            weights /= np.maximum(np.sum(weights * precision, axis=1, keepdims=True), 1e-3)
            slopes = 2 * (weights[:, None] @ second)[:, 0] / h[:, None]
            correlations = (weights[:, None] @ first)[:, 0] * self.step / h[:, None]
            self.found.own_slope[batch] = slopes[rows, batch]
            slopes[rows, batch] = correlations[rows, batch] = 0
            _keep_largest(self.found.scales, self.found.slopes, batch, slopes * self.possible, self.sd)
            _keep_largest(self.found.neighbours, self.found.correlations, batch, correlations * self.possible, 1.0)

    def to_refine(self, probed: np.ndarray) -> np.ndarray:
        shared = self._shared(probed)
        patterns = [
            {(j, "shared") if shared[j] else (j - i, "apart") for j in parents[main]}
            for i, parents, main in zip(probed, *self._main_parents(probed), strict=True)
        ]
        differ = np.array([one != other for one, other in zip(patterns, patterns[1:], strict=False)])
        return np.union1d(np.flatnonzero(shared), ((probed[1:] + probed[:-1]) // 2)[differ])

    def copy(self, sources: np.ndarray, targets: np.ndarray, probed: np.ndarray) -> None:
        """A parent that is shared stays the same, and any other keeps its distance from the child."""
        shared = self._shared(probed)
        for field in self.found:
            field[targets] = field[sources]
        for parents in (self.found.scales, self.found.neighbours):
            shifted = np.clip(parents[targets] + (targets - sources)[:, None], 0, len(shared) - 1)
            parents[targets] = np.where(shared[parents[targets]], parents[targets], shifted)

    def _main_parents(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's parents of both kinds, and which of them are among its strongest."""
        found = self.found
        strengths = np.abs(found.slopes[rows]) * self.sd[found.scales[rows]], np.abs(found.correlations[rows])
        main = [each > np.maximum(0.5 * each.max(axis=1, keepdims=True), 1e-3) for each in strengths]
        return np.hstack([found.scales[rows], found.neighbours[rows]]), np.hstack(main)

    def _shared(self, probed: np.ndarray) -> np.ndarray:
        found, counts = self.found, np.zeros(len(self.sd))
        for parents, values in ((found.scales, found.slopes * self.sd[found.scales]), found[3:]):
            counts = np.maximum(
                counts, np.bincount(parents[probed][np.abs(values[probed]) > 1e-4], minlength=len(counts))
            )
        return counts >= 3


def _keep_largest(
    indices: np.ndarray, values: np.ndarray, rows: np.ndarray, table: np.ndarray, units: np.ndarray | float
) -> None:
    sizes, count = -np.abs(table) * units, indices.shape[1]
    largest = np.argpartition(sizes, count - 1, axis=1)[:, :count]
    indices[rows] = np.take_along_axis(largest, np.argsort(np.take_along_axis(sizes, largest, 1), axis=1), 1)
    values[rows] = np.take_along_axis(table, indices[rows], 1)
