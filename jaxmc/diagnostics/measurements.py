"""Measure, for each scalar, everything that `judge` needs, in one pass over the draws."""

from typing import NamedTuple

import numpy as np

from jaxmc.diagnostics.agreement import Grouping
from jaxmc.diagnostics.blocks import per_scalar, rows, split_chains
from jaxmc.diagnostics.effective_size import tail_ess
from jaxmc.diagnostics.limits import Limits, variance_of_mean
from jaxmc.diagnostics.ranks import Sorted, sort_block
from jaxmc.diagnostics.variances import Variances

_NEGLIGIBLE_SHIFT = 0.1  # in sd, between the halves of the run
_NEGLIGIBLE_OFFSET = 0.5  # in sd, between one chain and the rest
_RHAT_FAR_FROM_ANY_LIMIT = 1.008
_SHORT_RUN = 1000
_LONGEST_EXCURSION = 40  # draws for which a healthy chain might stay just beyond all the others


class Measurements(NamedTuple):
    """One number a scalar in each field. A flag is 1 or 0; a scalar with a non-finite draw has NaN throughout."""

    moves: np.ndarray  # flag: not one constant over all chains
    ess: np.ndarray  # the lesser bulk ESS of x and (x - mean)^2
    tail_ess: np.ndarray
    rhat: np.ndarray
    rhat_excess: np.ndarray  # (R-hat - 1) / (its limit - 1): above 1 fails
    nested_rhat: np.ndarray
    nested_excess: np.ndarray
    stray_chain: np.ndarray  # the chain furthest from the rest
    stray_excess: np.ndarray  # its distance over the limit
    drift_excess: np.ndarray  # the shift between the halves of the run over its limit
    wanders: np.ndarray  # flag: chains that disagree keep moving further from where they were
    separated: np.ndarray  # flag: chains that disagree each stay put in their own place
    tail_index: np.ndarray  # of a Cauchy-like tail, else NaN

    @property
    def least_ess(self) -> np.ndarray:
        return np.fmin(self.ess, self.tail_ess)


class Comparison(NamedTuple):
    """How the chains compare on one set of normal scores: those of the draws, or of their distance from the median."""

    rhat: np.ndarray
    rhat_excess: np.ndarray
    nested_rhat: np.ndarray
    nested_excess: np.ndarray
    offsets: np.ndarray  # (scalar, chain): each chain's distance from the rest over its limit
    drift_excess: np.ndarray
    within_time: np.ndarray


def measure(draws: np.ndarray, grouping: Grouping | None, scalars: int) -> Measurements:
    """Measure each scalar of `draws`. `scalars` counts those of the whole run, which the limits must allow for."""
    limits, shape = Limits(draws.shape[0], draws.shape[1], scalars), (len(Measurements._fields),)
    return Measurements(*per_scalar(lambda block: _examine(block, limits, grouping), draws, shape))


def _examine(block: np.ndarray, limits: Limits, grouping: Grouping | None) -> Measurements:
    halves = split_chains(block)
    ordered = sort_block(halves)
    folded = ordered.folded()
    scores, folded_scores = ordered.normal_scores(), folded.normal_scores()
    variances = Variances(scores)
    location = _compare_scores(scores, variances, limits, grouping)
    spread = _compare_scores(folded_scores, Variances(folded_scores), limits, grouping)
    worse = Comparison(*map(np.fmax, location, spread))
    squares = Variances(ordered.distances_from(rows(block).mean(axis=1)).normal_scores())
    tails = tail_ess(halves, ordered)

    cut_off = _cut_off_chains(block, ordered)
    offsets = np.fmax(worse.offsets, 0) + np.where(cut_off, 2.0, 0.0)
    rhat_excess, stray_excess = worse.rhat_excess, offsets.max(axis=1)
    wanders = separated = np.zeros(len(block), bool)
    disagree = (rhat_excess > 1) | (stray_excess > 1)
    if disagree.any():
        # A random walk shows an autocorrelation time of about a fifth of its length.
        settled = (location.within_time < min(limits.half / 8, 5 + limits.half / 20)) | (rhat_excess <= 1)
        separated = disagree & settled & (cut_off.any(axis=1) | _sits_apart(variances, limits))
        if limits.length > 2 * _SHORT_RUN and (unsure := disagree & ~separated).any():
            # In a long run a chain may cross now and then, which makes it look slow rather than settled.
            short = Limits(limits.chains, _SHORT_RUN, limits.scalars)
            for stretch in (block[unsure, :_SHORT_RUN], block[unsure, -_SHORT_RUN:]):
                separated[unsure] |= _examine(stretch, short, grouping).separated
        wanders = (rhat_excess > 1) & ~separated & _wanders(scores)
    return Measurements(
        moves=ordered.values[:, 0] < ordered.values[:, -1],
        ess=np.fmin(variances.ess(), squares.ess()),
        tail_ess=tails,
        rhat=worse.rhat,
        rhat_excess=rhat_excess,
        nested_rhat=worse.nested_rhat,
        nested_excess=worse.nested_excess,
        stray_chain=offsets.argmax(axis=1),
        stray_excess=stray_excess,
        drift_excess=worse.drift_excess,
        wanders=wanders,
        separated=separated,
        tail_index=_cauchy_like_index(folded, tails, limits),
    )


def _compare_scores(scores: np.ndarray, variances: Variances, limits: Limits, grouping: Grouping | None) -> Comparison:
    # Scores are normal unless ties make them otherwise. A rare value makes chain means far noisier than normal ones.
    squares = np.square(rows(scores) - variances.means.mean(axis=1, keepdims=True).astype(np.float32))
    kurtosis = np.maximum(np.vecdot(squares, squares) / variances.size / variances.variance**2 - 3, 0)
    return compare_chains(variances, kurtosis, limits, grouping)


def compare_chains(variances: Variances, kurtosis: np.ndarray, limits: Limits, grouping: Grouping | None) -> Comparison:
    """From the variances of their halves, for values with this excess `kurtosis`."""
    first, second = variances.means[:, : limits.chains], variances.means[:, limits.chains :]
    means, sd = (first + second) / 2, np.sqrt(variances.variance)

    rhat = variances.rhat()
    within_time = np.ones(len(rhat))
    if (rhat > _RHAT_FAR_FROM_ANY_LIMIT).any():
        within_time = variances.autocorrelation_time(within_only=True)
    rhat_excess = (rhat - 1) / (limits.split_rhat(limits.excused_time(within_time), kurtosis) - 1)

    nested = nested_excess = np.full(len(rhat), np.nan)
    shifts = second - first
    if grouping is not None:
        within_chains = (variances.lag_zero + (shifts**2).mean(axis=1) / 4) / (1 - 0.5 / limits.half)
        nested = grouping.rhat(means, within_chains)
        nested_excess = (nested - 1) / (limits.nested_rhat(grouping, kurtosis) - 1)

    offsets = np.abs(means - _median(means))
    typical = np.maximum(
        1.4826 * _median(offsets)[:, 0],  # the sd of chain means, were they normal
        sd * np.sqrt(variance_of_mean(limits.longest_time, limits.length) * (1 + kurtosis)),
    )
    offset_limit = np.maximum(limits.chain_sigmas * typical, _NEGLIGIBLE_OFFSET * sd)

    independent_shifts = shifts if grouping is None else grouping.average(shifts)
    shift_error = np.sqrt(independent_shifts.var(axis=1) / max(independent_shifts.shape[1] - 1, 1))
    least_limit = max(limits.least_shift(), _NEGLIGIBLE_SHIFT) * sd
    shift_limit = np.maximum((limits.scalar_sigmas + 0.5) * shift_error, least_limit)
    drift_excess = np.abs(shifts.mean(axis=1)) / shift_limit
    offset_excess = offsets / offset_limit[:, None]
    return Comparison(rhat, rhat_excess, nested, nested_excess, offset_excess, drift_excess, within_time)


def _median(values: np.ndarray) -> np.ndarray:
    """Along rows. np.median is slower, and imports numpy.ma on first use."""
    ordered, count = np.sort(values, axis=1), values.shape[1]
    return (ordered[:, (count - 1) // 2, None] + ordered[:, count // 2, None]) / 2


def _cut_off_chains(block: np.ndarray, ordered: Sorted) -> np.ndarray:
    """(scalar, chain): chains on the smaller side of a gap that no chain has crossed.

    Ranks hide how far away a mode is, so among thousands of short chains only this finds one in another mode.
    """
    lows, highs = block.min(axis=1), block.max(axis=1)
    cut_off = np.zeros(lows.shape, bool)
    ordered_lows = np.sort(lows, axis=1)
    gaps = ordered_lows[:, 1:] - np.sort(highs, axis=1)[:, :-1]
    wide = gaps > 0
    if block.shape[1] < _LONGEST_EXCURSION:
        wide = gaps > (ordered.quantile(0.75) - ordered.quantile(0.25))[:, None]
    for scalar in np.flatnonzero(wide.any(axis=1)):
        above = lows[scalar] >= ordered_lows[scalar, 1 + gaps[scalar].argmax()]
        fewer = above if above.mean() <= 0.5 else ~above
        # A short chain may reject every proposal out in a tail. Chains that never move are judged as frozen.
        cut_off[scalar] = fewer & ((lows[scalar] < highs[scalar]) | (lows[scalar] == highs[scalar]).all())
    return cut_off


def _sits_apart(variances: Variances, limits: Limits) -> np.ndarray:
    """Whether some moving chain keeps both its halves well to one side of the typical chain."""
    offsets = (variances.means - _median(variances.means)).reshape(-1, 2, limits.chains)
    moving = variances.deviations.any(axis=1).reshape(offsets.shape).all(axis=1)
    lasting = np.maximum(offsets.min(axis=1), -offsets.max(axis=1))
    steady = np.abs(offsets[:, 0] - offsets[:, 1]) < lasting
    return (moving & steady & (lasting > np.sqrt(variances.within)[:, None])).any(axis=1)


def _wanders(scores: np.ndarray) -> np.ndarray:
    """Whether squared displacement still grows with time: by 4 from n / 8 to n / 2 steps for a walk, by 1 if mixed."""
    half, chains = scores.shape[1], scores.shape[2] // 2
    lag = max(half // 4, 1)
    far = np.square(scores[:, :, chains:] - scores[:, :, :chains]).mean(axis=(1, 2))
    return far > 2 * np.square(scores[:, lag:] - scores[:, :-lag]).mean(axis=(1, 2))


def _cauchy_like_index(folded: Sorted, tail_size: np.ndarray, limits: Limits) -> np.ndarray:
    """Hill's estimate of the tail index where it is near or below 1 beyond doubt, else NaN."""
    size = folded.values.shape[1]
    count = max(size // 25, min(100, size // 10), 3)
    logs = np.log(folded.values[:, -count - 1 :])
    shape = logs[:, 1:].mean(axis=1) - logs[:, 0]
    # A power law goes on to the end of the sample; a small far cluster does not.
    far_count = max(count // 4, 1)
    far_shape = logs[:, -far_count:].mean(axis=1) - logs[:, -far_count - 1]
    effective = count * np.minimum(tail_size / size, 1)
    least = 0.75 + 0.03 * np.clip(np.log10(limits.scalars) - 1, 0, 2)  # of many lognormal tails, some pass for worse
    beyond_doubt = shape > np.maximum(least, 0.45 * (1 + limits.scalar_sigmas / np.sqrt(effective)))
    # Chains that are slow in a power law's tail cut it short, but the draws before the cut still show it.
    near_shape = (logs[:, 0] - np.log(folded.values[:, -(size // 5) - 1])) / np.log((size // 5) / count)
    cut_short = (
        (size >= 25 * count) & (effective > 15) & (tail_size < size / 4) & (near_shape > 0.88) & (shape > least - 0.1)
    )
    # A spike at a bound, as of a Beta(0.01, 85), spans many decades too. But its tail thins at every step outwards.
    spike = (near_shape > 2.2 * shape) & (far_shape < 0.75 * shape)
    found = ((beyond_doubt & (far_shape > 0.55)) | cut_short) & ~spike
    return np.where(found & np.isfinite(shape), 1 / np.where(cut_short, np.maximum(shape, near_shape), shape), np.nan)
