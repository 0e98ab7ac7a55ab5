"""A search for modes that a population could lose before they stand apart: some of its first draws climb alone."""

import functools

import numpy as np

from jaxmc.adaptation.mixtures.mass import RowDensity
from jaxmc.core.trees import Position, finite_rows, taken
from jaxmc.driver.flat_density import FlatDensity

_PARTICLES_A_CLIMBER = 16
_CLIMBING_STEPS = 128
_STEP_GROWTH = 1.5


class Summits:
    """They depend on the seed alone, so no checkpoint holds them. The climb is made when they are first needed."""

    def __init__(self, flat: FlatDensity, first_draws: Position, seed: np.ndarray) -> None:
        self._flat = flat
        self._climbers = taken(first_draws, slice(None, None, _PARTICLES_A_CLIMBER))
        self._generator = np.random.default_rng([*seed, _PARTICLES_A_CLIMBER])

    def above(self, score: float) -> np.ndarray | None:
        """As rows. A lower one is only a climb that was cut short."""
        if self._climbed is None:
            return None
        x, scores = self._climbed
        return x[scores > score]

    @functools.cached_property
    def _climbed(self) -> tuple[np.ndarray, np.ndarray] | None:
        x = self._flat.vectors(self._climbers)
        x = finite_rows(x)
        if not len(x):
            return None
        x = climb(x, self._flat.plus_score, self._generator)
        return x, self._flat.with_scores(x)[1]


def climb(starts: np.ndarray, logdensity: RowDensity, generator: np.random.Generator) -> np.ndarray:
    """The rows after a random climb each, in steps that are sized for one in five to gain (Rechenberg, 1973)."""
    # Longer steps would lead from a small basin into a large one.
    longest = np.subtract(*np.quantile(starts, [0.75, 0.25], axis=0)) / (2 * starts.shape[1] ** 0.5)
    shares = np.ones((len(starts), 1))
    x = starts
    values = logdensity(x)
    for _ in range(_CLIMBING_STEPS):
        proposed = x + shares * longest * generator.standard_normal(x.shape)
        reached = logdensity(proposed)
        gains = reached > values
        x = np.where(gains[:, None], proposed, x)
        values = np.where(gains, reached, values)
        shares = np.minimum(shares * _STEP_GROWTH ** np.where(gains, 1, -1 / 4)[:, None], 1)
    return x
