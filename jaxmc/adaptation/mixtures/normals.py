"""A normal distribution and a mixture of them, in NumPy. Points are rows."""

import math
from typing import NamedTuple

import numpy as np

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Normal(NamedTuple):
    mean: np.ndarray
    factor: np.ndarray
    """Any square root of the covariance."""

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (x - self.mean).T).T

    def unwhiten(self, white: np.ndarray) -> np.ndarray:
        return self.mean + white @ self.factor.T

    def draws(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.unwhiten(generator.standard_normal((count, self.mean.size)))

    def log_normaliser(self) -> float:
        return np.linalg.slogdet(self.factor)[1] + self.mean.size * _LOG_ROOT_TWO_PI

    def entropy(self) -> float:
        return self.log_normaliser() + self.mean.size / 2

    def log_weights(self, values: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Importance weights, for a log-density that has these `values` at the points that `white` stands for."""
        return values + np.vecdot(white, white) / 2 + self.log_normaliser()

    def as_mixture(self) -> "Normals":
        return Normals(np.ones(1), self.mean[None], self.factor[None])


class Normals(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    """Lower Cholesky factors of the covariances."""

    def components(self) -> list[Normal]:
        return list(map(Normal, self.means, self.factors))

    def draws(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """In the order of their components."""
        counts = generator.multinomial(count, self.weights)
        return np.concatenate([each.draws(generator, n) for each, n in zip(self.components(), counts, strict=True)])

    def log_volumes(self) -> np.ndarray:
        """Half the log-determinant of each covariance."""
        return np.log(np.linalg.diagonal(self.factors)).sum(axis=1)

    def distances(self, x: np.ndarray) -> np.ndarray:
        """Mahalanobis's, squared, as (component, point)."""
        white = (x - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        return np.vecdot(white, white)

    def labels(self, x: np.ndarray) -> np.ndarray:
        """The component that is likeliest to have given each point."""
        return self._log_terms(x).argmax(axis=0)

    def logdensity(self, x: np.ndarray) -> np.ndarray:
        terms = self._log_terms(x)
        peak = terms.max(axis=0)
        return peak + np.log(np.exp(terms - peak).sum(axis=0)) - x.shape[1] * _LOG_ROOT_TWO_PI

    def memberships(self, x: np.ndarray) -> np.ndarray:
        terms = self._log_terms(x)
        shares = np.exp(terms - terms.max(axis=0))
        return shares / shares.sum(axis=0)

    def _log_terms(self, x: np.ndarray) -> np.ndarray:
        return (np.log(self.weights) - self.log_volumes())[:, None] - 0.5 * self.distances(x)
