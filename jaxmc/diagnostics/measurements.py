"""Measure, for each scalar, everything that `judge` needs, in one pass over the draws."""

import functools
from typing import NamedTuple

import numpy as np

from jaxmc.core.trees import Numbers
from jaxmc.diagnostics.agreement import Grouping
from jaxmc.diagnostics.blocks import per_scalar, rows, split_chains
from jaxmc.diagnostics.effective_size import least_ess, tail_variances
from jaxmc.diagnostics.limits import Limits, variance_of_mean
from jaxmc.diagnostics.on_device import Reduction, module_of
from jaxmc.diagnostics.ranks import sort_block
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


class Ranked(Reduction):
    """All that needs the draws themselves, or their ranks."""

    sent = (
        *("location", "spread", "fourth_moments", "squares", "tails"),
        *("lows", "highs", "moves", "quartile_range", "furthest", "outer_fifth", "wanders"),
    )

    def __init__(self, block: Numbers) -> None:
        halves = split_chains(block)
        ordered = sort_block(halves)
        folded = ordered.folded()
        self._scores = ordered.normal_scores()
        folded_scores = folded.normal_scores()
        self.location = Variances(self._scores)
        self.spread = Variances(folded_scores)
        self.fourth_moments = _fourth_moment(self._scores, self.location), _fourth_moment(folded_scores, self.spread)
        self.squares = Variances(ordered.distances_from(rows(block).mean(axis=1)).normal_scores())
        self.tails = tail_variances(halves, ordered)

        self.lows = block.min(axis=1)
        self.highs = block.max(axis=1)
        self.moves = ordered.values[:, 0] < ordered.values[:, -1]
        self.quartile_range = ordered.quantile(0.75) - ordered.quantile(0.25)
        size = self.location.size
        self.furthest = folded.values[:, -_tail_count(size) - 1 :]
        """The greatest distances from the median, ascending."""
        self.outer_fifth = folded.values[:, -(size // 5) - 1]

    @functools.cached_property
    def wanders(self) -> Numbers:
        """Whether squared displacement still grows: by 4 from n / 8 to n / 2 steps for a walk, and by 1 if mixed."""
        scores = self._scores
        half, chains = scores.shape[1], scores.shape[2] // 2
        lag = max(half // 4, 1)
        far = ((scores[:, :, chains:] - scores[:, :, :chains]) ** 2).mean(axis=(1, 2))
        return far > 2 * ((scores[:, lag:] - scores[:, :-lag]) ** 2).mean(axis=(1, 2))


def _fourth_moment(scores: Numbers, variances: Variances) -> Numbers:
    squares = (rows(scores) - variances.means.mean(axis=1, keepdims=True).astype(np.float32)) ** 2
    return module_of(scores).vecdot(squares, squares) / variances.size


def measure(
    draws: np.ndarray, grouping: Grouping | None, scalars: int, among: np.ndarray | None = None
) -> Measurements:
    """Of each scalar of `draws`, or those `among`. `scalars` counts the whole run's, which the limits allow for."""
    limits = Limits(draws.shape[0], draws.shape[1], scalars)
    examine = functools.partial(_examine, limits=limits, grouping=grouping)
    found = Measurements(*per_scalar(examine, draws, (len(Measurements._fields),), reduce=Ranked, among=among))
    if limits.length > 2 * _SHORT_RUN:
        # In a long run a chain may cross now and then, which makes it look slow rather than settled.
        unsure = np.flatnonzero(((found.rhat_excess > 1) | (found.stray_excess > 1)) & (found.separated == 0))
        for stretch in (draws[:, :_SHORT_RUN], draws[:, -_SHORT_RUN:]):
            briefly = measure(stretch, grouping, scalars, unsure if among is None else among[unsure])
            found.separated[unsure[briefly.separated > 0]] = 1
    found.wanders[found.separated > 0] = 0
    return found


def _examine(ranked: Ranked, limits: Limits, grouping: Grouping | None) -> Measurements:
    # Scores are normal unless ties make them otherwise. A rare value makes chain means far noisier than normal ones.
    location, spread = (
        compare_chains(each, np.maximum(fourth / each.variance**2 - 3, 0), limits, grouping)
        for each, fourth in zip((ranked.location, ranked.spread), ranked.fourth_moments, strict=True)
    )
    worse = Comparison(*map(np.fmax, location, spread))
    tails = least_ess(ranked.tails)

    cut_off = _cut_off_chains(ranked, limits)
    offsets = np.fmax(worse.offsets, 0) + np.where(cut_off, 2.0, 0.0)
    rhat_excess, stray_excess = worse.rhat_excess, offsets.max(axis=1)
    wanders = separated = np.zeros(len(tails), bool)
    disagree = (rhat_excess > 1) | (stray_excess > 1)
    if disagree.any():
        # A random walk shows an autocorrelation time of about a fifth of its length.
        settled = (location.within_time < min(limits.half / 8, 5 + limits.half / 20)) | (rhat_excess <= 1)
        separated = disagree & settled & (cut_off.any(axis=1) | _sits_apart(ranked.location, limits))
        wanders = (rhat_excess > 1) & ranked.wanders
    return Measurements(
        moves=ranked.moves,
        ess=least_ess([ranked.location, ranked.squares]),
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
        tail_index=_cauchy_like_index(ranked, tails, limits),
    )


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


def _cut_off_chains(ranked: Ranked, limits: Limits) -> np.ndarray:
    """(scalar, chain): chains on the smaller side of a gap that no chain has crossed.

    Ranks hide how far away a mode is, so among thousands of short chains only this finds one in another mode.
    """
    lows, highs = ranked.lows, ranked.highs
    cut_off = np.zeros(lows.shape, bool)
    ordered_lows = np.sort(lows, axis=1)
    gaps = ordered_lows[:, 1:] - np.sort(highs, axis=1)[:, :-1]
    wide = gaps > 0
    if limits.length < _LONGEST_EXCURSION:
        wide = gaps > ranked.quartile_range[:, None]
    for scalar in np.flatnonzero(wide.any(axis=1)):
        above = lows[scalar] >= ordered_lows[scalar, 1 + gaps[scalar].argmax()]
        fewer = above if above.mean() <= 0.5 else ~above
        # A short chain may reject every proposal out in a tail. Chains that never move are judged as frozen.
        cut_off[scalar] = fewer & ((lows[scalar] < highs[scalar]) | (lows[scalar] == highs[scalar]).all())
    return cut_off


def _sits_apart(variances: Variances, limits: Limits) -> np.ndarray:
    """Whether some moving chain keeps both its halves well to one side of the typical chain."""
    offsets = (variances.means - _median(variances.means)).reshape(-1, 2, limits.chains)
    moving = variances.moving.reshape(offsets.shape).all(axis=1)
    lasting = np.maximum(offsets.min(axis=1), -offsets.max(axis=1))
    steady = np.abs(offsets[:, 0] - offsets[:, 1]) < lasting
    return (moving & steady & (lasting > np.sqrt(variances.within)[:, None])).any(axis=1)


def _tail_count(size: int) -> int:
    return max(size // 25, min(100, size // 10), 3)


def _cauchy_like_index(ranked: Ranked, tail_size: np.ndarray, limits: Limits) -> np.ndarray:
    """Hill's estimate of the tail index where it is near or below 1 beyond doubt, else NaN."""
    size = ranked.location.size
    count = _tail_count(size)
    logs = np.log(ranked.furthest)
    shape = logs[:, 1:].mean(axis=1) - logs[:, 0]
    # A power law goes on to the end of the sample; a small far cluster does not.
    far_count = max(count // 4, 1)
    far_shape = logs[:, -far_count:].mean(axis=1) - logs[:, -far_count - 1]
    effective = count * np.minimum(tail_size / size, 1)
    least = 0.75 + 0.03 * np.clip(np.log10(limits.scalars) - 1, 0, 2)  # of many lognormal tails, some pass for worse
    beyond_doubt = shape > np.maximum(least, 0.45 * (1 + limits.scalar_sigmas / np.sqrt(effective)))
    # Chains that are slow in a power law's tail cut it short, but the draws before the cut still show it.
    near_shape = (logs[:, 0] - np.log(ranked.outer_fifth)) / np.log((size // 5) / count)
    cut_short = (
        (size >= 25 * count) & (effective > 15) & (tail_size < size / 4) & (near_shape > 0.88) & (shape > least - 0.1)
    )
    # A spike at a bound, as of a Beta(0.01, 85), spans many decades too. But its tail thins at every step outwards.
    spike = (near_shape > 2.2 * shape) & (far_shape < 0.75 * shape)
    found = ((beyond_doubt & (far_shape > 0.55)) | cut_short) & ~spike
    return np.where(found & np.isfinite(shape), 1 / np.where(cut_short, np.maximum(shape, near_shape), shape), np.nan)
