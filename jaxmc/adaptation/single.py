"""The tuner of a single kernel: its step size, metric and trajectory length, whichever were left at None."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.adaptation import metric, step_size, trajectory
from jaxmc.adaptation.metric import Points
from jaxmc.adaptation.tuner import Round, Tuner, tuner_for
from jaxmc.core.kernel import Kernel
from jaxmc.core.metric import Dense, Diagonal, LowRank
from jaxmc.kernels.continuous import VectorKernel
from jaxmc.kernels.hmc import HMC, MAX_STEPS

# Shares of the rounds.
_METRIC_UPDATES = (0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.19, 0.26, 0.35, 0.46, 0.6, 0.75)
_LENGTH_FROM = 0.2
_AVERAGE_FROM = 0.82
_MOST_POINTS = 32  # kept from each round


class Memory(NamedTuple):
    step: step_size.StepSize
    length: trajectory.Length | None
    window: Points
    """The later half of the rounds so far, as (round, chain, scalar)."""
    scale: np.ndarray
    centre: np.ndarray
    variances: np.ndarray


class SingleTuner:
    def __init__(self, kernel: Any, size: int) -> None:
        self.size = size
        self.target = getattr(kernel, "target_acceptance", None)
        if self.target is None and hasattr(kernel, "best_acceptance"):
            self.target = kernel.best_acceptance(size)
        self.tunes_step = self.target is not None and getattr(kernel, "step_size", 1) is None
        self.tunes_metric = isinstance(kernel, VectorKernel) and kernel.metric is None
        self.tunes_length = isinstance(kernel, HMC) and kernel.num_steps is None and kernel.trajectory_length is None
        self.kind = metric.resolve_kind(kernel.metric_kind, size) if self.tunes_metric else ""
        self.has_score = getattr(kernel, "has_score", False)
        self.least_step = math.sqrt(2 * (getattr(kernel, "shift", None) or 0.0))

    def init(self, kernel: Any) -> tuple[Any, Memory]:
        empty, ones = np.zeros((0, 0, self.size)), np.ones(self.size)
        length = trajectory.start(self.size) if self.tunes_length else None
        window = Points(empty, empty if self.has_score else None)
        memory = Memory(
            step_size.start(max(0.1, self.least_step)), length, window, ones, 0 * ones, np.stack([ones] * 2)
        )
        if self.tunes_metric:
            kernel = kernel.replace(metric=metric.from_scales(self.kind, ones))
        return self._settings(kernel, memory, 0.0), memory

    def update(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Any, Memory]:
        average = seen.progress > _AVERAGE_FROM
        with np.errstate(all="ignore"):
            if self.tunes_step:
                memory = memory._replace(step=self._next_step(kernel, memory.step, seen, average))
            if memory.length is not None and seen.progress > _LENGTH_FROM:
                memory = memory._replace(length=_next_length(kernel, memory, seen, average))
            if (self.tunes_metric or self.tunes_length) and seen.progress < _AVERAGE_FROM:
                memory = memory._replace(window=self._remember(memory.window, seen))
                kernel, memory = self._next_metric(kernel, memory, seen)
        return self._settings(kernel, memory, seen.progress), memory

    def _settings(self, kernel: Any, memory: Memory, progress: float) -> Any:
        def value(search: Any) -> float:
            return math.exp(search.log_average if progress == 1 else search.log_value)

        if self.tunes_step:
            kernel = kernel.replace(step_size=value(memory.step))
        if memory.length is not None:
            # Long trajectories are wasted until the metric has had a chance to make them unnecessary.
            most_steps = MAX_STEPS if progress == 1 else min(MAX_STEPS, 4 * 2 ** (12 * progress))
            kernel = kernel.replace(trajectory_length=min(value(memory.length), most_steps * float(kernel.step_size)))
        return kernel

    def _next_step(self, kernel: Any, search: step_size.StepSize, seen: Round, average: bool) -> step_size.StepSize:
        rates = seen.stats["acceptance_rate"]
        rates = rates[~np.isnan(rates)]
        if not rates.size or self.target is None:
            return search
        rate = step_size.pooled_rate(rates, harmonic=isinstance(kernel, HMC))
        search = step_size.update(search, rate, self.target, average=average)
        if self.least_step and search.log_value < math.log(self.least_step):
            floor = math.log(self.least_step)
            search = search._replace(log_value=floor, log_average=max(search.log_average, floor))
        return search

    def _remember(self, window: Points, seen: Round) -> Points:
        chains = len(seen.state.position)
        count = min(chains, _MOST_POINTS if self.size <= 2000 else 8)
        picked = (np.arange(count) + seen.number * count) % chains

        def extended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([old.reshape(-1, count, self.size), new[None, picked]])[-(seen.number // 2 + 2) :]

        gradients = None if window.gradient is None else extended(window.gradient, seen.state.gradient)
        return Points(extended(window.x, seen.state.position), gradients)

    def _next_metric(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Any, Memory]:
        first = seen.number == 0 and self.has_score
        if not first and not any(seen.number / seen.total < share <= seen.progress for share in _METRIC_UPDATES):
            return kernel, memory
        points = _usable(memory.window)
        if not len(points.x):
            return kernel, memory
        centre = points.x.mean(axis=0)
        squares = (points.x - centre) ** 2
        memory = memory._replace(centre=centre, variances=np.stack([squares.mean(axis=0), squares.var(axis=0)]))
        if not self.tunes_metric:
            return kernel, memory
        if first and points.gradient is not None:
            scale = metric.scales_from_gradients(points.gradient)
        else:
            scale = metric.estimate_scales(points, memory.scale)
        if first or seen.progress < 0.06:
            learned = metric.from_scales(self.kind, scale)
        else:
            try:
                learned = metric.estimate(self.kind, points, scale, _independent_points(memory.window))
            except np.linalg.LinAlgError:
                learned = metric.from_scales(self.kind, scale)
        return kernel.replace(metric=learned), memory._replace(scale=scale, step=step_size.loosen(memory.step))


def _usable(window: Points) -> Points:
    """The window as rows, without those so large that their squares would overflow."""
    x = window.x.reshape(-1, window.x.shape[-1])
    gradient = None if window.gradient is None else window.gradient.reshape(x.shape)
    keep = (np.abs(x) < 1e50).all(axis=1) & (gradient is None or (np.abs(gradient) < 1e50).all(axis=1))
    return Points(x[keep], None if gradient is None else gradient[keep])


def _independent_points(window: Points) -> float:
    """About how many independent points the window is worth, from how far chains move between rounds."""
    rounds, chains, _ = window.x.shape
    moved = np.mean(np.diff(window.x, axis=0) ** 2, axis=(0, 1)) / (2 * window.x.var(axis=(0, 1)))
    decorrelation = min(float(np.median(np.nan_to_num(moved))), 1.0)
    return chains * (1 + (rounds - 1) * decorrelation)


def _next_length(kernel: HMC, memory: Memory, seen: Round, average: bool) -> trajectory.Length:
    assert memory.length is not None
    origin, momentum, duration = seen.state.last
    accepted = duration[:, None] > 0
    reach = np.where(accepted, duration[:, None] * _colour(kernel.metric, momentum), 0)
    end = np.where(accepted, seen.state.position, origin)
    step = float(kernel.step_size)
    search = trajectory.update(
        memory.length,
        origin - memory.centre,
        end - memory.centre,
        reach,
        memory.variances,
        float(kernel.trajectory_length) / step,
        average=average,
    )
    return trajectory.within(search, 0.7 * step, max(2 * float(kernel.trajectory_length), 0.7 * step))


def _colour(shape: Any, rows: np.ndarray) -> np.ndarray:
    """`Metric.colour` for each row, in NumPy."""
    if isinstance(shape, Dense):
        return rows @ np.asarray(shape.factor).T
    if isinstance(shape, LowRank):
        rows = rows + (rows @ shape.directions.T * (shape.stretch - 1)) @ shape.directions
    return rows * np.asarray(shape.scale) if isinstance(shape, Diagonal | LowRank) else rows


@tuner_for.register
def _(kernel: Kernel, size: int | None) -> Tuner | None:
    tuner = SingleTuner(kernel, size or 1)
    return tuner if tuner.tunes_step or tuner.tunes_metric or tuner.tunes_length else None
