"""HMC's trajectory length, by Adam on the effective draws per gradient of the slowest scalars.

For each coordinate and its centred square, J = E[(f′ − f)²] / 2 Var f is one minus the lag-1 autocorrelation, and a
draw is worth about J / (2 − J). The end momentum gives J's derivative in the length, as in ChEES (Hoffman, Radul and
Sountsov, 2021); as in SNAPER (Sountsov and Hoffman, 2022), it is the slowest scalars that count.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.trees import where_rows

_REMEMBERED_DRAWS = 256
_ADAM_START, _DECAY = (0, 0.0, 0.0), 0.95
_WATCH_FIRST = 4  # rounds, before the moments are used
_OVERHEAD = 0.5  # what a transition costs beyond its gradients, in gradients
_BULK = 1.3  # standard deviations, beyond which a coordinate is compressed
_START = 1.5  # a quarter of a turn of a whitened normal, or a little under


class Length(NamedTuple):
    """Every field may have a first axis of data sets, and so then have all the arguments below."""

    log_value: Any
    log_average: Any
    averaged: Any
    adam: Any
    centre: np.ndarray
    moments: np.ndarray
    """Recent means, for each coordinate, of its centred square and fourth power, and of (f′ − f)² / 2 for both f."""
    updates: Any


def start(size: int) -> Length:
    """The search, for a vector of this length."""
    return Length(math.log(_START), math.log(_START), 0, _ADAM_START, np.zeros(size), np.zeros((4, size)), 0)


def update(
    search: Length,
    origin: np.ndarray,
    end: np.ndarray,
    reach: np.ndarray,
    steps: Any,
    outside: Any,
    *,
    settle: bool,
) -> Length:
    """One Adam step from one transition of each chain. `reach` is the derivative of `end` in the log of the length.

    `outside` is the share of trajectories that end outside the support, which no derivative of their ends can see.
    """
    chains, updates = end.shape[-2], search.updates + 1
    weight = np.maximum(2 / (updates + 1), min(chains / _REMEMBERED_DRAWS, 0.2))[..., None]
    centre = search.centre + weight * (end.sum(axis=-2) / chains - search.centre)
    origin, end = origin - centre[..., None, :], end - centre[..., None, :]
    square = end * end
    change = np.array([end - origin, square - origin * origin])
    latest = np.array([square, square * square, *(0.5 * change * change)]).sum(axis=-2) / chains
    moments = search.moments.swapaxes(0, -2)
    moments = moments + weight * (latest - moments)
    finite = np.isfinite(moments).all(axis=(0, -1))
    watched = search._replace(centre=centre, moments=moments.swapaxes(0, -2), updates=updates)

    variances = np.array([moments[0], moments[1] - moments[0] ** 2])
    decorrelation = np.clip(moments[2:] / variances, 1e-12, 1.5)
    slopes = (change * np.array([reach, 2 * end * reach])).sum(axis=-2) / chains
    gains = slopes / variances / decorrelation * 2 / (2 - decorrelation)
    slowest = decorrelation.min(axis=(0, -1))
    attention = (slowest[..., None] / decorrelation) ** 8
    # A scalar that barely decorrelates oscillates about a slow drift, which lag 1 hides and length speeds up.
    cost = steps / (steps + _OVERHEAD) * np.minimum(1.0, 0.4 + slowest)
    # One axis at a time, since NumPy would add a lone data set's terms in another order.
    gain = (attention * gains).sum(axis=0).sum(axis=-1) / attention.sum(axis=0).sum(axis=-1)
    gradient = gain - cost + 1.5 * np.log1p(-outside)

    direction, adam = _adam(np.minimum(np.maximum(gradient, -10), 10), search.adam)
    log_value = search.log_value + (0.04 if settle else 0.1) * direction
    averaged = (search.averaged + 1) * settle
    log_average = search.log_average + (log_value - search.log_average) / np.maximum(averaged, 1)
    moved = watched._replace(log_value=log_value, log_average=log_average, averaged=averaged, adam=adam)
    return where_rows(finite, where_rows((updates >= _WATCH_FIRST) & np.isfinite(gradient), moved, watched), search)


def compressed(search: Length, origin: np.ndarray, end: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, ...]:
    """The arguments of `update`, with each coordinate's tails drawn in.

    A hierarchy's log-scales have long exponential tails, and one far excursion would sway the length for many rounds.
    It is not done otherwise, since tails that are really heavy need the long trajectories that they lead to.
    """
    if search.updates < 2:
        return origin, end, reach
    centre, width = search.centre, _BULK * np.sqrt(search.moments[0]) + 1e-300
    points = (centre + width * np.arcsinh((x - centre) / width) for x in (origin, end))
    return *points, reach / np.hypot(1, (end - centre) / width)


def within(search: Length, low: Any, high: Any) -> Length:
    """The search, kept between two lengths."""
    return search._replace(log_value=np.minimum(np.maximum(search.log_value, np.log(low)), np.log(high)))


def _adam(gradient: Any, memory: Any) -> tuple[Any, Any]:
    """With no momentum. For one number, optax's would cost a compilation and then more than the rest of a round."""
    count, square = np.asarray(memory[0]) + 1, _DECAY * np.asarray(memory[2], float) + (1 - _DECAY) * gradient**2
    return gradient / (np.sqrt(square / (1 - _DECAY**count)) + 1e-8), (count, gradient, square)
