"""Step size, by stochastic approximation on the acceptance rate of all chains together."""

import math
from typing import Any, NamedTuple

import numpy as np

_LIMIT = 40.0  # on the log step size, so that a flat or an impassable density leaves it finite in float32


class StepSize(NamedTuple):
    """Each field is a number, or has one for each data set."""

    log_value: Any
    log_average: Any
    last_error: Any = 0.0
    reversals: Any = 0.0
    averaged: Any = 0
    streak: Any = 0
    """Rounds since the error last changed sign."""


def start(value: float) -> StepSize:
    """The search, begun at `value`."""
    return StepSize(math.log(value), math.log(value))


def update(search: StepSize, rate: Any, target: float, *, average: bool) -> StepSize:
    """Move towards the `target` acceptance rate. The gain falls only as the error changes sign (Kesten, 1958)."""
    error = rate - target
    turned = error * search.last_error < 0
    streak = np.where(turned, 0, search.streak + 1)
    reversals = (search.reversals + turned) * np.where(streak >= 6, 0.7, 1)
    change = 1.5 * error / np.sqrt(1 + reversals)
    far_off = ((search.reversals < 3) | (streak >= 4)) & ((rate <= 0.02) | (rate >= 0.99))
    change = np.copysign(np.maximum(abs(change), far_off * math.log(2)), error)
    log_value = _between(search.log_value + change, -_LIMIT, _LIMIT)
    averaged = (search.averaged + 1) * average
    log_average = search.log_average + (log_value - search.log_average) / np.maximum(averaged, 1)
    return StepSize(log_value, log_average, error, reversals, averaged, streak)


def within(search: StepSize, low: float, high: Any) -> StepSize:
    """The search, kept between two step sizes."""
    bounds = math.log(low) if low else -math.inf, np.log(high)
    log_value, log_average = (_between(value, *bounds) for value in search[:2])
    return search._replace(log_value=log_value, log_average=log_average)


def for_new_metric(search: StepSize, log_shrinkage: Any) -> StepSize:
    """Raise the gain again. A step that was small only because the old metric was far too wide grows to match."""
    log_value = np.maximum(search.log_value, np.minimum(search.log_value + log_shrinkage - 1, 0.0))
    return search._replace(log_value=log_value, reversals=search.reversals / 2)


def pooled_rate(rates: np.ndarray, *, harmonic: Any) -> np.ndarray:
    """One rate for the chains on the last axis, NaN left out. The harmonic mean heeds a chain that is nearly stuck."""
    ran = ~np.isnan(rates)
    rates, count = np.where(ran, rates, 0), ran.sum(axis=-1)
    harmonic_mean = count / np.sum(ran / np.maximum(rates, 0.1), axis=-1)
    return np.where(harmonic & (rates.max(axis=-1) > 0.1), harmonic_mean, rates.sum(axis=-1) / count)


def _between(value: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(value, low), high)  # np.clip takes several times as long on one number
