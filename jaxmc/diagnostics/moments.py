"""Means and variances for runs that keep no draws: state in, state out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core.errors import JaxmcError
from jaxmc.diagnostics.blocks import as_draws


class RunningMoments(NamedTuple):
    """Each chain's moments so far, merged by the stable rule of Chan, Golub and LeVeque (1979).

    Start with `RunningMoments.of(chunk)` and continue with `state = state.update(chunk)`.
    """

    num_draws: np.ndarray  # per chain, one number for all
    mean: np.ndarray  # (chain, ...)
    squared_deviations: np.ndarray  # (chain, ...), summed over draws

    @classmethod
    def of(cls, draws: ArrayLike) -> "RunningMoments":
        """The moments of (chain, draw, ...) draws. For a single step, pass `position[:, None]`."""
        array = as_draws(draws)
        deviations = array.astype(np.float64)
        deviations -= array[:, :1]
        offset = deviations.mean(axis=1)
        deviations -= offset[:, None]
        return cls(np.asarray(array.shape[1]), array[:, 0] + offset, np.square(deviations, out=deviations).sum(axis=1))

    def update(self, draws: ArrayLike) -> "RunningMoments":
        """The state after further (chain, draw, ...) draws of the same chains."""
        return self.merge(self.of(draws))

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """The moments of both states' draws together, chain by chain."""
        if other.mean.shape != self.mean.shape:
            raise JaxmcError(
                f"Expected moments of shape {self.mean.shape}, as (chain, ...), got {other.mean.shape}. "
                "To merge different sets of chains, call pooled() on each first."
            )
        total = self.num_draws + other.num_draws
        shift, weight = other.mean - self.mean, other.num_draws / total
        squares = self.squared_deviations + other.squared_deviations + shift**2 * weight * self.num_draws
        return RunningMoments(np.asarray(total), self.mean + shift * weight, squares)

    def pooled(self) -> "RunningMoments":
        """The moments of all chains' draws together, as one chain."""
        mean = self.mean.mean(axis=0, keepdims=True)
        squares = (self.squared_deviations + self.num_draws * (self.mean - mean) ** 2).sum(axis=0, keepdims=True)
        return RunningMoments(np.asarray(self.num_draws * len(self.mean)), mean, squares)

    @property
    def variance(self) -> np.ndarray:
        """Each chain's sample variance: NaN after a single draw."""
        with np.errstate(invalid="ignore"):
            return self.squared_deviations / (self.num_draws - 1)

    def rhat(self) -> np.ndarray:
        """Classic R-hat."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sqrt(1 - 1 / self.num_draws + self._between_chains() / self.variance.mean(axis=0))

    def mcse(self) -> np.ndarray:
        """The standard error of the pooled mean, from the scatter of independent chains' means."""
        return np.sqrt(self._between_chains() / len(self.mean))

    def _between_chains(self) -> np.ndarray:
        if len(self.mean) < 2:
            raise JaxmcError("Expected moments of at least 2 chains, got 1. Run more chains, and do not pool them.")
        return (self.mean - self.mean[0]).var(axis=0, ddof=1)
