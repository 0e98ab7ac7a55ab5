"""Tuning that keeps up with a falling temperature.

Warm-up's tuners settle on one density and pool the chains' positions. Restarts sit in different basins of a density
that keeps narrowing, so here the gain never falls, and a metric is learned from how far each chain itself has moved.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners.protocol import tuner_for
from jaxmc.core.combinator import inner_kernels, unprefixed
from jaxmc.core.metric import Dense, Diagonal
from jaxmc.core.trees import PyTree, finite_rows

_LEAPFROG_STEPS = 6
_FIRST_CEILING = 2.0  # how far starts are dispersed


class Stage(NamedTuple):
    """What tuning sees of one stage. Arrays have the chains first."""

    before: Any
    after: Any
    rates: Mapping[str, np.ndarray]
    improving: bool
    """Whether most chains beat their best value."""


class Cooling:
    """Holds a prepared `kernel`, and keeps choosing the step sizes and metrics that were left at None."""

    def __init__(self, kernel: Any, size: int = 1) -> None:
        traits = kernel.traits()
        self.size = size = traits.size or size
        self.inner = [Cooling(each, size) for each in inner_kernels(kernel)]
        self.target = traits.tune_step_to(size) if traits.tune_step_to else 0.0
        self.tunes_step, self.tunes_metric = bool(self.target), bool(traits.tune_metric)
        self.ceiling = _FIRST_CEILING
        if self.inner:
            kernel = kernel.replace(kernels=tuple(each.kernel for each in self.inner))
        if self.tunes_metric:
            dense = 1 < size <= limits.LARGEST_COOLED_DENSE and traits.tune_metric != "diagonal"
            kernel = kernel.replace(metric=Dense.of(np.eye(size)) if dense else Diagonal(scale=np.ones(size)))
        if traits.tune_length:
            kernel = kernel.replace(num_steps=_LEAPFROG_STEPS)
        tuner = tuner_for(kernel, size)
        self.kernel: Any = tuner.init(kernel)[0] if tuner else kernel

    @property
    def active(self) -> bool:
        return self.tunes_step or self.tunes_metric or any(each.active for each in self.inner)

    @property
    def memory(self) -> PyTree:
        """All that tuning has changed. Setting it goes on from there."""
        return self.kernel, self.ceiling, [each.memory for each in self.inner]

    @memory.setter
    def memory(self, memory: PyTree) -> None:
        self.kernel, self.ceiling, inner = memory
        for each, own in zip(self.inner, inner, strict=True):
            each.memory = own

    def cool(self, ratio: float) -> None:
        """The temperature is multiplied by `ratio`, and so a smooth basin's width by its root."""
        for each in self.inner:
            each.cool(ratio)
        if self.tunes_step:
            self._set_step(self.kernel.step_size * math.sqrt(ratio))
        self._gather()

    def update(self, seen: Stage) -> None:
        for index, each in enumerate(self.inner):
            if each.active:
                rates = unprefixed(self.kernel.names[index], seen.rates)
                each.update(Stage(seen.before.inner[index], seen.after.inner[index], rates, seen.improving))
        if self.tunes_step:
            self._update_step(seen)
        if self.tunes_metric and self.size > 1:
            moves = (np.asarray(seen.after.position, float) - seen.before.position).reshape(-1, self.size)
            self.kernel = self.kernel.replace(metric=_next_metric(self.kernel.metric, moves))
        self._gather()

    def _update_step(self, seen: Stage) -> None:
        rates = seen.rates.get("acceptance_rate", np.zeros(0))
        rates = rates[~np.isnan(rates)]
        if not rates.size:
            return
        rate = float(rates.mean())
        factor = math.exp(2 * (rate - self.target))
        if not limits.COOLED_RATES[0] <= rate <= limits.COOLED_RATES[1]:
            factor = 0.2 if rate < self.target else 4.0
        # On a plateau everything is accepted, and a step that grew for that reason alone would grow without end.
        if seen.improving:
            self.ceiling = max(self.ceiling, self.kernel.step_size * factor)
        self._set_step(self.kernel.step_size * factor)

    def _set_step(self, step_size: float) -> None:
        self.kernel = self.kernel.replace(step_size=min(max(step_size, limits.SMALLEST_COOLED_STEP), self.ceiling))

    def _gather(self) -> None:
        if self.inner:
            self.kernel = self.kernel.replace(kernels=tuple(each.kernel for each in self.inner))


def _next_metric(metric: Any, moves: np.ndarray) -> Any:
    """Shift the shape towards that of the moves, each scaled to one length so that no leap dominates."""
    size, dense = moves.shape[1], isinstance(metric, Dense)
    with np.errstate(all="ignore"):
        white = np.linalg.solve(metric.factor, moves.T).T if dense else moves / metric.scale
        white = white / np.sqrt((white**2).mean(axis=1, keepdims=True))
    white = finite_rows(white)
    if not len(white):
        return metric
    gain = min(len(white) / (len(white) + (4 * size if dense else 32)), limits.MOST_COOLED_GAIN)
    if not dense:
        scale = metric.scale * np.sqrt(1 - gain + gain * (white**2).mean(axis=0))
        return Diagonal(scale=np.maximum(scale / np.sqrt((scale**2).mean()), 1e-12))
    factor = metric.factor @ np.linalg.cholesky((1 - gain) * np.eye(size) + gain * white.T @ white / len(white))
    factor /= np.sqrt((factor**2).sum() / size)
    np.fill_diagonal(factor, np.maximum(np.diagonal(factor), 1e-12))
    return Dense.of(factor)
