"""The points that a metric is fitted to: some of the chains' from each of the later half of the rounds so far.

In NumPy the window grows. A traced one has room for the most rounds from the start, and the earlier rows are masked.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners.metric import Points
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.core.trees import Numbers, taken


class Window(NamedTuple):
    """As (round, chain, ...), after any axis of data sets."""

    x: Numbers
    gradient: Numbers | None
    logdensity: Numbers


def empty(size: int, *, gradients: bool) -> Window:
    rows = np.zeros((0, 0, size))
    return Window(rows, rows if gradients else None, rows[..., 0])


def with_room(window: Window, rounds: int, chains: int) -> Window:
    """In the fixed shape that a traced warm-up of this many rounds needs."""
    *sets, held, _, size = window.x.shape
    room = *sets, rounds_held(rounds), _points_a_round(chains, size)

    def widened(rows: np.ndarray) -> np.ndarray:
        whole = np.zeros(room + rows.shape[len(room) :])
        if held:
            whole[*map(slice, sets), -held:] = rows
        return whole

    return jax.tree.map(widened, window)


def rounds_held(number: Numbers) -> Numbers:
    return number // 2 + 2


def _points_a_round(chains: int, size: int) -> int:
    return min(chains, limits.MOST_POINTS_A_ROUND if size <= limits.LONG_VECTOR else limits.MOST_LONG_POINTS_A_ROUND)


def extended(window: Window, seen: Round) -> Window:
    xp = seen.xp
    *sets, chains, size = seen.state.position.shape
    axis = len(sets)
    count = _points_a_round(chains, size)
    picked = (xp.arange(count) + seen.stage.number * count) % chains
    first_kept = 1 - rounds_held(seen.stage.number) if xp is np else 1

    def with_latest(old: Numbers, new: Numbers) -> Numbers:
        # An index would give another order in memory, and so other rounding, for one set than for several.
        new = xp.expand_dims(xp.take(new, picked, axis), axis)
        kept = old[(*[slice(None)] * axis, slice(first_kept, None))]
        return xp.concatenate([kept, new], axis) if kept.size else new.astype(float)

    gradients = None if window.gradient is None else with_latest(window.gradient, seen.state.gradient)
    return Window(
        with_latest(window.x, seen.state.position), gradients, with_latest(window.logdensity, seen.state.logdensity)
    )


def _is_held(window: Window, seen: Round) -> Numbers:
    """For each of its rounds."""
    xp = seen.xp
    rounds = window.x.shape[-3]
    if xp is np:
        return np.ones(rounds, bool)
    return xp.arange(rounds) >= rounds - xp.minimum(rounds_held(seen.stage.number), seen.stage.number + 1)


def usable(window: Window, seen: Round) -> tuple[Points, Numbers]:
    """The window as rows, less those whose squares would overflow and those left from burn-in, and whether any is left.

    Data sets and traced arrays must keep their number of rows, so there the rows that are left fill the gaps.
    """
    xp = seen.xp
    *sets, _, chains, size = window.x.shape
    points = jax.tree.map(lambda rows: rows.reshape(*sets, -1, size), Points(window.x, window.gradient))
    largest = min(1e50, float(np.finfo(window.x.dtype).max) ** 0.5 / 1000)
    keep = xp.repeat(_is_held(window, seen), chains)
    for rows in jax.tree.leaves(points):
        keep = keep & (xp.abs(rows) < largest).all(axis=-1)
    level = xp.sort(window.logdensity[..., -1, :])[..., chains // 4, None]
    is_settled = window.logdensity.reshape(keep.shape) > level - limits.FAR_BEHIND * limits.ordinary_range(size)
    keep &= is_settled | xp.logical_not(seen.stage.is_past_burn_in)
    if xp is np and not sets:
        return taken(points, keep), keep.any()
    places = xp.arange(keep.shape[-1]) % xp.maximum(keep.sum(axis=-1, keepdims=True), 1)
    chosen = xp.take_along_axis(xp.argsort(~keep, stable=True), places, -1)
    return taken(points, (np.arange(*sets)[:, None], chosen) if sets else chosen), keep.any(axis=-1)


def independent_points(window: Window, seen: Round) -> Numbers:
    """About how many independent points the window is worth, from how far chains move between rounds."""
    xp = seen.xp
    *sets, rounds, chains, _ = window.x.shape
    if rounds == 1:
        return np.full(sets, chains)
    is_held = _is_held(window, seen)
    rows, pairs = (True, True) if xp is np else (is_held[:, None, None], is_held[:-1, None, None])
    jumps = xp.mean(xp.diff(window.x, axis=-3) ** 2, axis=(-3, -2), where=pairs)
    moved = jumps / (2 * window.x.var(axis=(-3, -2), where=rows))
    decorrelation = xp.minimum(xp.median(xp.nan_to_num(moved), axis=-1), 1.0)
    return chains * (1 + (is_held.sum() - 1) * decorrelation)
