"""The tuner of a single kernel: its step size, metric and trajectory length, whichever were left at None.

It runs in NumPy, or traced for `warmup` and for a GPU. Unless the metric is of low rank, the kernel, the memory and the
round may all have a first axis of data sets. Each is then tuned by its own chains alone.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.stages import BEFORE_ANY, Stage
from jaxmc.adaptation.tuners import metric, step_size, trajectory, window
from jaxmc.adaptation.tuners.metric import Points
from jaxmc.adaptation.tuners.protocol import Round, Tuner, either, tuner_for
from jaxmc.adaptation.tuners.window import Window
from jaxmc.core.kernel import Kernel
from jaxmc.core.metric import Dense, Diagonal, LowRank, Metric
from jaxmc.core.trees import Numbers, concatenated, taken, where_rows
from jaxmc.core.validation import is_traced


class Memory(NamedTuple):
    step: step_size.StepSize
    length: trajectory.Length | None
    window: Window
    scale: Numbers
    outside: Numbers = 0.0
    """The recent share of trajectories that ended outside the support."""
    failures: tuple[Numbers, Numbers] = (0, 0)
    """Late trajectories with a large energy error, and all late ones."""


class SingleTuner:
    def __init__(self, kernel: Kernel, size: int) -> None:
        traits = kernel.traits()
        self.size = size
        self.target = traits.tune_step_to(size) if traits.tune_step_to else None
        self.kind = metric.resolve_kind(traits.tune_metric, size) if traits.tune_metric else ""
        self.has_gradient = traits.gradient
        self.timed = traits.timed_trajectory
        self.least_step = traits.least_step
        tuned = {"step_size": self.target, "metric": self.kind, "trajectory_length": traits.tune_length}
        self.learned = tuple(name for name, is_tuned in tuned.items() if is_tuned)

    def init(self, kernel: Any) -> tuple[Kernel, Memory]:
        xp = jax.numpy if is_traced(kernel) else np
        ones = np.ones(self.size)
        length = trajectory.start(self.size) if "trajectory_length" in self.learned else None
        step = step_size.start(0.1)
        memory = Memory(step, length, window.empty(self.size, gradients=self.has_gradient), ones)
        if self.kind:
            kernel = kernel.replace(metric=metric.from_scales(self.kind, ones))
        if self.target:
            memory = memory._replace(step=step_size.within(step, self.least_step, math.inf, xp))
        return self._settings(kernel.replace(_learned=self.learned), memory, BEFORE_ANY, xp), memory

    def resumed(self, kernel: Any, memory: Memory, xp: ModuleType = jax.numpy) -> Memory:
        """The memory from `init`, with its searches at the settings of a `kernel` that was tuned before."""
        if self.target:
            memory = memory._replace(step=step_size.StepSize(xp.log(kernel.step_size), xp.log(kernel.step_size)))
        if memory.length is not None:
            log_length = xp.log(kernel.trajectory_length)
            memory = memory._replace(length=memory.length._replace(log_value=log_length, log_average=log_length))
        if self.kind:
            dense = isinstance(kernel.metric, Dense)
            memory = memory._replace(
                scale=xp.linalg.norm(kernel.metric.factor, axis=1) if dense else kernel.metric.scale
            )
        return memory

    def update(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Kernel, Memory]:
        with np.errstate(all="ignore"):
            if self.timed:
                memory = _count_failures(memory, seen)
            if seen.longest is not None:
                outside = np.mean(seen.state.last.error == -np.inf)
                length = kernel.trajectory_length * np.exp(limits.MOST_OUTSIDE - outside)
                kernel = kernel.replace(trajectory_length=float(min(length, seen.longest)))
            if self.target:
                memory = memory._replace(step=self._next_step(kernel, memory, seen))
            if memory.length is not None:
                memory = memory._replace(length=_next_length(kernel, memory, seen))
            if self.kind:
                learned, memory = self._next_metric(kernel.metric, memory, seen)
                kernel = kernel.replace(metric=learned)
        return self._settings(kernel, memory, seen.stage, seen.xp), memory

    def _settings(self, kernel: Any, memory: Memory, stage: Stage, xp: ModuleType) -> Kernel:
        def value(search: step_size.StepSize | trajectory.Length) -> Numbers:
            return xp.exp(xp.where(stage.is_last, search.log_average, search.log_value))

        settings = {}
        if self.target:
            settings["step_size"] = value(memory.step)
        if self.target and self.timed:
            failure_rate = memory.failures[0] / xp.maximum(memory.failures[1], 1)
            fine_share = xp.minimum(0.02 + 15 * failure_rate, limits.MOST_FINE_SHARE)
            settings["fine_share"] = xp.where(stage.is_last, fine_share, kernel.fine_share)
        if memory.length is not None:
            step = settings.get("step_size", kernel.step_size)
            length = xp.maximum(value(memory.length), xp.where(stage.learns_length, 0, 2.5 * step))
            settings["trajectory_length"] = xp.minimum(length, stage.most_steps * step)
        if xp is np:
            settings = {name: each if each.ndim else float(each) for name, each in settings.items()}
        return kernel.replace(**settings)

    def _next_step(self, kernel: Any, memory: Memory, seen: Round) -> step_size.StepSize:
        assert self.target is not None
        xp = seen.xp
        rates = _by_set(seen.stats["acceptance_rate"], memory)
        rate = step_size.pooled_rate(rates, harmonic=self.timed & (memory.outside < limits.WALLED), xp=xp)
        longest = math.inf
        if self.timed and kernel.trajectory_length is not None:
            is_set = seen.stage.learns_length | (memory.length is None)  # or else it follows the step size for now
            # Smaller steps would leave the support just as often.
            rate = xp.where(is_set, rate / (1 - memory.outside), rate)
            # A step longer than the trajectory is cut to fit it, so beyond that the rate says nothing.
            longest = xp.where(is_set, limits.LONGEST_STEP * kernel.trajectory_length, longest)
        # Particles' densities only narrow, and their few rounds would not undo a step past the edge of stability.
        may_double = not (seen.stationary and seen.stage.is_past_burn_in)
        search = step_size.update(
            memory.step, rate, self.target, average=seen.stage.averages, may_double=may_double, xp=xp
        )
        search = step_size.within(search, self.least_step, longest, xp)
        return where_rows(xp.isnan(rate), memory.step, search)

    def _next_metric(self, old: Metric, memory: Memory, seen: Round) -> tuple[Metric, Memory]:
        stage = seen.stage
        points = either(stage.keeps_points, lambda: window.extended(memory.window, seen), lambda: memory.window)
        kept = memory._replace(window=points)
        is_due = stage.keeps_points & (stage.fits_metric | (stage.is_first & self.has_gradient))
        learned, scale, step = either(
            is_due, lambda: self._fitted(old, kept, seen), lambda: (old, kept.scale, kept.step)
        )
        return learned, kept._replace(scale=scale, step=step)

    def _fitted(self, old: Metric, memory: Memory, seen: Round) -> tuple[Metric, Numbers, step_size.StepSize]:
        """The metric, its scales alone, and the search for a step size under it."""
        xp = seen.xp
        points, found = window.usable(memory.window, seen)
        if xp is np and not found.any():
            return old, memory.scale, memory.step
        if seen.stationary and memory.outside > limits.WALLED and metric.held_by_walls(points):
            points = points._replace(gradient=None)
        is_guess = seen.stage.is_first & self.has_gradient
        scale = metric.estimate_scales(points, memory.scale, xp)
        if points.gradient is not None:
            scale = either(is_guess, lambda: metric.scales_from_gradients(points.gradient, xp), lambda: scale)
        learned = either(
            is_guess | seen.stage.fits_scales_only,
            lambda: metric.from_scales(self.kind, scale, xp),
            lambda: _estimated(self.kind, points, scale, window.independent_points(memory.window, seen), xp),
        )
        shrinkage = xp.where(is_guess, 0.0, xp.log(memory.scale / scale).min(axis=-1))
        step = step_size.for_new_metric(memory.step, shrinkage, xp)
        return where_rows(found, (learned, scale, step), (old, memory.scale, memory.step))


def _by_set(values: Numbers, memory: Memory) -> Numbers:
    """With all of one data set's values on the last axis."""
    return values.reshape(*memory.scale.shape[:-1], -1)


def _estimated(kind: str, points: Points, scale: Numbers, independent: Numbers, xp: ModuleType) -> Metric:
    """The metric, or the scales alone where its algebra fails. Halving finds the data sets in which it does."""
    try:
        learned = metric.estimate(kind, points, scale, independent, xp)
    except np.linalg.LinAlgError:
        if scale.ndim == 1 or len(scale) == 1:
            return metric.from_scales(kind, scale)
        halves = np.array_split(np.arange(len(scale)), 2)
        parts = [_estimated(kind, taken(points, half), scale[half], independent[half], xp) for half in halves]
        return concatenated(parts)
    if xp is np:
        return learned
    # Where NumPy raises, JAX gives NaN.
    is_finite = xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(learned)]).all()
    return where_rows(is_finite, learned, metric.from_scales(kind, scale, xp))


def _count_failures(memory: Memory, seen: Round) -> Memory:
    xp = seen.xp
    error = _by_set(seen.state.last.error, memory)
    outside = memory.outside + 0.3 * (xp.mean(error == -np.inf, axis=-1) - memory.outside)
    outside = xp.minimum(outside, limits.MOST_COUNTED_OUTSIDE)
    failed = memory.failures[0] + seen.stage.counts_failures * xp.sum(~(error < limits.LARGE_ENERGY_ERROR), axis=-1)
    counted = memory.failures[1] + seen.stage.counts_failures * error.shape[-1]
    return memory._replace(outside=outside, failures=(failed, counted))


def _next_length(kernel: Any, memory: Memory, seen: Round) -> trajectory.Length:
    xp = seen.xp
    search = memory.length
    assert search is not None

    def updated() -> trajectory.Length:
        origin, momentum, duration, _ = seen.state.last
        chains, size = origin.shape[-2:]
        watched = np.s_[..., :: max(chains // max(limits.LENGTH_CHAINS, limits.LENGTH_ENTRIES // size), 1), :]
        origin, duration = origin[watched], duration[..., None][watched]
        reach = xp.where(duration > 0, duration * _unwhitened(kernel.metric, momentum[watched], xp), 0)
        end = xp.where(duration > 0, seen.state.position[watched], origin)
        moves = origin.astype(float), end.astype(float), reach
        moves = trajectory.compressed(search, *moves, xp) if seen.reparameterised else moves
        step = xp.asarray(kernel.step_size, float)
        length = xp.asarray(kernel.trajectory_length, float)
        settle, is_mapped = seen.stage.settles_length, seen.reparameterised
        moved = trajectory.update(
            search, *moves, length / step, memory.outside, settle=settle, is_mapped=is_mapped, xp=xp
        )
        shortest = limits.SHORTEST_LENGTH * step
        if seen.reparameterised:
            shortest = xp.maximum(shortest, limits.SHORTEST_MAPPED_LENGTH * (memory.outside < limits.WALLED))
        return trajectory.within(moved, shortest, limits.MOST_LENGTH_GROWTH * length, xp)

    return either(seen.stage.learns_length, updated, lambda: search)


def _unwhitened(shape: Metric, rows: Numbers, xp: ModuleType) -> Numbers:
    """`Metric.unwhiten` for each row."""
    if isinstance(shape, Dense):
        return rows @ xp.asarray(shape.factor).mT
    if isinstance(shape, LowRank):
        rows = rows + (rows @ shape.directions.mT * (shape.stretch[..., None, :] - 1)) @ shape.directions
    return rows * xp.asarray(shape.scale)[..., None, :] if isinstance(shape, Diagonal | LowRank) else rows


@tuner_for.register
def _(kernel: Kernel, size: int | None) -> Tuner | None:
    tuner = SingleTuner(kernel, size or 1)
    return tuner if tuner.learned else None
