"""A uniform draw from a set on a line, given only a test for its points: stepping out and shrinkage (Neal, 2003).

The chain stands at t = 0, in the set. Both caps keep the move reversible. The budget for stepping out is split between
the two sides at random, so any point of the interval would have built it as readily; and a search that fails stays
where it is, while the way back from one that succeeds takes just as many draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.trees import PyTree, select

Probe = Callable[[Array], tuple[PyTree, Array, Array]]
"""t → (the point there, whether it is in the set, whether its density is NaN or +inf)."""

MOST_SHRINKS = 100


class Search(NamedTuple):
    """`point` is the draw, or the current point if none was `found`. `draws` counts the candidates."""

    point: PyTree
    found: Array
    draws: Array
    evaluations: Array
    nonfinite: Array
    capped: Array


class _Bracket(NamedTuple):
    ends: Array
    budgets: Array
    """Steps that each side may still take, or 0 once its end is outside the set."""
    cut_short: Array


def step_out_and_shrink(key: Array, probe: Probe, current: PyTree, width: Array, max_steps: int) -> Search:
    """Grow an interval in steps of `width` until both ends are outside the set, to at most `max_steps` widths."""
    offset = random.uniform(random.fold_in(key, 0), (), width.dtype)
    leftwards = random.integers(random.fold_in(key, 1), max_steps)
    ends, budgets = width * jnp.stack([-offset, 1 - offset]), jnp.stack([leftwards, max_steps - 1 - leftwards])

    def advance(carry: tuple[Search, _Bracket]) -> tuple[Search, _Bracket]:
        # One loop serves both sides and the shrinkage, so that the density is compiled once.
        search, (ends, budgets, cut_short) = carry
        side = jnp.stack([budgets[0] > 0, (budgets[0] == 0) & (budgets[1] > 0)])
        stepping = side.any()
        t = jnp.where(stepping, jnp.where(side[0], ends[0], ends[1]), _candidate(key, search, ends))
        point, inside, nonfinite = probe(t)
        grown = jnp.where(side & inside, ends + width * np.array([-1, 1], np.int8), ends)
        budgets = jnp.where(side, jnp.where(inside, budgets - 1, 0), budgets)
        cut_short |= inside & (side & (budgets == 0)).any()
        # A side's share runs out now and then by chance. Only a long interval shows that the cap is too low.
        capped = cut_short & (grown[1] - grown[0] > width * (max_steps / 2))
        search = _counted(search, point, inside, nonfinite, ~stepping)._replace(capped=search.capped | capped)
        return search, _Bracket(jnp.where(stepping, grown, _shrunk(ends, t)), budgets, cut_short)

    return _search(advance, current, _Bracket(ends, budgets, (budgets == 0).any()), MOST_SHRINKS)


def shrink(key: Array, probe: Probe, current: PyTree, ends: Array, *, patience: int = 0) -> Search:
    """Draw between the `ends`, which close in on 0 at every miss after the first `patience`."""

    def advance(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, ends = carry
        t = _candidate(key, search, ends)
        return _counted(search, *probe(t), True), jnp.where(search.draws < patience, ends, _shrunk(ends, t))

    return _search(advance, current, ends, patience + MOST_SHRINKS)


def _search(advance: Callable[[PyTree], PyTree], current: PyTree, interval: PyTree, max_draws: int) -> Search:
    """Apply `advance` to (the search, its interval) until a point is found or `max_draws` candidates have missed."""
    no, zero = jnp.array(False), jnp.int32(0)
    start = Search(current, no, zero, zero, no, no), interval
    search, _ = lax.while_loop(lambda carry: ~carry[0].found & (carry[0].draws < max_draws), advance, start)
    return search._replace(capped=search.capped | ~search.found)


def _candidate(key: Array, search: Search, ends: Array) -> Array:
    return ends[0] + (ends[1] - ends[0]) * random.uniform(random.fold_in(key, search.draws + 2), (), ends.dtype)


def _shrunk(ends: Array, t: Array) -> Array:
    return jnp.where(jnp.stack([t < 0, t >= 0]), t, ends)


def _counted(search: Search, point: PyTree, inside: Array, nonfinite: Array, is_draw: Array | bool) -> Search:
    found = inside & is_draw
    return search._replace(
        point=select(found, point, search.point),
        found=found,
        draws=search.draws + is_draw,
        evaluations=search.evaluations + 1,
        nonfinite=search.nonfinite | nonfinite,
    )
