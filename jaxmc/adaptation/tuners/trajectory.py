"""HMC's trajectory length, by Adam on the effective draws per gradient of the slowest scalars.

For each coordinate and its centred square, J = E[(f′ − f)²] / 2 Var f is one minus the lag-1 autocorrelation, and a
draw is worth about J / (2 − J). The end momentum gives J's derivative in the length, as in ChEES (Hoffman, Radul and
Sountsov, 2021); as in SNAPER (Sountsov and Hoffman, 2022), it is the slowest scalars that count.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.stages import Flag
from jaxmc.core.trees import Numbers, PyTree, where_rows

_DECAY = 0.95
_OVERHEAD = 0.5  # what a transition costs beyond its gradients, in gradients
_START = 1.5  # a quarter of a turn of a whitened normal, or a little under


class Adam(NamedTuple):
    count: Numbers = 0
    square: Numbers = 0.0


class Length(NamedTuple):
    """Every field may have a first axis of data sets, and so then have all the arguments below."""

    log_value: Numbers
    log_average: Numbers
    averaged: Numbers
    adam: Adam
    centre: Numbers
    moments: Numbers
    """Recent means, for each coordinate, of its centred square and fourth power, and of (f′ − f)² / 2 for both f."""
    updates: Numbers


def start(size: int) -> Length:
    """The search, for a vector of this length."""
    return Length(math.log(_START), math.log(_START), 0, Adam(), np.zeros(size), np.zeros((4, size)), 0)


def update(
    search: Length,
    origin: Numbers,
    end: Numbers,
    reach: Numbers,
    steps: Numbers,
    outside: Numbers,
    *,
    settle: Flag,
    is_mapped: bool,
    xp: ModuleType = np,
) -> Length:
    """One Adam step from one transition of each chain. `reach` is the derivative of `end` in the log of the length.

    `outside` is the share of trajectories that end outside the support, which no derivative of their ends can see.
    """
    chains = end.shape[-2]
    updates = search.updates + 1
    least_weight = min(chains / limits.REMEMBERED_DRAWS, 1 / limits.FEWEST_REMEMBERED_ROUNDS)
    weight = xp.maximum(2 / (updates + 1), least_weight)[..., None]
    centre = search.centre + weight * (end.sum(axis=-2) / chains - search.centre)
    origin, end = origin - centre[..., None, :], end - centre[..., None, :]
    square = end * end
    change = xp.stack([end - origin, square - origin * origin])
    latest = xp.stack([square, square * square, *(0.5 * change * change)]).sum(axis=-2) / chains
    moments = search.moments.swapaxes(0, -2)
    moments = moments + weight * (latest - moments)
    finite = xp.isfinite(moments).all(axis=(0, -1))
    watched = search._replace(centre=centre, moments=moments.swapaxes(0, -2), updates=updates)

    variances, decorrelation = _decorrelation(moments, xp)
    slopes = (change * xp.stack([reach, 2 * end * reach])).sum(axis=-2) / chains
    gains = slopes / variances / decorrelation * 2 / (2 - decorrelation)
    slowest = decorrelation.min(axis=(0, -1))
    attention = (slowest[..., None] / decorrelation) ** 8
    # A scalar that barely decorrelates oscillates about a slow drift, which lag 1 hides and length speeds up.
    cost = steps / (steps + _OVERHEAD) * xp.minimum(1.0, limits.LEAST_COST_SHARE + slowest)
    # One axis at a time, since NumPy would add a lone data set's terms in another order.
    gain = (attention * gains).sum(axis=0).sum(axis=-1) / attention.sum(axis=0).sum(axis=-1)
    gradient = gain - cost + 1.5 * xp.log1p(-outside)
    if is_mapped:
        # Long after a trajectory has forgotten its start, this derivative is all noise, and hides the cost of length.
        # So noise counts against it. That is not done otherwise, since heavy tails give large ones that are real.
        gradient -= gradient**2 / limits.STEEPEST_LENGTH_GRADIENT

    clipped = xp.minimum(xp.maximum(gradient, -limits.STEEPEST_LENGTH_GRADIENT), limits.STEEPEST_LENGTH_GRADIENT)
    direction, adam = _adam(clipped, search.adam, xp)
    # One chain that was stuck can have left the length far too short, and small steps would not mend that in time.
    leaps = (decorrelation.max(axis=(0, -1)) < limits.BARELY_MOVING) & (direction > 0)
    log_value = search.log_value + xp.where(leaps, 0.5, xp.where(settle, 0.04, 0.1)) * direction
    averaged = (search.averaged + 1) * settle
    log_average = search.log_average + (log_value - search.log_average) / xp.maximum(averaged, 1)
    moved = watched._replace(log_value=log_value, log_average=log_average, averaged=averaged, adam=adam)
    may_move = (updates >= limits.LENGTH_WATCHED_ROUNDS) & xp.isfinite(gradient)
    return where_rows(finite, where_rows(may_move, moved, watched), search)


def _decorrelation(moments: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers]:
    """The variance and the J of each coordinate and of its square."""
    variances = xp.stack([moments[0], moments[1] - moments[0] ** 2])
    return variances, xp.clip(moments[2:] / variances, 1e-12, limits.MOST_DECORRELATION)


def have_settled(memory: PyTree) -> bool:
    """Whether one set's tuners learn lengths, and find that one trajectory takes even the slowest scalar far."""
    nodes = jax.tree.leaves(memory, is_leaf=lambda node: isinstance(node, Length))
    searches = [node for node in nodes if isinstance(node, Length)]
    return bool(searches) and all(
        each.updates >= limits.SETTLING_ROUNDS
        and _decorrelation(each.moments, np)[1].min() > limits.SETTLED_DECORRELATION
        for each in searches
    )


def compressed(
    search: Length, origin: Numbers, end: Numbers, reach: Numbers, xp: ModuleType
) -> tuple[Numbers, Numbers, Numbers]:
    """The arguments of `update`, with each coordinate's tails drawn in.

    A hierarchy's log-scales have long exponential tails, and one far excursion would sway the length for many rounds.
    It is not done otherwise, since tails that are really heavy need the long trajectories that they lead to.
    """
    centre, width = search.centre[..., None, :], limits.BULK * xp.sqrt(search.moments[..., :1, :]) + 1e-300
    ends = (centre + width * xp.arcsinh((x - centre) / width) for x in (origin, end))
    drawn_in = *ends, reach / xp.hypot(1, (end - centre) / width)
    return where_rows(search.updates < 2, (origin, end, reach), drawn_in)


def within(search: Length, low: Numbers, high: Numbers, xp: ModuleType = np) -> Length:
    """The search, kept between two lengths."""
    return search._replace(log_value=xp.minimum(xp.maximum(search.log_value, xp.log(low)), xp.log(high)))


def _adam(gradient: Numbers, memory: Adam, xp: ModuleType) -> tuple[Numbers, Adam]:
    """With no momentum. For one number, optax's would cost a compilation and then more than the rest of a round."""
    count = xp.asarray(memory.count) + 1
    square = _DECAY * xp.asarray(memory.square, float) + (1 - _DECAY) * gradient**2
    return gradient / (xp.sqrt(square / (1 - _DECAY**count)) + 1e-8), Adam(count, square)
