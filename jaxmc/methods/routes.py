"""Scouts for `splitting`, which find routes to the event that are too unlikely at first for any particle to take.

The first draws are stretched about their mean until some lie in the event, and then settle within it. At each level,
copies of them settle above that level. Where many end up and few particles are, the jumps get a component. Scouts
shape only the proposals, so they cannot bias the estimate.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures import clusters
from jaxmc.adaptation.mixtures.mass import BATCH
from jaxmc.adaptation.mixtures.shrinkage import denoised
from jaxmc.adaptation.mixtures.sparse_modes import Populous, settled
from jaxmc.core.errors import Problem
from jaxmc.core.trees import finite_rows
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.methods.population import Population

EVALUATIONS = 2**19
_STRETCHES = (1.5, 2, 3, 4.5, 7)
_STRETCHED = 8192
_STEPS_IN_THE_EVENT = 400
_STEPS_AT_A_LEVEL = 32
_POINTS = 4096
_FEWEST_SCOUTS = 8  # on a route
_WORTH_A_JUMP = 1e-4  # a route's mass against that of the populous modes
_WORTH_A_PROBLEM = 0.15


class Scouts:
    """Of a population, which has a `flat` density."""

    def __init__(self, population: Population, flat: FlatDensity, threshold: float) -> None:
        self.flat = flat
        self.threshold = threshold
        self.seed = population.seed
        self.at_level = population.at_level
        first = flat.vectors(population.first_draws)
        self.first = finite_rows(first)
        self.normal = clusters.normal(self.first)

    def groups(self, level: float, populous: Populous) -> list[np.ndarray]:
        """Points that stand for the scouts above `level`, on each route that the particles have hardly taken."""
        return [group for group, ratio in self._routes(level, populous) if ratio > _WORTH_A_JUMP]

    def problems(self, x: np.ndarray) -> Iterator[Problem]:
        """Of the final particles."""
        x = finite_rows(x)
        if not len(x):
            return
        populous = Populous.of(x, clusters.labelled(x, None, limits.MOST_MODES, self._generator(0)))
        if populous is None:
            return
        ratio = sum(ratio for _, ratio in self._routes(self.threshold, populous))
        if ratio > _WORTH_A_PROBLEM:
            yield Problem(
                "missed_mode",
                f"A wider search found a part of the event that has few or no particles, and very roughly {ratio:.1g} "
                "times the probability of the rest, so the estimate is too low. Use a score that rises evenly along "
                "every route, or estimate each part of the event by itself.",
            )

    def _routes(self, level: float, populous: Populous) -> Iterator[tuple[np.ndarray, float]]:
        if self.normal is None or self._in_the_event is None:
            return
        generator = self._generator(int(np.float64(level).view(np.uint64)))
        above = self.at_level(level)
        scouts = settled(self._in_the_event, self.normal, above, _STEPS_AT_A_LEVEL, generator)
        scouts = scouts[populous.outside(scouts)]
        if len(scouts) < _FEWEST_SCOUTS:
            return
        routes = clusters.labelled(scouts, None, limits.MOST_MODES // 2, generator)
        for route in np.flatnonzero(np.bincount(routes) >= _FEWEST_SCOUTS):
            group = scouts[routes == route]
            normal = denoised(group, self.normal.factor)
            log_ratio = populous.log_mass_ratio(above, group, normal)
            yield normal.draws(generator, _POINTS), float(np.exp(min(log_ratio, 100)))

    @functools.cached_property
    def _in_the_event(self) -> np.ndarray | None:
        if self.normal is None:
            return None
        generator = self._generator(1)
        centre = self.normal.mean
        found = np.zeros((0, self.flat.size))
        above = self.at_level(self.threshold)
        for stretch in _STRETCHES:
            x = centre + stretch * (generator.permutation(self.first)[:_STRETCHED] - centre)
            found = np.concatenate([found, x[above(x) > -np.inf]])
            if len(found) >= BATCH:
                break
        if not len(found):
            return None
        found = generator.permutation(found)[np.arange(BATCH) % len(found)]
        return settled(found, self.normal, above, _STEPS_IN_THE_EVENT, generator)

    def _generator(self, number: int) -> np.random.Generator:
        """One for each use, so that a run that is resumed gets the same."""
        return np.random.default_rng([*self.seed, number])
