"""HMC's trajectory length, by Adam on the effective draws per gradient of the slowest scalars.

For each coordinate and its centred square, J = E[(f′ − f)²] / 2 Var f is one minus the lag-1 autocorrelation, and a
draw is worth about J / (2 − J). The end momentum gives J's derivative in the length, as in ChEES (Hoffman, Radul and
Sountsov, 2021); as in SNAPER (Sountsov and Hoffman, 2022), it is the slowest scalars that count.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxmc.core.compilation import RUN_ONCE_OPTIONS, compile_in_background

_ADAM = optax.scale_by_adam(b1=0.0, b2=0.95)
_MEMORY = 0.95
_OVERHEAD = 0.7  # what a transition costs beyond its gradients, in gradients
_START = 1.5  # a quarter of a turn of a whitened normal, or a little under


class Length(NamedTuple):
    log_value: float
    log_average: float
    averaged: int
    adam: Any
    jumps: np.ndarray
    """Discounted sums of (f′ − f)² / 2, for the coordinates and then their squares."""
    weight: float


def start(size: int) -> Length:
    """The search, for a vector of this length."""
    _adam()
    return Length(math.log(_START), math.log(_START), 0, _adam_start(), np.zeros((2, size)), 0.0)


def update(
    search: Length,
    origin: np.ndarray,
    end: np.ndarray,
    reach: np.ndarray,
    variances: np.ndarray,
    steps: float,
    *,
    average: bool,
) -> Length:
    """One Adam step from one transition of each chain.

    `origin` and `end` are centred, `reach` is the derivative of `end` in the log of the length, and `variances` are
    those of the coordinates and of their squares.
    """
    change = np.stack([end - origin, end**2 - origin**2])
    slopes = np.stack([change[0] * reach, change[1] * 2 * end * reach]).mean(axis=1)
    jumps, weight = _MEMORY * search.jumps + 0.5 * np.mean(change**2, axis=1), _MEMORY * search.weight + 1
    decorrelation = np.clip(jumps / weight / variances, 1e-12, 1.5)
    attention = (decorrelation.min() / decorrelation) ** 4
    gains = slopes / variances / decorrelation * 2 / (2 - decorrelation)
    gradient = np.sum(attention * gains) / attention.sum() - steps / (steps + _OVERHEAD)
    if not np.isfinite(gradient):
        return search
    direction, adam = _adam().result()(np.float32(np.clip(gradient, -10, 10)), search.adam)
    log_value = search.log_value + 0.1 * float(direction)
    averaged = search.averaged + 1 if average else 0
    log_average = search.log_average + (log_value - search.log_average) / max(averaged, 1)
    return Length(log_value, log_average, averaged, jax.tree.map(np.asarray, adam), jumps, weight)


def within(search: Length, low: float, high: float) -> Length:
    """The search, kept between two lengths."""
    return search._replace(log_value=min(max(search.log_value, math.log(low)), math.log(high)))


def _adam_start() -> Any:
    return optax.ScaleByAdamState(count=np.int32(0), mu=np.float32(0), nu=np.float32(0))


@functools.cache
def _adam() -> Any:
    return compile_in_background(_ADAM.update, np.float32(0), _adam_start(), options=RUN_ONCE_OPTIONS)
