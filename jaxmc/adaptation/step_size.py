"""Step size, by stochastic approximation on the acceptance rate of all chains together."""

import math
from typing import NamedTuple

import numpy as np

_LIMIT = 40.0  # on the log step size, so that a flat or an impassable density leaves it finite in float32


class StepSize(NamedTuple):
    log_value: float
    log_average: float
    last_error: float = 0.0
    reversals: float = 0.0
    averaged: int = 0
    streak: int = 0
    """Rounds since the error last changed sign."""


def start(value: float) -> StepSize:
    """The search, begun at `value`."""
    return StepSize(math.log(value), math.log(value))


def update(search: StepSize, rate: float, target: float, *, average: bool) -> StepSize:
    """Move towards the `target` acceptance rate. The gain falls only as the error changes sign (Kesten, 1958)."""
    error = rate - target
    turned = error * search.last_error < 0
    streak = 0 if turned else search.streak + 1
    reversals = (search.reversals + turned) * (0.7 if streak >= 6 else 1)
    change = 1.5 * error / (1 + reversals) ** 0.5
    if (search.reversals < 3 or streak >= 4) and not 0.02 < rate < 0.99:
        change = math.copysign(max(abs(change), math.log(2)), error)
    log_value = min(max(search.log_value + change, -_LIMIT), _LIMIT)
    averaged = search.averaged + 1 if average else 0
    log_average = search.log_average + (log_value - search.log_average) / max(averaged, 1)
    return StepSize(log_value, log_average, error, reversals, averaged, streak)


def within(search: StepSize, low: float, high: float) -> StepSize:
    """The search, kept between two step sizes."""
    bounds = math.log(low) if low else -math.inf, math.log(high)
    log_value, log_average = (min(max(value, bounds[0]), bounds[1]) for value in search[:2])
    return search._replace(log_value=log_value, log_average=log_average)


def for_new_metric(search: StepSize, log_shrinkage: float) -> StepSize:
    """Raise the gain again. A step that was small only because the old metric was far too wide grows to match."""
    log_value = search.log_value
    if log_shrinkage > 1:
        log_value = max(log_value, min(log_value + log_shrinkage - 1, 0.0))
    return search._replace(log_value=log_value, reversals=search.reversals / 2)


def pooled_rate(rates: np.ndarray, *, harmonic: bool) -> float:
    """One acceptance rate for all chains. The harmonic mean gives weight to a chain that is nearly stuck."""
    return float(1 / np.mean(1 / np.maximum(rates, 0.1)) if harmonic and rates.max() > 0.1 else rates.mean())
