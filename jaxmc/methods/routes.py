"""Scouts for `splitting`, which find routes to the event that are too unlikely at first for any particle to take.

The first draws are stretched about their mean until some lie in the event, and then settle within it. At each level,
copies of them settle above that level. Where many end up and few particles are, the jumps get a component. Scouts
shape only the proposals, so they cannot bias the estimate.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxmc.adaptation import clusters
from jaxmc.adaptation.peaks import BATCH
from jaxmc.adaptation.sparse_modes import Populous, settled
from jaxmc.core.errors import Problem
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.methods.population import Population

EVALUATIONS = 2**19
_STRETCHES, _STRETCHED = (1.5, 2, 3, 4.5, 7), 8192
_STEPS_IN_THE_EVENT, _STEPS_AT_A_LEVEL = 400, 32
_POINTS = 4096
_FEWEST_SCOUTS = 8  # on a route
_WORTH_A_JUMP, _WORTH_A_PROBLEM = 1e-4, 0.15  # a route's mass against that of the populous modes


class Scouts:
    """Of a population, which has a `flat` density."""

    def __init__(self, population: Population, flat: FlatDensity, threshold: float) -> None:
        self.flat, self.threshold, self.seed, self.at_level = flat, threshold, population.seed, population.at_level
        first = flat.vectors(population.first_draws)
        self.first = first[np.isfinite(first).all(axis=1)]
        self.normal = clusters.normal(self.first)

    def groups(self, level: float, populous: Populous) -> list[np.ndarray]:
        """Points that stand for the scouts above `level`, on each route that the particles have hardly taken."""
        return [group for group, ratio in self._routes(level, populous) if ratio > _WORTH_A_JUMP]

    def problems(self, x: np.ndarray) -> Iterator[Problem]:
        """Of the final particles."""
        x = x[np.isfinite(x).all(axis=1)]
        if not len(x):
            return
        populous = Populous.of(x, clusters.labelled(x, None, clusters.MOST_MODES, self._generator(0)))
        if populous and (ratio := sum(ratio for _, ratio in self._routes(self.threshold, populous))) > _WORTH_A_PROBLEM:
            yield Problem(
                "missed_mode",
                f"A wider search found a part of the event that has few or no particles, and very roughly {ratio:.1g} "
                "times the probability of the rest, so the estimate is too low. Use a score that rises evenly along "
                "every route, or estimate each part of the event by itself.",
            )

    def _routes(self, level: float, populous: Populous) -> Iterator[tuple[np.ndarray, float]]:
        if self.normal is None or self._in_the_event is None:
            return
        generator, above = self._generator(int(np.float64(level).view(np.uint64))), self.at_level(level)
        scouts = settled(self._in_the_event, self.normal, above, _STEPS_AT_A_LEVEL, generator)
        if len(scouts := scouts[populous.outside(scouts)]) < _FEWEST_SCOUTS:
            return
        routes = clusters.labelled(scouts, None, clusters.MOST_MODES // 2, generator)
        for route in np.flatnonzero(np.bincount(routes) >= _FEWEST_SCOUTS):
            mean, factor = self._shape(scouts[routes == route])
            log_ratio = populous.log_mass_ratio(above, scouts[routes == route], factor)
            yield mean + generator.standard_normal((_POINTS, mean.size)) @ factor.T, float(np.exp(min(log_ratio, 100)))

    def _shape(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mean and a factor of the covariance, which has the first draws' shape but in directions where it differs
        by more than chance (Marchenko and Pastur, 1967)."""
        assert self.normal is not None
        factor, mean = self.normal.factors[0], group.mean(axis=0)
        white = np.linalg.solve(factor, (group - mean).T)
        variances, directions = np.linalg.eigh(white @ white.T / len(group))
        noise = 1.2 * (mean.size / len(group)) ** 0.5
        usual = (variances < (1 + noise) ** 2) & ((variances > (1 - noise) ** 2) | (noise > 1))
        variances = np.where(usual, variances[usual].sum() / max(usual.sum(), 1), variances)
        return mean, factor @ directions * np.sqrt(np.maximum(variances, 1e-12))

    @functools.cached_property
    def _in_the_event(self) -> np.ndarray | None:
        if self.normal is None:
            return None
        generator, centre, found = self._generator(1), self.normal.means[0], np.zeros((0, self.flat.size))
        above = self.at_level(self.threshold)
        for stretch in _STRETCHES:
            x = centre + stretch * (generator.permutation(self.first)[:_STRETCHED] - centre)
            if len(found := np.concatenate([found, x[above(x) > -np.inf]])) >= BATCH:
                break
        if not len(found):
            return None
        found = generator.permutation(found)[np.arange(BATCH) % len(found)]
        return settled(found, self.normal, above, _STEPS_IN_THE_EVENT, generator)

    def _generator(self, number: int) -> np.random.Generator:
        """One for each use, so that a run that is resumed gets the same."""
        return np.random.default_rng([*self.seed, number])
