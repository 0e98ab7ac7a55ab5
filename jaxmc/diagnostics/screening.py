"""A verdict on many draws that ranks only the scalars in doubt. Sorting is most of the cost of `judge`.

The ranks of a scalar with light tails say what its values say. So its values stand in for its normal scores, and the
roots of their distances from the mean for the scores of its spread. It is cleared if those pass every check by a
margin. If only its ESS is near the one wanted, ranks from a fine histogram decide. All others are examined in full.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core.trees import Numbers
from jaxmc.diagnostics import on_device
from jaxmc.diagnostics.agreement import Grouping
from jaxmc.diagnostics.blocks import per_scalar, rows, split_chains, standardize
from jaxmc.diagnostics.effective_size import least_ess, tail_variances
from jaxmc.diagnostics.limits import MANY_SCALARS, Limits
from jaxmc.diagnostics.measurements import Comparison, Measurements, compare_chains, measure
from jaxmc.diagnostics.ranks import Sorted, binned_scores
from jaxmc.diagnostics.variances import Variances
from jaxmc.diagnostics.verdict import Verdict, conclude, grouping_of

_FEWEST_VALUES, _FEWEST_DRAWS = 2**18, 40
_SLOWEST, _SUSPECTS = 6, 2  # scalars that a whole verdict always examines, and that the next look examines first
_LEAST_ESS, _ESS_MARGIN, _BINNED_MARGIN = 1500, 1.4, 1.01
_MOST_KURTOSIS = 6.0
_NEAR_THE_MEAN = 0.3  # sd; under that kurtosis, a scalar has values further out than this on both sides
_MOST_OF_A_LIMIT = 0.8
_FINAL_RHAT, _SURELY_FINAL_RHAT = 1.01, 1.005  # at which a run may end, and a stand-in's that leaves no doubt of it


class Look(NamedTuple):
    verdict: Verdict
    whole: bool = True
    """False if the verdict rests on a few scalars, of which one is short of the ESS wanted."""
    suspects: Sequence[int] = ()
    """The slowest scalars, which a look at more draws should examine first."""


def judge_screened(
    draws: np.ndarray,
    names: Sequence[str],
    groups: ArrayLike | None,
    wanted_ess: float,
    *,
    may_give_up: bool,
    suspects: Sequence[int] = (),
) -> Look:
    """If `may_give_up`, it ends once one scalar is short of `wanted_ess`, or of the R-hat that goes with it."""
    table = np.full((len(Measurements._fields), len(names)), np.nan)
    measured, grouping = Measurements(*table), grouping_of(groups, len(draws))
    measured.moves[:], waiting = 1, np.ones(len(names), bool)

    def fall_short(batch: np.ndarray) -> bool:
        """Examine these in full."""
        table[:, batch] = measure(draws, grouping, len(names), batch)
        waiting[batch] = False
        short = (measured.least_ess < wanted_ess) | (measured.rhat > _FINAL_RHAT) & (wanted_ess > 0)
        return may_give_up and bool(waiting.any() and short.any())

    def look() -> Look:
        slowest = np.argsort(measured.least_ess)[:_SUSPECTS].tolist()
        verdict = conclude(measured, names, draws, draws, tails=wanted_ess > 0)
        return Look(verdict, not waiting.any(), slowest if wanted_ess else ())

    # Suspects that have not mixed may hide a worse fault elsewhere, which more draws would not mend.
    if may_give_up and suspects and fall_short(np.array(suspects)) and (early := look()).verdict.mixed:
        return early
    if draws.size < _FEWEST_VALUES or draws.shape[1] < _FEWEST_DRAWS or len(names) <= _SLOWEST:
        fall_short(np.flatnonzero(waiting))
        return look()

    ess, rhat, plain = _screen(draws, grouping, len(names), exact_rhat=len(names) <= MANY_SCALARS)
    order = np.argsort(ess)
    slowest = order[:_SLOWEST]
    if any(map(fall_short, _batches(slowest[waiting[slowest]], _SUSPECTS))):
        return look()
    cleared = waiting & _cleared(ess, plain, wanted_ess)
    near = np.flatnonzero(waiting & ~cleared & _cleared(ess, plain, 0))
    if not on_device.is_worthwhile(near.size * draws[..., 0].size):  # where they can as well be sorted
        cleared[near] = per_scalar(_binned_ess, draws, among=near) > _BINNED_MARGIN * wanted_ess
    cleared = _with_enough_in_the_tails(draws, cleared, wanted_ess)
    waiting[cleared], measured.rhat[cleared] = False, rhat[cleared]
    rest = order[waiting[order]]
    first = rest.size if on_device.is_worthwhile(rest.size * draws[..., 0].size) else 3 * _SLOWEST
    any(map(fall_short, _batches(rest, first)))
    return look()


def _batches(scalars: np.ndarray, count: int) -> Iterator[np.ndarray]:
    while scalars.size:
        yield scalars[:count]
        scalars, count = scalars[count:], 3 * count


def measure_screened(draws: np.ndarray, scalars: int, wanted_ess: float) -> Measurements:
    """`measure`, for the draws of many runs side by side. A scalar that is cleared has only its ESS and its R-hat."""
    if draws.size < _FEWEST_VALUES or draws.shape[1] < _FEWEST_DRAWS:
        return measure(draws, None, scalars)
    ess, rhat, plain = _screen(draws, None, scalars, exact_rhat=True)
    measured = Measurements(*(table := np.full((len(Measurements._fields), len(ess)), np.nan)))
    measured.moves[:], measured.ess[:], measured.rhat[:] = 1, ess, rhat
    in_doubt = ~_with_enough_in_the_tails(draws, _cleared(ess, plain, wanted_ess), wanted_ess)
    table[:, in_doubt] = measure(draws, None, scalars, np.flatnonzero(in_doubt))
    return measured


def _cleared(ess: np.ndarray, plain: np.ndarray, wanted_ess: float) -> np.ndarray:
    return plain & (ess > max(_LEAST_ESS, _ESS_MARGIN * wanted_ess))


def _with_enough_in_the_tails(draws: np.ndarray, cleared: np.ndarray, wanted_ess: float) -> np.ndarray:
    """Those of the `cleared` scalars. Their squares do not show a tail that is visited in rare, long stays."""
    enough = cleared.copy()
    if wanted_ess:
        enough[cleared] = per_scalar(least_ess, draws, reduce=_tails, among=np.flatnonzero(cleared)) >= wanted_ess
    return enough


def _tails(block: Numbers) -> list[Variances]:
    halves = split_chains(block)
    # Quantiles need only the values in order, which NumPy gives far sooner than their ranks.
    return tail_variances(halves, Sorted(on_device.module_of(block).sort(rows(halves)), None, halves.shape))


def _screen(draws: np.ndarray, grouping: Grouping | None, scalars: int, *, exact_rhat: bool) -> list[np.ndarray]:
    """For each scalar: its ESS and its R-hat by the stand-ins, and whether all else is plain."""
    limits = Limits(len(draws), draws.shape[1], scalars)
    ess, rhat, plain = per_scalar(lambda found: _by_stand_ins(found, limits, grouping), draws, (3,), reduce=_StandIns)
    return [ess, rhat, (plain > 0) & ((rhat < _SURELY_FINAL_RHAT) | (not exact_rhat))]


class _StandIns(on_device.Reduction):
    sent = ("location", "spread", "squares", "crosses")

    def __init__(self, block: Numbers) -> None:
        xp = on_device.module_of(block)
        block -= rows(block).mean(axis=1)[:, None, None]
        block *= xp.sqrt(block[0].size / xp.vecdot(rows(block), rows(block)))[:, None, None]
        x = self._halves = split_chains(block, np.float32)
        self.location = Variances(x, roughly=True)
        self.spread = Variances(xp.sqrt(abs(x)), roughly=True)
        self.squares = Variances(xp.square(x), roughly=True)

    @functools.cached_property
    def crosses(self) -> Numbers:
        """Whether every chain has been on both sides of the mean. A product counts far sooner than `any` looks."""
        x = self._halves
        above = (np.ones(x.shape[1], x.dtype) @ (x > 0).astype(x.dtype)).reshape(len(x), 2, -1).sum(axis=1)
        return ((above > 0) & (above < 2 * x.shape[1])).all(axis=1)


def _by_stand_ins(found: _StandIns, limits: Limits, grouping: Grouping | None) -> np.ndarray:
    location, spread, squares = found.location, found.spread, found.squares
    # Few values, or a gap between modes, make the square nearly constant, and then its ranks say more than it does.
    plain = (squares.variance > 0.5) & (squares.variance < _MOST_KURTOSIS - 1)
    # No chain is cut off from the others if each is near the mean, or has been on both sides of it.
    far = np.abs(location.means).max(axis=1) > _NEAR_THE_MEAN
    if far.any():
        plain &= ~far | found.crosses

    no_kurtosis = np.zeros(len(far))  # which gives the strictest limits
    comparisons = (compare_chains(each, no_kurtosis, limits, grouping) for each in (location, spread))
    worse = Comparison(*map(np.fmax, *comparisons))
    excesses = worse.rhat_excess, worse.nested_excess, worse.offsets.max(axis=1), worse.drift_excess
    # Ranks stretch the edges of a scalar whose tails are lighter than a normal's, so its values understate a fault.
    plain &= np.fmax.reduce(excesses) < _MOST_OF_A_LIMIT * np.sqrt(np.minimum(squares.variance / 2, 1))
    return np.array([np.minimum(location.ess(), squares.ess()), worse.rhat, plain])


def _binned_ess(block: np.ndarray) -> np.ndarray:
    """The lesser bulk ESS of x and (x − mean)², nearly, with no sorting."""
    centred = split_chains(standardize(block)[0].astype(np.float32))
    return np.minimum(*(Variances(binned_scores(each)).ess() for each in (centred, np.sqrt(np.abs(centred)))))
