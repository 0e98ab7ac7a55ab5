"""Do the two halves of a run have the same distribution?"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.diagnostics.blocks import as_draws, per_scalar, split_chains
from jaxmc.diagnostics.ranks import sort_block
from jaxmc.diagnostics.variances import Variances


class StationarityTest(NamedTuple):
    """The result of `stationarity_test`, for each scalar.

    Attributes:
        statistic: the largest gap between the halves' empirical distribution functions.
        p_value: the approximate chance of so large a gap if the chains are stationary.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> draws[:, 5000:] += 100
        >>> print(diagnostics.stationarity_test(draws).statistic)
        1.0
    """

    statistic: np.ndarray
    p_value: np.ndarray


@validation.strict_keywords
def stationarity_test(draws: ArrayLike) -> StationarityTest:
    """Kolmogorov-Smirnov test of the chains' first halves, pooled, against their second halves, for each scalar.

    The p-value counts effective draws, from the longest autocorrelation time of the indicators of the three quartiles.
    It is approximate, and conservative for discrete draws. Constant or non-finite draws give NaN.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.

    Returns:
        A `StationarityTest`, whose `statistic` and `p_value` are arrays of the shape of one draw.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> print(diagnostics.stationarity_test(draws + np.linspace(0, 1, 10_000)).p_value < 0.001)
        True
    """
    from scipy.special import kolmogorov

    def statistic(block: np.ndarray) -> list[np.ndarray]:
        halves = split_chains(block)
        chains, per_half = block.shape[2], halves[0].size // 2
        ordered = sort_block(halves)
        lead = np.cumsum(np.where(ordered.source // chains % 2, -1, 1), axis=1)[:, :-1]
        gap = np.abs(lead * (ordered.values[:, 1:] > ordered.values[:, :-1])).max(axis=1) / per_half

        cuts = [ordered.quantile(probability)[:, None, None] for probability in (0.25, 0.5, 0.75)]
        time = np.fmax.reduce([_time_within_halves(halves <= cut) for cut in cuts])
        time = np.where(np.isnan(time), _time_within_halves(halves < cuts[-1]), time)
        # Halves that are each constant have no autocorrelation to measure, and count as one draw each.
        time = np.where(np.isnan(time), halves.shape[1], time)
        p_value = kolmogorov(gap * np.sqrt(per_half / time / 2))
        return [np.where(ordered.values[:, 0] < ordered.values[:, -1], value, np.nan) for value in (gap, p_value)]

    return StationarityTest(*per_scalar(statistic, as_draws(draws), (2,)))


def _time_within_halves(indicator: np.ndarray) -> np.ndarray:
    """Each half is centred on its own mean, or the very shift under test would pass for autocorrelation."""
    scalars, length, count = indicator.shape
    halves = indicator.reshape(scalars, length, 2, count // 2).astype(np.float32)
    halves -= halves.mean(axis=(1, 3), keepdims=True, dtype=np.float64)
    return np.maximum(Variances(halves.reshape(indicator.shape)).autocorrelation_time(), 1.0)
