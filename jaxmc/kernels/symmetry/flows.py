"""The test of symmetry.

Draw x uniformly from a region of the state space, and propose y. If q(y | x) = q(x | y), then a pair that stays in the
region is as likely to be (y, x) as (x, y). So for any s with s(x, y) = −s(y, x), the terms of Σ s have independent,
fair signs, and by Hoeffding's inequality |Σ s| > t √(Σ s²) with probability under 2 exp(−t² / 2).

The regions lie around the start, and at the walls that a free walk of the proposal runs into.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.density import Density
from jaxmc.core.trees import Numbers, Position, PyTree, as_rows, is_float, leaf_names, scalar_names, spans, taken
from jaxmc.core.xla import jaxprs, options
from jaxmc.core.xla.compilation import Executable, cache_for, compile_in_background
from jaxmc.core.xla.work import work
from jaxmc.kernels.symmetry.regions import BINS, Box, Lattice, States, tolerance

# Under 10⁸ statistics are tried, so chance takes one past this less than once in 10⁹ times.
_LIMIT = 9.0
_SUSPICIOUS = 4.0  # times √rounds: a statistic that is on its way to the limit earns another round of draws
_LARGEST_BATCH = 4096
_SMALLEST_BATCH = 64
_SLOW_PRIMITIVES = {"while", "sort", "random_gamma"}  # they take far longer than `work` says
_SLOW_FACTOR = 4
_BATCH_SCALARS = 2**16
_BATCH_WORK = 2**22
_WALK_STEPS = 32
_CLOUD_BATCHES = 4
_TEST_BATCHES = 16
_MOST_WALLS = 3
_MOST_PATTERNS = 6
_UNVISITED = 25.0  # a wall where the log-density is this far below the start's does no harm
_EXACT = 2.0**53


class Flows:
    """Of `propose(key, x)`, near `start`. Moves to or from a density of zero do not count, since none is ever made."""

    def __init__(self, propose: Callable[[Array, Position], Position], density: Density, start: Position) -> None:
        self.start = jax.tree.map(np.asarray, jax.device_put(start))
        self.leaves, self.structure = jax.tree.flatten(self.start)
        self.size = sum(leaf.size for leaf in self.leaves)
        self.propose = propose
        self.density = density
        program = jax.make_jaxpr(propose)(jax.random.key(0), self.start)
        affordable = min(_BATCH_SCALARS // max(self.size, 1), int(_BATCH_WORK / max(work(program), 1)))
        self.batch = min(affordable, _LARGEST_BATCH)
        if any(equation.primitive.name in _SLOW_PRIMITIVES for equation in jaxprs.equations(program)):
            self.batch = min(self.batch, max(self.batch // _SLOW_FACTOR, _SMALLEST_BATCH))
        self.cache = cache_for(program, Flows, *(leaf.tobytes() for leaf in self.leaves))
        epsilons = [jax.numpy.finfo(leaf.dtype).eps if is_float(leaf) else 0 for leaf in self.leaves]
        self.rounding = np.repeat(np.array(epsilons, float), [leaf.size for leaf in self.leaves])
        self.generator = np.random.default_rng(0)
        self.batches = itertools.count()
        self.asked_density = False

    def asymmetry(self) -> str | None:
        """Where moves one way outnumber those back. None if no such place is found, or the test would cost too much."""
        if self.cache or self.batch < _SMALLEST_BATCH or any(map(np.iscomplexobj, self.leaves)):
            return None
        with np.errstate(all="ignore"):
            walk = self._free_walk()
            # The start need not be in the state space, as zeros for spins are not. Such a value is never returned to.
            left = walk != walk[0]
            self.transient = np.where((left[:-1] & ~left[1:]).any(axis=(0, 1)), np.nan, walk[0, 0])
            for centre, wall in _centres(walk):
                for region, apart in self._regions(centre):
                    if self._is_lopsided(region, apart) and self._is_visited(centre, wall):
                        return self._described(centre)
        if not self.asked_density:
            self.cache["passes under any density"] = True
        return None

    def _free_walk(self) -> np.ndarray:
        """(step, walker, column), with every proposal accepted."""
        walk = [np.tile(as_rows(taken(self.start, None)), (self.batch, 1))]
        for _ in range(_WALK_STEPS):
            moved = self._proposed(walk[-1])
            walk.append(np.where(self._usable(moved)[:, None], moved, walk[-1]))
        return np.array(walk)

    def _regions(self, centre: np.ndarray) -> Iterator[tuple[States | Box, bool]]:
        """Each with whether its coordinates move apart from each other, and can be tested one by one."""
        cloud = self._cloud(centre, _CLOUD_BATCHES)
        if len(cloud) < self.batch:
            return
        moved = np.abs(cloud - centre) > tolerance(cloud, self.rounding)
        if not moved.any():
            return
        one_way = centre == self.transient
        states = States(centre, cloud[~(moved & one_way).any(axis=1)], self.rounding)
        if len(states.states) > 1:
            yield states, False
        for part in _by_pattern(cloud, centre):
            integers = (part != centre)[:, self.rounding == 0].any()
            if integers and part is not cloud:
                continue  # `States` has those
            for rotated in (False,) if integers else (False, True):
                box = Box(centre, part, self.rounding, rotated=rotated)
                if not box.axes or None in box.axes or not box.independent(part):
                    continue
                apart = len(box.axes) > 1 and not rotated and self._moves_apart(box)
                # A lattice includes the centre's value, and nothing shows that it combines with the others' draws.
                lattice = any(isinstance(axis, Lattice) for axis in box.axes)
                if lattice and (rotated or one_way[box.moving].any() or not (apart or len(box.axes) == 1)):
                    break
                yield box, apart
                if part is cloud:
                    return
                break

    def _is_lopsided(self, region: States | Box, apart: bool) -> bool:
        batches: list[tuple[np.ndarray, np.ndarray]] = []
        counts: Numbers = 0
        while True:
            origins = [self._rounded(region.draw(self.generator, self.batch)) for _ in range(_TEST_BATCHES)]
            targets = [self._proposed(rows) for rows in origins]
            batches += zip(origins, targets, strict=True)
            counts += _counts(region, np.vstack(origins), np.vstack(targets), apart)
            imbalance = _imbalance(counts)
            if imbalance > _LIMIT:
                return self._lies_in_the_space(region, 2 * len(batches)) and self._matters(region, batches, apart)
            if imbalance < _SUSPICIOUS * math.sqrt(len(batches) / _TEST_BATCHES):
                return False

    def _lies_in_the_space(self, region: States | Box, batches: int) -> bool:
        """A slight constraint among the coordinates looks like an imbalance, so look for one with yet more draws."""
        if isinstance(region, States):
            return True
        cloud = self._cloud(region.centre, batches)
        return region.independent(cloud) or region.independent(cloud[(cloud != region.centre).any(axis=1)])

    def _matters(self, region: States | Box, batches: list[tuple[np.ndarray, np.ndarray]], apart: bool) -> bool:
        """Whether the imbalance remains where the density is positive. That may be expensive, so stop when it does."""
        counts: Numbers = 0
        for origins, targets in batches:
            possible = (self._logdensities(origins) > -np.inf) & (self._logdensities(targets) > -np.inf)
            counts += _counts(region, origins[possible], targets[possible], apart)
            if _imbalance(counts) > _LIMIT:
                return True
        return False

    def _moves_apart(self, box: Box) -> bool:
        """Whether, on the same random numbers, each coordinate's move is the same wherever the others are."""
        rows = box.draw(self.generator, self.batch)
        kept = self.generator.random(rows.shape) < 0.5
        number = next(self.batches)
        first, second = (self._proposed(each, number) for each in (rows, np.where(kept, rows, rows[::-1])))
        return np.array_equal(first[kept], second[kept])

    def _is_visited(self, centre: np.ndarray, wall: int | None) -> bool:
        if wall is None:
            return True
        rows = np.tile(as_rows(taken(self.start, None)), (self.batch, 1))
        rows[1:, wall] = centre[wall]
        at_start, at_wall = self._logdensities(rows)[:2]
        return at_wall > at_start - _UNVISITED

    def _cloud(self, centre: np.ndarray, batches: int) -> np.ndarray:
        cloud = np.vstack([self._proposed(np.tile(centre, (self.batch, 1))) for _ in range(batches)])
        return cloud[self._usable(cloud)]

    def _usable(self, rows: np.ndarray) -> np.ndarray:
        """Finite, and if integers, then small enough for the table to hold."""
        return (np.abs(rows) < np.where(self.rounding > 0, 1e100, _EXACT)).all(axis=1)

    def _proposed(self, rows: np.ndarray, number: int | None = None) -> np.ndarray:
        number = next(self.batches) if number is None else number
        return as_rows(self._compiled_proposal(np.uint32(number), self._positions(rows)))

    def _logdensities(self, rows: np.ndarray) -> np.ndarray:
        self.asked_density = True
        return np.asarray(self._compiled_density(np.uint32(0), self._positions(rows)))

    @functools.cached_property
    def _compiled_proposal(self) -> Executable:
        return self._compiled(self.propose)

    @functools.cached_property
    def _compiled_density(self) -> Executable:
        return self._compiled(lambda key, position: self.density(position))

    def _compiled(self, function: Callable[[Array, Position], PyTree]) -> Executable:
        def batched(number: Array, positions: Position) -> PyTree:
            keys = jax.vmap(random.key_from_words, (None, 0))(number, lax.iota(np.uint32, self.batch))
            try:
                return jax.vmap(function)(keys, positions)
            except NotImplementedError:  # no batching rule
                return lax.map(lambda pair: function(*pair), (keys, positions))

        example = self._positions(np.zeros((self.batch, self.size)))
        return compile_in_background(batched, np.uint32(0), example, options=options.RUN_ONCE).result()

    def _positions(self, rows: np.ndarray) -> Position:
        pairs = zip(spans([leaf.shape for leaf in self.leaves]), self.leaves, strict=True)
        leaves = [rows[:, span].reshape(len(rows), *leaf.shape).astype(leaf.dtype) for span, leaf in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    def _rounded(self, rows: np.ndarray) -> np.ndarray:
        return as_rows(self._positions(rows))

    def _described(self, centre: np.ndarray) -> str:
        pairs = zip(leaf_names(self.start), self.leaves, strict=True)
        names = [name for leaf_name, leaf in pairs for name in scalar_names(leaf_name, leaf.shape)]
        values = [f"{name} = {value:.3g}" for name, value in zip(names[:4], centre, strict=False)]
        return ", ".join(values + ["..."] * (self.size > 4))


def _centres(walk: np.ndarray) -> Iterator[tuple[np.ndarray, int | None]]:
    """A point one usual step from the start; then points just short of a wall, each with the wall's column."""
    distances = np.abs(walk[1] - walk[0]).max(axis=1)
    moved = np.flatnonzero(distances)
    if not moved.size:
        return
    yield walk[1, moved[np.argsort(distances[moved])[moved.size // 2]]], None
    lowest, highest = walk.min(axis=1), walk.max(axis=1)
    close = 0.02 * (highest.max(axis=0) - lowest.min(axis=0))
    walls = []
    for sign, extremes in ((-1, -lowest), (1, highest)):
        # A free walk keeps setting new records, but at a wall it comes to the same one step after step.
        at_record = extremes >= extremes.max(axis=0) - close
        for column in np.flatnonzero(~at_record[0] & (at_record.sum(axis=0) >= _WALK_STEPS // 4)):
            walls.append((at_record[:, column].argmax(), column, sign))
    for step, column, sign in sorted(walls)[:_MOST_WALLS]:
        points = walk[1 : step + 1].reshape(-1, walk.shape[2])
        heights = sign * points[:, column]
        yield points[np.where(heights < heights.max(), heights, -np.inf).argmax()], int(column)


def _by_pattern(cloud: np.ndarray, centre: np.ndarray) -> Iterator[np.ndarray]:
    """The whole cloud; then, for a proposal that picks what to move, the draws of its commonest picks."""
    yield cloud
    moved = cloud != centre
    packed = np.ascontiguousarray(np.packbits(moved, axis=1))
    _, patterns, counts = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True)
    for pattern in np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]:
        chosen = patterns == pattern
        if _SMALLEST_BATCH <= counts[pattern] < len(cloud) and moved[chosen].any():
            yield cloud[chosen]


def _counts(region: States | Box, origins: np.ndarray, targets: np.ndarray, apart: bool) -> np.ndarray:
    """The moves within the region, as (coordinate, pair of bins)."""
    before = region.bins(origins)
    after = region.bins(targets)
    inside = (before >= 0) & (after >= 0)
    if not apart:
        inside &= inside.all(axis=1, keepdims=True)
    cells = (np.arange(before.shape[1]) * BINS + before) * BINS + after
    counts = np.bincount(cells[inside], minlength=before.shape[1] * BINS**2).reshape(-1, BINS, BINS)
    # On a clock, the way back to 0 may end at 2π instead.
    missed = np.array(region.fractional)[:, None, None] & (counts.swapaxes(1, 2) == 0)
    return np.where(missed, 0, counts).reshape(-1, BINS**2)


def _imbalance(counts: np.ndarray) -> float:
    """The largest |Σ s| / √(Σ s²)."""
    return (np.abs(counts @ _scores()) / np.sqrt(counts @ _scores() ** 2 + 1e-9)).max()


@functools.cache
def _scores() -> np.ndarray:
    """(pair of bins, statistic): the flow between two bins, into one, over each distance, upwards, and in waves."""
    one = np.eye(BINS)
    waves = np.cos(np.pi * np.outer(range(4), np.arange(BINS) + 0.5) / BINS)
    forward = [np.outer(a, b) for basis in (one, waves) for a, b in itertools.combinations(basis, 2)]
    forward += [np.outer(np.ones(BINS), each) for each in one]
    forward += [np.eye(BINS, k=distance) for distance in range(1, BINS)]
    forward += [np.tri(BINS), np.outer(np.ones(BINS), range(BINS))]
    return np.array([(each - each.T).ravel() for each in forward]).T
