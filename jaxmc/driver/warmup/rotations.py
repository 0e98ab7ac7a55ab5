"""The trial of quarter turns. It is made only where the metric's residual is small, and kept only if it gains."""

import math
from typing import Any

import numpy as np

from jaxmc.adaptation import burn_in, metric, normality
from jaxmc.adaptation.metric import Points
from jaxmc.adaptation.single import Window
from jaxmc.core.kernel import Kernel
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.warmup.state import WarmupState

EARLY_TRIALS = (0.08, 0.11, 0.15, 0.2, 0.27, 0.36, 0.47, 0.61)
"""The shares of the rounds at which a warm-up of free length may end with a trial."""
FEWEST_CHAINS = 4

_STAGES = (96, 128, 384)  # draws, over all chains; the metric is fitted again after each
_GATE_ROUNDS = 3
_SLACK = 3.0  # by which the first of those fits may be hoped to lower the residual
_LONGEST_TIME = 2.0
_LEAST_ACCEPTANCE = 0.5
_MOST_ENTRIES = 2**22
_LEAST_ORDINARY_SHARE = 0.04


def tried(state: WarmupState, chains: Chains, *, tuned: bool) -> tuple[WarmupState, bool]:
    """`state` after any steps of a trial, and whether its kernel now rotates. Otherwise that is as it was.

    A kernel that is not yet `tuned` gets the ordinary trajectories that suit a normal.
    """
    own: Any = state.kernel.kernels[0]  # type: ignore[attr-defined]
    shape, points = own.metric, _points(chains) if tuned else _latest(state.memory[0].window)
    size, step = points.x.shape[1], state.step
    to_beat = normality.ordinary_cost(size)
    if tuned:
        to_beat = max(to_beat, normality.time_at(0.9) * _ordinary_steps(own))
    seen: list[Points] = []
    for number, draws in enumerate(_STAGES):
        steps, cost = normality.best_steps(normality.residuals(shape, points), 1.0 if number or tuned else _SLACK)
        if not cost < to_beat:
            return state._replace(step=step), False
        kernel = _holding(state.kernel, own.replace(metric=shape, rotation_share=1.0, rotation_steps=float(steps)))
        length = max(math.ceil(draws / chains.count), draws // 48)
        stage, rates, levels = _run_stage(chains, kernel, step, length)
        step += length
        if not rates.mean() > _LEAST_ACCEPTANCE:
            return state._replace(step=step), False
        seen = stage[length // 3 :] if number == 0 else seen + stage
        points = Points(*map(np.concatenate, zip(*seen, strict=True)))
        shape = _refitted(shape, own.metric_kind, points)

    acceptance = float(rates.mean())
    time = max(normality.time_at(acceptance), normality.measured_time(np.array([each.x for each in stage])))
    together = np.ptp(levels.mean(axis=0)) < burn_in.ordinary_range(size) and rates.mean(axis=0).min() > 0.25
    still_normal = normality.best_steps(normality.residuals(shape, points))[1] < to_beat
    if not (together and still_normal and time < _LONGEST_TIME and steps * time < to_beat):
        return state._replace(step=step), False
    if not tuned:
        own = own.replace(step_size=min(1.0, 1.7 * size**-0.25), trajectory_length=1.5)
    share = 1 - max(_LEAST_ORDINARY_SHARE, (1 - acceptance) / 2)
    own = own.replace(metric=shape, rotation_share=share, rotation_steps=float(steps))
    return state._replace(kernel=_holding(state.kernel, own), step=step), True


def _holding(kernel: Kernel, own: Kernel) -> Kernel:
    return kernel.replace(kernels=(own,))


def _ordinary_steps(own: Any) -> float:
    return float(own.trajectory_length / own.step_size) + 0.5


def _latest(window: Window) -> Points:
    assert window.gradient is not None
    return Points(*(rows[-_GATE_ROUNDS:].reshape(-1, rows.shape[-1]) for rows in (window.x, window.gradient)))


def _points(chains: Chains) -> Points:
    (inner,) = chains.states().inner
    count = max(_MOST_ENTRIES // (64 * inner.position.shape[1]), FEWEST_CHAINS)
    return Points(inner.position[:count].astype(float), inner.gradient[:count].astype(float))


def _run_stage(chains: Chains, kernel: Kernel, first: int, length: int) -> tuple[list[Points], np.ndarray, np.ndarray]:
    """The points after each step, and the acceptance rates and log-densities as (step, chain)."""
    points, rates, levels, rows = [], [], [], chains.allocate(1, stats_only=True)
    for step in range(first, first + length):
        chains.advance(kernel, step, rows)
        stats = chains.layout.raw_stats(rows)
        points.append(_points(chains))
        rates.append(stats["acceptance_rate"][:, 0].astype(float))
        levels.append(stats["lp"][:, 0].astype(float))
    return points, np.array(rates), np.array(levels)


def _refitted(shape: Any, kind: str, points: Points) -> Any:
    """The metric of these nearly independent points, unless they are too few, or it fits them no better."""
    count, size = points.x.shape
    kind = metric.resolve_kind(kind, size)
    if kind == "dense" and count <= 2 * size:
        return shape
    try:
        fitted: Any = metric.estimate(kind, points, metric.estimate_scales(points, np.ones(size)), count)
    except np.linalg.LinAlgError:
        return shape
    return min((shape, fitted), key=lambda each: normality.residuals(each, points).sum())
