"""Variance between and within chains, and the R-hat and autocorrelation time that follow from them."""

import functools

import numpy as np

from jaxmc.core.trees import Numbers
from jaxmc.diagnostics.blocks import rows
from jaxmc.diagnostics.on_device import Reduction, module_of

_LAG_STAGES = (6, 16, 40, 128)  # beyond these, one FFT is cheaper than a dot product a lag


class Variances(Reduction):
    """A block of order-one values, taken apart into chain means and deviations from them."""

    sent = ("means", "lag_zero", "within", "variance", "moving", "autocovariance")
    deviations: Numbers = None

    def __init__(self, block: Numbers, *, roughly: bool = False) -> None:
        """`roughly` spares a pass, and may leave a constant chain the variance of its rounding."""
        xp = module_of(block)
        _, self.length, self.count = block.shape
        self.size = self.length * self.count
        # Measured from its first draw, a constant chain has a variance of exactly zero.
        moved = block if roughly else block - block[:, :1]
        offsets = xp.ones(self.length, block.dtype) @ moved / self.length
        self.deviations = moved - offsets[:, None]
        self.means = offsets.astype(np.float64) + (0 if roughly else block[:, 0])
        self.lag_zero = xp.vecdot(rows(self.deviations), rows(self.deviations)).astype(np.float64) / self.size
        self.within = self.lag_zero * self.length / (self.length - 1)
        between = self.means.var(axis=1, ddof=1) if self.count > 1 else 0.0
        self.variance = self.lag_zero + between

    @functools.cached_property
    def moving(self) -> Numbers:
        """(scalar, chain)."""
        return self.deviations.any(axis=1)

    @functools.cached_property
    def autocovariance(self) -> Numbers:
        """At every lag at once, as suits a device. The shortest chains' sums reach two lags beyond their end."""
        return module_of(self.deviations).pad(mean_autocovariance(self.deviations), ((0, 0), (0, 2)))

    def rhat(self) -> np.ndarray:
        return np.sqrt(self.variance / self.within)

    def ess(self) -> np.ndarray:
        return self.size / self.autocorrelation_time()

    def autocorrelation_time(self, *, within_only: bool = False) -> np.ndarray:
        """Geyer's initial monotone sequence estimate, as in Vehtari et al. (2021).

        Disagreement between chains counts as correlation at every lag, unless `within_only`.
        """
        within, variance = (self.lag_zero, self.lag_zero) if within_only else (self.within, self.variance)
        all_lags = 2 * max(1, (self.length - 3) // 2) + 2
        time = np.full(len(variance), np.nan)
        pending = np.flatnonzero(variance > 0)
        covariance = self.lag_zero[pending, None]
        for lags in [*(stage for stage in _LAG_STAGES if stage < all_lags), all_lags]:
            if not len(pending):
                break
            covariance = self._up_to(lags, pending, covariance)
            correlation = 1 - (within[pending, None] - covariance) / variance[pending, None]
            time[pending], ended = _initial_monotone_sum(correlation)
            pending, covariance = pending[~ended], covariance[~ended]
        return np.maximum(time, 1 / np.log10(self.size))

    def _up_to(self, lags: int, scalars: np.ndarray, known: np.ndarray) -> np.ndarray:
        """These scalars' autocovariances, of which the first are `known`."""
        if self.deviations is None:
            return self.autocovariance[scalars, :lags]
        deviations = self.deviations if len(scalars) == len(self.deviations) else self.deviations[scalars]
        if lags <= _LAG_STAGES[-1]:
            return np.hstack([known, _lagged_products(deviations, range(known.shape[1], lags))])
        return mean_autocovariance(deviations)[:, :lags]


def mean_autocovariance(deviations: Numbers) -> Numbers:
    """Autocovariance at every lag, averaged over chains: (scalar, lag)."""
    xp = module_of(deviations)
    length = deviations.shape[1]
    padded = min(factor << (-(-2 * length // factor) - 1).bit_length() for factor in (2, 3, 5))
    spectrum = xp.fft.rfft(deviations.transpose(0, 2, 1).copy(), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1, dtype=np.float64)
    return xp.fft.irfft(power, padded)[:, :length] / length


def _lagged_products(deviations: np.ndarray, lags: range) -> np.ndarray:
    flat, chains = rows(deviations), deviations.shape[2]
    size = flat.shape[1]
    products = np.zeros((len(lags), len(flat)))
    for row, lag in enumerate(lags):
        if lag * chains < size:
            products[row] = np.vecdot(flat[:, lag * chains :], flat[:, : size - lag * chains])
    return products.T / size


def _initial_monotone_sum(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation time from the lags given, and whether the sum ended within them."""
    correlation[:, 0] = 1.0
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    envelope = np.minimum.accumulate(pairs, axis=1)
    kept = envelope[:, :-1] > 0
    stop = np.arange(len(pairs)), kept.sum(axis=1)
    last_even = correlation[:, ::2][stop]
    remainder = np.where((last_even > 0) | (pairs[stop] >= 0), last_even, 0.0)
    return 2 * (envelope[:, :-1] * kept).sum(axis=1) - 1 + remainder, envelope[:, -1] <= 0
