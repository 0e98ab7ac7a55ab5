"""Sets of positions that can be drawn from uniformly, and that lie within a proposal's state space.

Only the proposal knows that space, which may be a sphere, a lattice or the permutations. So a region is built from a
`cloud` of its draws from one `centre`. Positions are the rows of a float64 table, and `rounding` is each column's
relative precision, 0 for integers. A region's `bins(rows)` are below `BINS`, or -1 outside it. It is
`fractional` where its points are separate and not whole numbers, so that rounding may miss one.
"""

import math

import numpy as np

BINS = 24
_MOST_STATES = 8
_FEWEST_DRAWS = 64
# With fewer or wider cells, a gap in the range could pass unseen and yet be wide enough to unbalance the flows.
_FEWEST_CELLS = 128
_DRAWS_PER_CELL = 8
_TAIL = 0.01
_ULPS = 1000  # two values this close are taken for one that has been rounded in two ways


def tolerance(values: np.ndarray, rounding: np.ndarray | float) -> np.ndarray:
    return _ULPS * rounding * np.abs(values).max(axis=0)


class States:
    """The centre and the draws that recur most. They are in the state space whatever its shape."""

    def __init__(self, centre: np.ndarray, cloud: np.ndarray, rounding: np.ndarray) -> None:
        rows = np.ascontiguousarray(cloud).view(f"V{cloud.itemsize * cloud.shape[1]}").ravel()
        _, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_STATES]
        candidates = np.vstack([centre, cloud[firsts[commonest[counts[commonest] > 3]]]])
        self.tolerance = tolerance(np.vstack([candidates, np.ones_like(centre)]), rounding)
        self.states = candidates[:1]
        for state in candidates:
            if (np.abs(self.states - state) > 10 * self.tolerance).any(axis=1).all():
                self.states = np.vstack([self.states, state])
        self.fractional = [np.any(self.states % 1)]

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.choice(self.states, count)

    def bins(self, rows: np.ndarray) -> np.ndarray:
        bins = np.full((len(rows), 1), -1)
        for number, state in enumerate(self.states):
            bins[(np.abs(rows - state) <= self.tolerance).all(axis=1)] = number
        return bins


class Lattice:
    """The values that one discrete coordinate takes."""

    def __init__(self, values: np.ndarray, tolerance: float) -> None:
        self.values = values
        self.tolerance = tolerance

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.choice(self.values, count)

    def bins(self, values: np.ndarray) -> np.ndarray:
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, values)
        found = np.abs(values - self.values[nearest]) <= self.tolerance
        return np.where(found, nearest * BINS // len(self.values), -1)


class Interval:
    """The range of one continuous coordinate, less its tails and gaps. An end where draws pile up is a bin."""

    def __init__(self, values: np.ndarray) -> None:
        self.low, self.high = np.quantile(values, [_TAIL, 1 - _TAIL])
        self.piles = [(end, at) for end, at in ((self.low, 0), (self.high, -1)) if np.mean(values == end) > _TAIL]
        cells = len(values) // _DRAWS_PER_CELL
        shares = (values - self.low) / (self.high - self.low)
        occupied = np.pad(np.histogram(shares, cells, (0, 1))[0] > 0, 1, constant_values=True)
        # A gap reaches into the cells beside it.
        self.inner = occupied[:-2] & occupied[1:-1] & occupied[2:]

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        cells = generator.choice(np.flatnonzero(self.inner), count) + generator.random(count)
        return self.low + (self.high - self.low) * cells / len(self.inner)

    def bins(self, values: np.ndarray) -> np.ndarray:
        share = (values - self.low) / (self.high - self.low)
        inside = (share >= 0) & (share < 1)
        share = np.where(inside, share, 0)
        inside &= self.inner[(share * len(self.inner)).astype(int)]
        bins = np.where(inside, 1 + (share * (BINS - 2)).astype(int), -1)
        for end, at in self.piles:
            bins[values == end] = at % BINS
        return bins


class Box:
    """A product of ranges along some columns, or along the cloud's principal axes, through the centre.

    It lies in the state space if the draws are `independent` along those axes, since their support is then a product.
    """

    def __init__(self, centre: np.ndarray, cloud: np.ndarray, rounding: np.ndarray, *, rotated: bool) -> None:
        self.centre = centre
        self.tolerance = tolerance(cloud, rounding)
        self.moving = (np.abs(cloud - centre) > self.tolerance).any(axis=0)
        self.basis = None
        if rotated:
            offsets = (cloud - centre)[:, self.moving]
            variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(offsets.T)))
            self.basis = directions[:, variances > max(self.tolerance.max() ** 2, 1e-12 * variances.max(initial=0))]
        self.axes: list[Lattice | Interval | None] = []
        for values, column in zip(self.coordinates(cloud).T, np.flatnonzero(self.moving), strict=False):
            own = 0.0 if rotated else centre[column]
            self.axes.append(_axis(values, own, self.tolerance.max() if rotated else self.tolerance[column]))
        self.fractional = [isinstance(axis, Lattice) and np.any(axis.values % 1) for axis in self.axes]

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.moving] if self.basis is None else (rows - self.centre)[:, self.moving] @ self.basis

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self._rows(np.column_stack([axis.draw(generator, count) for axis in self.axes if axis]))

    def bins(self, rows: np.ndarray) -> np.ndarray:
        coordinates = self.coordinates(rows)
        bins = [axis.bins(values) for axis, values in zip(self.axes, coordinates.T, strict=True) if axis]
        in_span = (np.abs(rows - self._rows(coordinates)) <= self.tolerance).all(axis=1, keepdims=True)
        return np.where(in_span, np.column_stack(bins), -1)

    def independent(self, rows: np.ndarray) -> bool:
        """Whether no dependence shows among the coordinates of the rows that lie in the box's span."""
        coordinates = self.coordinates(rows)
        coordinates = coordinates[(np.abs(rows - self._rows(coordinates)) <= self.tolerance).all(axis=1)]
        count, size = coordinates.shape
        if count < max(_FEWEST_DRAWS, 2 * size * (self.basis is not None)):
            return False
        if self.basis is not None:  # which came from other draws, and leaves these slightly correlated
            coordinates = coordinates @ np.linalg.pinv(np.linalg.qr(coordinates - coordinates.mean(axis=0), "r"))
        ranks = np.array([np.searchsorted(np.sort(values), values) for values in coordinates.T]) / count
        features = np.array([ranks, (ranks - ranks.mean(axis=1, keepdims=True)) ** 2])
        features -= features.mean(axis=2, keepdims=True)
        features /= np.sqrt(np.maximum((features**2).sum(axis=2, keepdims=True), 1e-20))
        correlations = np.tensordot(features, features, (2, 2)) * (1 - np.eye(size))[:, None]
        # Chance exceeds this many standard errors about once in a thousand times, which only skips a test.
        limit = math.sqrt(2 * math.log(2000 * size**2) / count)
        # A sphere or a simplex ties many coordinates together weakly, which shows in the sum of their correlations.
        sums = correlations.sum(axis=(1, 3)).diagonal() / size
        return bool(np.abs(correlations).max() < limit and np.abs(sums).max() < math.sqrt(2) * limit)

    def _rows(self, coordinates: np.ndarray) -> np.ndarray:
        rows = np.tile(self.centre, (len(coordinates), 1))
        if self.basis is None:
            rows[:, self.moving] = coordinates
        else:
            rows[:, self.moving] += coordinates @ self.basis.T
        return rows


def _axis(values: np.ndarray, centre: float, tolerance: float) -> Lattice | Interval | None:
    """None if the draws are too few, or rounding hides which it is."""
    distinct, counts = np.unique(values, return_counts=True)
    if tolerance == 0 or (np.median(counts) > 3 and np.all(np.diff(distinct) > 10 * tolerance)):
        with_centre = distinct if np.abs(distinct - centre).min() <= tolerance else np.union1d(distinct, centre)
        return Lattice(with_centre, tolerance)
    values = values[values != centre]
    if (
        len(values) < _FEWEST_CELLS * _DRAWS_PER_CELL
        or np.ptp(np.quantile(values, [_TAIL, 1 - _TAIL])) <= 2 * tolerance
    ):
        return None
    interval = Interval(values)
    return interval if interval.inner.any() else None
