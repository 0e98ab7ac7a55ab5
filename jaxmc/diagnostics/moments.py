"""Means and variances for runs that keep no draws: state in, state out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core.errors import JaxmcError
from jaxmc.diagnostics.blocks import as_draws


class RunningMoments(NamedTuple):
    """Each chain's mean and variance so far, merged by a rule that is stable under rounding.

    Start with `RunningMoments.of(chunk)` and continue with `state = state.update(chunk)`.

    Attributes:
        num_draws: of each chain, as one number for all.
        mean: of each chain, as (chain, ...).
        squared_deviations: from that mean, summed over the draws, as (chain, ...).

    Example:
        >>> from jaxmc.diagnostics import RunningMoments
        >>> moments = RunningMoments.of([[1.0, 2.0]]).update([[6.0]])
        >>> print(moments.mean, moments.variance)
        [3.] [7.]

    References:
        Chan, Golub and LeVeque (1979), Updating formulae and a pairwise algorithm for computing sample variances.
    """

    num_draws: np.ndarray
    mean: np.ndarray
    squared_deviations: np.ndarray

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
        """New moments that also count these further (chain, draw, ...) `draws` of the same chains."""
        return self.merge(self.of(draws))

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """New moments of these draws and `other`'s together, chain by chain."""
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
        """Classic R-hat, as an array of the shape of one draw. It needs two chains or more."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sqrt(1 - 1 / self.num_draws + self._between_chains() / self.variance.mean(axis=0))

    def mcse(self) -> np.ndarray:
        """The standard error of the pooled mean, of the shape of one draw, from the scatter of the chains' means."""
        return np.sqrt(self._between_chains() / len(self.mean))

    def _between_chains(self) -> np.ndarray:
        if len(self.mean) < 2:
            raise JaxmcError("Expected moments of at least 2 chains, got 1. Run more chains, and do not pool them.")
        return (self.mean - self.mean[0]).var(axis=0, ddof=1)
