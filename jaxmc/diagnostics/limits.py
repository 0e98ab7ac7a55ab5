"""How far healthy chains can stray by chance, given how many and how long they are and how many scalars are judged."""

from statistics import NormalDist

import numpy as np

from jaxmc.diagnostics.agreement import Grouping

_FALSE_ALARM_RATE = 1e-3  # of each check, over all the scalars of a run
_RHAT_FLOOR = 1.01
MANY_SCALARS = 250
"""Beyond these, the worst R-hat is high by chance, and no longer decides alone when a run ends."""


class Limits:
    def __init__(self, chains: int, length: int, scalars: int) -> None:
        self.chains, self.length, self.half, self.scalars = chains, length, length // 2, scalars
        chance = _FALSE_ALARM_RATE / (2 * max(scalars, 1))  # each scalar is judged on location and on spread
        self.scalar_sigmas = -NormalDist().inv_cdf(chance)
        # Autocorrelation raises the R-hat of healthy chains. Only this much is allowed for, or slow ones would pass.
        self.longest_time = min(10.0, max(3.0, chains * length / 800), max(5.0, self.half / 4))
        # One stay in a tail can fill much of a short chain, so its mean has heavier tails than a normal.
        self.chain_sigmas = -NormalDist().inv_cdf(chance / (2 * chains)) * (1 + (self.longest_time / length) ** 0.5)

    def excused_time(self, within_time: np.ndarray) -> np.ndarray:
        """Chains long enough to measure their own autocorrelation time are held to it, with a margin for its error."""
        if self.half < 100:
            return np.full_like(within_time, self.longest_time)
        return np.fmin(1.25 * np.maximum(within_time, 1.0), self.longest_time)

    def split_rhat(self, time: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
        """Under stationarity R-hat^2 is about 1 + (time * chi-square / freedom - 1) / half."""
        share = variance_of_mean(time, self.half)
        noise = self._variance_ratio(2 * self.chains, kurtosis * share)
        return np.maximum(np.sqrt((1 - 1 / self.half) * (1 + noise * share / (1 - share))), _RHAT_FLOOR)

    def least_shift(self) -> float:
        """In sd: the chance shift between the halves of a run that is allowed, however well its chains mix."""
        return (self.scalar_sigmas + 0.5) * float(
            2 * variance_of_mean(self.longest_time, self.half) / self.chains
        ) ** 0.5

    def nested_rhat(self, grouping: Grouping, kurtosis: np.ndarray) -> np.ndarray:
        """A group that has forgotten its start has the mean of that many independent chains."""
        shares = variance_of_mean(self.longest_time, self.length) / grouping.sizes
        unequal_sizes = 3 * shares.var() / shares.mean() ** 2
        noise = self._variance_ratio(grouping.count, kurtosis * shares.mean() + unequal_sizes)
        return np.maximum(np.sqrt(1 + noise * shares.mean()), _RHAT_FLOOR)

    def _variance_ratio(self, count: int, kurtosis: np.ndarray) -> np.ndarray:
        """The upper limit of a sample variance over its expectation, by Wilson and Hilferty's cube root."""
        variance = (2 / (count - 1) + kurtosis / count) / 9
        variance = np.minimum(variance, 2 / 9)
        return (1 - variance + self.scalar_sigmas * np.sqrt(variance)) ** 3


def variance_of_mean(time: np.ndarray | float, length: int) -> np.ndarray:
    """Of `length` draws from a unit-variance AR(1) chain with this autocorrelation time."""
    rho = np.asarray((time - 1) / (time + 1))
    return (time - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)) / length
