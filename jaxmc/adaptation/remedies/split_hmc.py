"""The trial of split HMC. It is made only where the metric's residual is small, and kept only if it gains."""

import contextlib
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import normality
from jaxmc.adaptation.remedies.normality import FittedMetric
from jaxmc.adaptation.remedies.protocol import Adopt, Chains, Evidence, Outcomes
from jaxmc.adaptation.tuners import metric
from jaxmc.adaptation.tuners.metric import Points
from jaxmc.adaptation.tuners.single import Memory
from jaxmc.core.combinator import inner_kernels
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import together
from jaxmc.core.trees import stacked, taken, where_rows
from jaxmc.kernels.hamiltonian.rotation import Rotating


class _Trial(NamedTuple):
    """Of the sets that are still in it."""

    rows: np.ndarray
    kernels: Kernel
    to_beat: np.ndarray
    points: Points
    """Those that the metric is judged by."""
    latest: tuple[Points, ...] = ()
    """After each step of the last stretch."""
    rates: np.ndarray | None = None
    levels: np.ndarray | None = None
    """That stretch's acceptance rates and log-densities, as (set, step, chain)."""

    @property
    def own(self) -> Rotating:
        (own,) = inner_kernels(self.kernels)
        assert isinstance(own, Rotating)
        return own

    @property
    def shape(self) -> FittedMetric:
        assert isinstance(self.own.metric, FittedMetric)
        return self.own.metric

    def with_settings(self, **settings: object) -> "_Trial":
        return self._replace(kernels=self.kernels.replace(kernels=(self.own.replace(**settings),)))

    def only(self, chosen: np.ndarray) -> "_Trial":
        return self if chosen.all() else taken(self, chosen)


def review(evidence: Evidence) -> Outcomes:
    """Once it succeeds, nothing is left to tune."""
    is_tuned = evidence.stage.is_last
    if not (is_tuned or evidence.phase.is_open):
        return []
    points = _points(evidence.chains.states()) if is_tuned else together(evidence.memories, _latest)
    sets, _, size = points.x.shape
    trial = _Trial(np.arange(sets), together(evidence.kernels), np.full(sets, normality.ordinary_cost(size)), points)
    if is_tuned:
        tuned_cost = normality.time_at(0.9) * (trial.own.trajectory_length / trial.own.step_size + 0.5)
        trial = trial._replace(to_beat=np.maximum(trial.to_beat, tuned_cost))
    if (passed := _tried(evidence, trial)) is None:
        return []
    if not is_tuned:  # the ordinary trajectories that suit a normal
        ones = np.ones(len(passed.rows))
        passed = passed.with_settings(step_size=min(1.0, 1.7 * size**-0.25) * ones, trajectory_length=1.5 * ones)
    return [(passed.rows, Adopt(passed.kernels, finish=evidence.is_free))]


def _tried(evidence: Evidence, trial: _Trial) -> _Trial | None:
    """The sets whose rotations cost less than they had to, with refitted metrics and their shares of rotations."""
    chains = evidence.history.levels.shape[-1]
    for number, draws in enumerate(limits.SPLIT_TRIAL_DRAWS):
        slack = 1.0 if number else _first_slack(evidence)
        steps, cost = normality.best_steps(normality.residuals(trial.shape, trial.points), slack)
        if not (is_promising := cost < trial.to_beat).any():
            return None
        trial = trial.with_settings(rotation_share=np.ones_like(steps), rotation_steps=steps).only(is_promising)
        length = max(math.ceil(draws / chains), draws // 48)
        trial = _run(evidence.chains, trial, length)
        assert trial.rates is not None
        if not (is_accepted := trial.rates.mean(axis=(1, 2)) > limits.SPLIT_LEAST_ACCEPTANCE).any():
            return None
        trial = trial.only(is_accepted)
        seen = trial.latest[length // 3 :] if number == 0 else (trial.points, *trial.latest)
        points = jax.tree.map(lambda *rows: np.concatenate(rows, axis=1), *seen)
        shape = _refitted(trial.shape, trial.own.metric_kind, points)
        trial = trial._replace(points=points).with_settings(metric=shape)
    return _passed(trial)


def _first_slack(evidence: Evidence) -> float:
    """A lone run is mostly compilation, so it can afford a long shot. Among many sets, the trials are the cost."""
    if not evidence.is_lone:
        return limits.SPLIT_SLACK_AMONG_SETS
    return 1.0 if evidence.stage.is_last else limits.SPLIT_SLACK


def _passed(trial: _Trial) -> _Trial | None:
    assert trial.rates is not None and trial.levels is not None
    acceptance = trial.rates.mean(axis=(1, 2))
    measured = normality.measured_time(np.stack([each.x for each in trial.latest], axis=1))
    time = np.maximum(normality.time_at(acceptance), measured)
    are_together = np.ptp(trial.levels.mean(axis=1), axis=1) < limits.ordinary_range(trial.points.x.shape[-1])
    all_move = trial.rates.mean(axis=1).min(axis=1) > limits.SPLIT_LEAST_CHAIN_ACCEPTANCE
    is_still_normal = normality.best_steps(normality.residuals(trial.shape, trial.points))[1] < trial.to_beat
    gains = (time < limits.SPLIT_LONGEST_TIME) & (trial.own.rotation_steps * time < trial.to_beat)
    if not (passes := are_together & all_move & is_still_normal & gains).any():
        return None
    ordinary_share = np.maximum(limits.LEAST_ORDINARY_SHARE, (1 - acceptance) / 2)
    return trial.with_settings(rotation_share=1 - ordinary_share).only(passes)


def _latest(memory: tuple[Memory]) -> Points:
    window = memory[0].window
    *sets, _, _, size = window.x.shape
    whole = Points(window.x, window.gradient)
    return jax.tree.map(lambda rows: rows[..., -limits.SPLIT_GATE_ROUNDS :, :, :].reshape(*sets, -1, size), whole)


def _points(states: KernelState) -> Points:
    (inner,) = states.inner
    count = max(limits.MOST_SPLIT_ENTRIES // (64 * inner.position.shape[-1]), limits.FEWEST_SPLIT_CHAINS)
    return Points(inner.position[:, :count].astype(float), inner.gradient[:, :count].astype(float))


def _run(chains: Chains, trial: _Trial, length: int) -> _Trial:
    """After a stretch of this many steps."""
    steps = [(_points(states), stats) for states, stats in chains.try_steps(trial.rows, trial.kernels, length)]
    rates, levels = (np.stack([stats[name] for _, stats in steps], axis=1) for name in ("acceptance_rate", "lp"))
    return trial._replace(latest=tuple(points for points, _ in steps), rates=rates, levels=levels)


def _refitted(shape: FittedMetric, kind: str, points: Points) -> FittedMetric:
    """The metric of these nearly independent points, unless they are too few, or it fits them no better."""
    _, count, size = points.x.shape
    kind = metric.resolve_kind(kind, size)
    if kind == "dense" and count <= 2 * size:
        return shape
    fitted = _estimated(shape, kind, points)
    old, new = (normality.residuals(each, points).sum(axis=1) for each in (shape, fitted))
    return where_rows(new < old, fitted, shape)


def _estimated(shape: FittedMetric, kind: str, points: Points) -> FittedMetric:
    """Set by set where they cannot go together. One whose algebra fails keeps its `shape`."""
    *sets, count, size = points.x.shape
    if kind != "low_rank" or not sets:
        with contextlib.suppress(np.linalg.LinAlgError):
            fitted = metric.estimate(kind, points, metric.estimate_scales(points, np.ones(size)), np.full(sets, count))
            assert isinstance(fitted, FittedMetric)
            return fitted
    if not sets:
        return shape
    return stacked([_estimated(taken(shape, row), kind, taken(points, row)) for row in range(*sets)])
