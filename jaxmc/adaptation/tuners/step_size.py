"""Step size, by stochastic approximation on the acceptance rate of all chains together."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.stages import Flag
from jaxmc.core.trees import Numbers


class StepSize(NamedTuple):
    """Each field is a number, or has one for each data set."""

    log_value: Numbers
    log_average: Numbers
    last_error: Numbers = 0.0
    reversals: Numbers = 0.0
    averaged: Numbers = 0
    streak: Numbers = 0
    """Rounds since the error last changed sign."""


def start(value: float) -> StepSize:
    """The search, begun at `value`."""
    return StepSize(math.log(value), math.log(value))


def update(
    search: StepSize, rate: Numbers, target: float, *, average: Flag, may_double: Flag = True, xp: ModuleType = np
) -> StepSize:
    """Move towards the `target` acceptance rate. The gain falls only as the error changes sign (Kesten, 1958)."""
    error = rate - target
    turned = error * search.last_error < 0
    streak = xp.where(turned, 0, search.streak + 1)
    reversals = (search.reversals + turned) * xp.where(streak >= limits.LONG_STREAK, 0.7, 1)
    change = 1.5 * error / xp.sqrt(1 + reversals)
    is_searching = (search.reversals < limits.SETTLING_REVERSALS) | (streak >= limits.SHORT_STREAK)
    far_off = is_searching & ((rate <= limits.FAR_OFF_RATES[0]) | (may_double & (rate >= limits.FAR_OFF_RATES[1])))
    change = xp.copysign(xp.maximum(abs(change), far_off * math.log(2)), error)
    log_value = _between(search.log_value + change, -limits.LARGEST_LOG_STEP, limits.LARGEST_LOG_STEP, xp)
    averaged = (search.averaged + 1) * average
    log_average = search.log_average + (log_value - search.log_average) / xp.maximum(averaged, 1)
    return StepSize(log_value, log_average, error, reversals, averaged, streak)


def within(search: StepSize, low: Numbers, high: Numbers, xp: ModuleType = np) -> StepSize:
    """The search, kept between two step sizes."""
    with np.errstate(divide="ignore"):
        bounds = xp.log(low), xp.log(high)
    log_value, log_average = (_between(value, *bounds, xp) for value in search[:2])
    return search._replace(log_value=log_value, log_average=log_average)


def for_new_metric(search: StepSize, log_shrinkage: Numbers, xp: ModuleType = np) -> StepSize:
    """Raise the gain again. A step that was small only because the old metric was far too wide grows to match."""
    log_value = xp.maximum(search.log_value, xp.minimum(search.log_value + log_shrinkage - 1, 0.0))
    return search._replace(log_value=log_value, reversals=search.reversals / 2)


def pooled_rate(rates: Numbers, *, harmonic: Flag, xp: ModuleType = np) -> Numbers:
    """One rate for the chains on the last axis, NaN left out. The harmonic mean heeds a chain that is nearly stuck."""
    ran = ~xp.isnan(rates)
    rates = xp.where(ran, rates, 0)
    count = ran.sum(axis=-1)
    harmonic_mean = count / xp.sum(ran / xp.maximum(rates, limits.LEAST_POOLED_RATE), axis=-1)
    any_moves = rates.max(axis=-1) > limits.LEAST_POOLED_RATE
    return xp.where(harmonic & any_moves, harmonic_mean, rates.sum(axis=-1) / count)


def _between(value: Numbers, low: Numbers, high: Numbers, xp: ModuleType) -> Numbers:
    return xp.minimum(xp.maximum(value, low), high)  # np.clip takes several times as long on one number
