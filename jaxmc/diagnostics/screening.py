"""A verdict on many draws that ranks only the scalars in doubt. Sorting is most of the cost of `judge`.

The ranks of a scalar with light tails say what its values say. So one is cleared if its values and their squares pass
every check with a wide margin on the strictest limit that the check can have. All others are examined in full.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.diagnostics.blocks import per_scalar, rows, split_chains
from jaxmc.diagnostics.limits import Limits
from jaxmc.diagnostics.measurements import Measurements, measure
from jaxmc.diagnostics.variances import Variances
from jaxmc.diagnostics.verdict import Verdict, conclude, grouping_of, judge

_FEWEST_VALUES, _FEWEST_DRAWS = 2**18, 40
_MOST_COPIED = 2**23  # values, at once
_SLOWEST = 6  # scalars that are always examined
_LEAST_ESS, _ESS_MARGIN = 1500, 1.4
_MOST_KURTOSIS = 6.0
_MOST_RHAT, _MOST_OFFSET, _MOST_SHIFT = 1.005, 0.3, 0.06  # where no limit is below 1.01, 0.5 sd and 0.1 sd


def judge_screened(
    draws: np.ndarray, names: Sequence[str], groups: ArrayLike | None, wanted_ess: float, *, may_give_up: bool
) -> tuple[Verdict, bool]:
    """The verdict, and whether it is whole. If `may_give_up`, it ends once one scalar is short of `wanted_ess`."""
    if draws.size < _FEWEST_VALUES or draws.shape[1] < _FEWEST_DRAWS or len(names) <= _SLOWEST:
        return judge(draws, names, groups), True
    ess, rhat, plain = per_scalar(_screen, draws, (3,))
    cleared = _cleared(ess, plain, wanted_ess)
    table = np.full((len(Measurements._fields), len(names)), np.nan)
    measured, grouping = Measurements(*table), grouping_of(groups, len(draws))
    measured.moves[:] = 1

    order = np.argsort(ess)
    cleared[order[:_SLOWEST]] = False
    waiting, count, most = order[~cleared[order]], _SLOWEST, max(_MOST_COPIED // draws[..., 0].size, 1)
    while waiting.size:
        batch, waiting, count = waiting[:count], waiting[count:], min(3 * count, most)
        table[:, batch] = measure(draws[..., batch], grouping, len(names))
        if may_give_up and waiting.size and (measured.ess < wanted_ess).any():
            return conclude(measured, names, draws, draws), False
    measured.rhat[cleared] = rhat[cleared]
    return conclude(measured, names, draws, draws), True


def measure_screened(draws: np.ndarray, scalars: int, wanted_ess: float) -> Measurements:
    """`measure`, for the draws of many runs side by side. A scalar that is cleared has only its ESS and its R-hat."""
    if draws.size < _FEWEST_VALUES or draws.shape[1] < _FEWEST_DRAWS:
        return measure(draws, None, scalars)
    # In short runs the limit on drift is far above its floor.
    most_shift = max(_MOST_SHIFT, Limits(len(draws), draws.shape[1], scalars).least_shift() / 3)
    ess, rhat, plain = per_scalar(functools.partial(_screen, most_shift=most_shift), draws, (3,))
    measured = Measurements(*(table := np.full((len(Measurements._fields), len(ess)), np.nan)))
    measured.moves[:], measured.ess[:], measured.rhat[:] = 1, ess, rhat
    in_doubt = ~_cleared(ess, plain, wanted_ess)
    table[:, in_doubt] = measure(draws.T[in_doubt].T, None, scalars)
    return measured


def _cleared(ess: np.ndarray, plain: np.ndarray, wanted_ess: float) -> np.ndarray:
    return (plain > 0) & (ess > max(_LEAST_ESS, _ESS_MARGIN * wanted_ess))


def _screen(block: np.ndarray, most_shift: float = _MOST_SHIFT) -> np.ndarray:
    """For each scalar: the lesser ESS and the greater R-hat of it and its square, and whether all else is plain."""
    block -= rows(block).mean(axis=1)[:, None, None]
    block /= np.sqrt(np.vecdot(rows(block), rows(block)) / block[0].size)[:, None, None]
    x, chains = split_chains(block.astype(np.float32)), block.shape[2]
    both = Variances(x), Variances(np.square(x))
    ess, rhat = np.minimum(*(each.ess() for each in both)), np.maximum(*(each.rhat() for each in both))
    # Few values, or a gap between modes, make the square nearly constant, and then its ranks say more than it does.
    plain = (both[1].variance > 0.5) & (both[1].variance < _MOST_KURTOSIS - 1) & (rhat < _MOST_RHAT)
    for each in both:
        first, second, sd = each.means[:, :chains], each.means[:, chains:], np.sqrt(each.variance)
        offsets = (first + second) / 2 - each.means.mean(axis=1, keepdims=True)
        plain &= np.abs(offsets).max(axis=1) < _MOST_OFFSET * sd
        plain &= np.abs((second - first).mean(axis=1)) < most_shift * sd
    return np.array([ess, rhat, plain])
