"""The trial of split HMC. It is made only where the metric's residual is small, and kept only if it gains."""

import math

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import normality
from jaxmc.adaptation.remedies.normality import FittedMetric
from jaxmc.adaptation.remedies.protocol import Adopt, Chains, Evidence
from jaxmc.adaptation.tuners import metric
from jaxmc.adaptation.tuners.metric import Points
from jaxmc.adaptation.tuners.window import Window
from jaxmc.core.kernel import Kernel, inner_kernels
from jaxmc.kernels.hamiltonian.rotation import Rotating


def review(evidence: Evidence) -> Adopt | None:
    """Once it succeeds, nothing is left to tune."""
    is_tuned = evidence.stage.is_last
    if not (is_tuned or evidence.search.is_open):
        return None
    (own,) = inner_kernels(evidence.kernel)
    assert isinstance(own, Rotating)
    points = _points(evidence.chains) if is_tuned else _latest(evidence.memory[0].window)
    size = points.x.shape[1]
    to_beat = normality.ordinary_cost(size)
    if is_tuned:
        to_beat = max(to_beat, normality.time_at(0.9) * (float(own.trajectory_length / own.step_size) + 0.5))
    if (rotating := _tried(evidence, own, points, to_beat)) is None:
        return None
    if not is_tuned:  # the ordinary trajectories that suit a normal
        rotating = rotating.replace(step_size=min(1.0, 1.7 * size**-0.25), trajectory_length=1.5)
    return Adopt(evidence.kernel.replace(kernels=(rotating,)), finish=evidence.is_free)


def _tried(evidence: Evidence, own: Rotating, points: Points, to_beat: float) -> Rotating | None:
    """`own` with a refitted metric and its share of rotations, if those cost less than `to_beat`."""
    shape = own.metric
    assert isinstance(shape, FittedMetric)
    seen: list[Points] = []
    for number, draws in enumerate(limits.SPLIT_TRIAL_DRAWS):
        slack = 1.0 if number or evidence.stage.is_last else limits.SPLIT_SLACK
        steps, cost = normality.best_steps(normality.residuals(shape, points), slack)
        if not cost < to_beat:
            return None
        own = own.replace(metric=shape, rotation_share=1.0, rotation_steps=float(steps))
        length = max(math.ceil(draws / evidence.history.levels.shape[1]), draws // 48)
        latest, rates, levels = _run(evidence.chains, evidence.kernel.replace(kernels=(own,)), length)
        if not rates.mean() > limits.SPLIT_LEAST_ACCEPTANCE:
            return None
        seen = latest[length // 3 :] if number == 0 else seen + latest
        points = Points(*map(np.concatenate, zip(*seen, strict=True)))
        shape = _refitted(shape, own.metric_kind, points)

    acceptance = float(rates.mean())
    time = max(normality.time_at(acceptance), normality.measured_time(np.array([each.x for each in latest])))
    are_together = np.ptp(levels.mean(axis=0)) < limits.ordinary_range(points.x.shape[1])
    all_move = rates.mean(axis=0).min() > limits.SPLIT_LEAST_CHAIN_ACCEPTANCE
    is_still_normal = normality.best_steps(normality.residuals(shape, points))[1] < to_beat
    gains = time < limits.SPLIT_LONGEST_TIME and steps * time < to_beat
    if not (are_together and all_move and is_still_normal and gains):
        return None
    return own.replace(metric=shape, rotation_share=1 - max(limits.LEAST_ORDINARY_SHARE, (1 - acceptance) / 2))


def _latest(window: Window) -> Points:
    assert window.gradient is not None
    return Points(
        *(rows[-limits.SPLIT_GATE_ROUNDS :].reshape(-1, rows.shape[-1]) for rows in (window.x, window.gradient))
    )


def _points(chains: Chains) -> Points:
    (inner,) = chains.states().inner
    count = max(limits.MOST_SPLIT_ENTRIES // (64 * inner.position.shape[1]), limits.FEWEST_SPLIT_CHAINS)
    return Points(inner.position[:count].astype(float), inner.gradient[:count].astype(float))


def _run(chains: Chains, kernel: Kernel, length: int) -> tuple[list[Points], np.ndarray, np.ndarray]:
    """The points after each step, and the acceptance rates and log-densities as (step, chain)."""
    points = []
    stats = []
    for _ in range(length):
        stats.append(chains.try_step(kernel))
        points.append(_points(chains))
    return points, np.array([each["acceptance_rate"] for each in stats]), np.array([each["lp"] for each in stats])


def _refitted(shape: FittedMetric, kind: str, points: Points) -> FittedMetric:
    """The metric of these nearly independent points, unless they are too few, or it fits them no better."""
    count, size = points.x.shape
    kind = metric.resolve_kind(kind, size)
    if kind == "dense" and count <= 2 * size:
        return shape
    try:
        fitted = metric.estimate(kind, points, metric.estimate_scales(points, np.ones(size)), count)
    except np.linalg.LinAlgError:
        return shape
    assert isinstance(fitted, FittedMetric)
    return min((shape, fitted), key=lambda each: normality.residuals(each, points).sum())
