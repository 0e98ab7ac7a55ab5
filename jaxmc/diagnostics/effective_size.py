"""Autocorrelation, effective sample size and Monte Carlo error."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers
from jaxmc.diagnostics.blocks import as_draws, per_scalar, rows, split_chains, standardize
from jaxmc.diagnostics.on_device import module_of
from jaxmc.diagnostics.ranks import Sorted, sort_block
from jaxmc.diagnostics.variances import Variances, mean_autocovariance

ErrorMethod = Literal["spectral", "batch_means"]


@validation.strict_keywords
def ess(draws: ArrayLike, method: Literal["bulk", "tail", "mean"] = "bulk") -> np.ndarray:
    """The effective sample size of each scalar, over all chains.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.
        method: "bulk" is that of the normal scores, "tail" the lesser of those of the 5% and 95% quantiles, and "mean"
            that of the draws as they are.

    Returns:
        An array of the shape of one draw. Constant or non-finite draws give NaN.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> print(f"{diagnostics.ess(draws.repeat(5, axis=1)):.0e}")  # copies add nothing
        4e+04

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an
            improved R-hat for assessing convergence of MCMC.
    """
    validation.one_of("method", method, ("bulk", "tail", "mean"))

    def statistic(block: np.ndarray) -> np.ndarray:
        if method == "mean":
            return _variances_of_halves(block).ess()
        halves = split_chains(block)
        if method == "tail":
            return least_ess(tail_variances(halves, sort_block(block)))
        return Variances(sort_block(halves).normal_scores()).ess()

    return per_scalar(statistic, as_draws(draws))


@validation.strict_keywords
def autocovariance(draws: ArrayLike) -> np.ndarray:
    """The autocovariance at lags 0 to draws - 1, with shape (lag, ...).

    Each chain is centred on its own mean and its sums are divided by its length; the chains are then averaged.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.

    Returns:
        An array of shape (lag, ...). Divide it by its first row for the autocorrelation.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> print(diagnostics.autocovariance(draws.repeat(2, axis=1))[:2].round(1))
        [1.  0.5]
    """
    array = as_draws(draws)

    def statistic(block: np.ndarray) -> np.ndarray:
        scaled, scale = standardize(block)
        return mean_autocovariance(scaled - scaled.mean(axis=1, keepdims=True)).T * scale**2

    return per_scalar(statistic, array, (array.shape[1],), min_draws=1)


@validation.strict_keywords
def autocorrelation_time(draws: ArrayLike) -> np.ndarray:
    """The integrated autocorrelation time, 1 + 2 * (sum of autocorrelations): draws per effective draw of the mean.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.

    Returns:
        An array of the shape of one draw. Constant or non-finite draws give NaN.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> print(f"{diagnostics.autocorrelation_time(draws.repeat(3, axis=1)):.0f}")
        3

    References:
        Geyer (1992), Practical Markov chain Monte Carlo.
    """
    return per_scalar(lambda block: _variances_of_halves(block).autocorrelation_time(), as_draws(draws))


@validation.strict_keywords
def mcse(draws: ArrayLike, method: ErrorMethod = "spectral", *, num_batches: int | None = None) -> np.ndarray:
    """The Monte Carlo standard error of each scalar's mean over all chains.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.
        method: "spectral" is sd / sqrt(ESS), from the spectral density at frequency zero. "batch_means" is the standard
            error of the means of consecutive batches, by default about 30 in all or one a chain.
        num_batches: for "batch_means", the batches in each chain. Draws that are left over, at a chain's start, join
            no batch. Batches should be much longer than the autocorrelation time, or the error is too small.

    Returns:
        An array of the shape of one draw. Constant or non-finite draws give NaN.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> print(f"{diagnostics.mcse(draws):.3f}")  # 1 / sqrt(40,000)
        0.005

    References:
        Geyer (1992), Practical Markov chain Monte Carlo.
    """
    num_batches = _checked_batches(array := as_draws(draws), method, num_batches)
    return per_scalar(lambda block: _error_and_freedom(block, method, num_batches)[0], array)


@validation.strict_keywords
def confidence_interval(
    draws: ArrayLike, level: float = 0.95, method: ErrorMethod = "spectral", *, num_batches: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends of a Student-t interval for each scalar's *mean*, from its `mcse`.

    This measures Monte Carlo error and shrinks as the run grows. For a credible interval, take quantiles.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.
        level: the interval's coverage, between 0 and 1.
        method: how the error is found. "spectral" is sd / sqrt(ESS). "batch_means" is the standard error
            of the means of consecutive batches, by default about 30 in all or one a chain.
        num_batches: for "batch_means", the batches in each chain. Draws that are left over, at a chain's start, join
            no batch. Batches should be much longer than the autocorrelation time, or the error is too small.

    Returns:
        The lower ends and the upper ends, each an array of the shape of one draw.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> low, high = diagnostics.confidence_interval(draws)
        >>> print(f"{high - low:.2f}")
        0.02
    """
    from scipy.special import stdtrit

    num_batches = _checked_batches(array := as_draws(draws), method, num_batches)
    if not 0 < level < 1:
        raise JaxmcError(f"Expected a level between 0 and 1, got {level}. For a 95% interval, pass 0.95.")

    def statistic(block: np.ndarray) -> list[np.ndarray]:
        error, freedom = _error_and_freedom(block, method, num_batches)
        mean, radius = rows(block).mean(axis=1), error * stdtrit(freedom, (1 + level) / 2)
        return [mean - radius, mean + radius]

    lower, upper = per_scalar(statistic, array, (2,))
    return lower, upper


def tail_variances(halves: Numbers, ordered: Sorted) -> list[Variances]:
    """A quantile that no draw exceeds, as with a discrete scalar's top value, is judged by the draws below it."""
    xp = module_of(halves)
    top = ordered.values[:, -1]
    below_top = xp.minimum(xp.nextafter(top, -np.inf), top - np.finfo(float).tiny)  # XLA takes a subnormal for 0
    cuts = (xp.minimum(ordered.quantile(probability), below_top) for probability in (0.05, 0.95))
    return [Variances((halves <= cut[:, None, None]).astype(np.float32)) for cut in cuts]


def least_ess(pair: list[Variances]) -> np.ndarray:
    return np.fmin(*(each.ess() for each in pair))


def sd_and_mean_ess(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled, scale = standardize(block)
    flat = rows(scaled)
    sd = scale * np.sqrt(np.einsum("sv,sv->s", flat, flat) / (flat.shape[1] - 1))
    return sd, Variances(split_chains(scaled.astype(np.float32))).ess()


def _variances_of_halves(block: np.ndarray) -> Variances:
    return Variances(standardize(split_chains(block))[0].astype(np.float32))


def _checked_batches(draws: np.ndarray, method: ErrorMethod, num_batches: int | None) -> int | None:
    validation.one_of("method", method, ("spectral", "batch_means"))
    if num_batches is None:
        return None
    if method != "batch_means":
        raise JaxmcError(f'num_batches is for method="batch_means", but the method is "{method}". Pass that too.')
    count = validation.whole_number("num_batches", num_batches, least=1 if len(draws) > 1 else 2)
    if count > draws.shape[1]:
        raise JaxmcError(f"num_batches must be at most a chain's {draws.shape[1]:,} draws, got {count:,}. Take fewer.")
    return count


def _error_and_freedom(
    block: np.ndarray, method: ErrorMethod, num_batches: int | None
) -> tuple[np.ndarray, np.ndarray | int]:
    """The standard error of the mean, and the degrees of freedom of that estimate."""
    scalars, length, chains = block.shape
    if method == "spectral":
        sd, size = sd_and_mean_ess(block)
        # A window of about three autocorrelation times to each side leaves one degree of freedom per six.
        return sd / np.sqrt(size), np.maximum(size / 6, max(chains - 1, 1))
    # Few long batches: short ones are correlated with their neighbours and understate the error.
    per_chain = num_batches or min(math.ceil(30 / chains), math.isqrt(length))
    batch = length // per_chain
    scaled, scale = standardize(block)
    means = rows(scaled[:, -per_chain * batch :].reshape(scalars, per_chain, batch, chains).mean(axis=2))
    error = scale * np.sqrt(means.var(axis=1, ddof=1) * batch / (length * chains))
    return np.where(scale > 0, error, np.nan), means.shape[1] - 1
