"""Tuning from particles: a kernel's settings for each new density, and how many steps make copies forget each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners.protocol import Round, tuner_for
from jaxmc.core.combinator import nested_kernels
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, PyTree

_FIRST_STAGES = [Stage.at(number, 40) for number in range(40)]
_FRESH_STAGES = [Stage.at(number, 20) for number in (*range(19), 18, 18, 18, 19)]
_LATER_STAGES = [Stage.at(number, 12) for number in (*range(5, 11), 10, 10, 10, 11)]
"""Each density is close to the last, so the tuner keeps its memory and takes only the later stages of a warm-up.

It lingers near the end, where the metric is fixed and the step size settles.
"""


class Cloud(NamedTuple):
    """Particles, on the first axis. The score is the number that their weights depend on."""

    positions: Position
    scores: np.ndarray


Move = Callable[[Any, Cloud, int], tuple[Cloud, Any, dict[str, np.ndarray]]]
"""(kernel, cloud, steps) → the moved cloud, the kernel's states and its last statistics."""


class ParticleTuner:
    """Runs a prepared kernel's own tuner on a cloud, one step a round. `kernel` has the latest settings.

    `longest` is the trajectory length of a default kernel, which unlike a user's may be shortened.
    """

    kernel: Any
    memory: PyTree

    def __init__(self, kernel: Kernel, longest: float | None) -> None:
        self.tuner, self.untuned, self.longest = tuner_for(kernel, None), kernel, longest
        self.kernel, self.memory = self.tuner.init(kernel) if self.tuner else (kernel, None)
        # The search for a length compares jumps with earlier ones, so a narrowing density would shrink it to nothing.
        self.afresh = any(each.traits().tune_length for each in nested_kernels(kernel))

    def tune(self, move: Move, cloud: Cloud, *, first: bool) -> Cloud:
        """Fit the settings to the density that `move` uses, and return the cloud as that leaves it."""
        if not self.tuner:
            return cloud
        stages = _FIRST_STAGES if first else _FRESH_STAGES if self.afresh else _LATER_STAGES
        if self.afresh:
            self.kernel, self.memory = self.tuner.init(self.untuned)
        for stage in stages:
            cloud, states, stats = move(self.kernel, cloud, 1)
            stats = {name: values.astype(float) for name, values in stats.items()}
            seen = Round(stage, states, stats, stationary=True, longest=self.longest)
            self.kernel, self.memory = self.tuner.update(self.kernel, self.memory, seen)
        return cloud


def steps_to_forget(kernel: Any, move: Move, cloud: Cloud) -> tuple[int, bool, Cloud]:
    """The steps after which scores and positions have forgotten their starts, and whether that happened.

    Particles hardly forget which of several modes they are in, so it is enough that doubling the steps gains little,
    and positions get only a few times the steps that the scores needed.
    """
    start = columns(cloud)
    ranks = _ranks(start)
    moved = np.zeros(len(start), bool)
    gains: dict[int, np.ndarray] = {}
    taken = 0
    most = needed = limits.MOST_PARTICLE_STEPS
    # 1, 2, 3, 4, 6, 8, 12, ...
    for steps in sorted({min(2**power * factor // 2, most) for power in range(most.bit_length()) for factor in (2, 3)}):
        cloud = move(kernel, cloud, steps - taken)[0]
        taken = steps
        now = columns(cloud)
        moved |= (now != start).any(axis=1)
        gains[steps] = gain = _forgetting(ranks, _ranks(now))
        may_level = steps >= limits.FEWEST_LEVELLING_STEPS and moved.mean() > limits.LEAST_MOVED
        levelled = may_level & (gain < limits.LEVELLED_GAIN * gains.get(steps // 2, 0))
        levelled &= np.array([gain[0] > limits.LEAST_FORGETTING, True])
        score_forgotten, position_forgotten = (gain > limits.FORGOTTEN) | levelled
        if score_forgotten:
            needed = min(needed, steps)
            patience = limits.PATIENCE_UNDER_WAY if gain[1] > limits.UNDER_WAY else limits.PATIENCE_UNMOVED
            if position_forgotten or steps >= min(int(patience * needed), most):
                return steps, True, cloud
    return taken, False, cloud


def drift(before: Cloud, after: Cloud) -> float:
    """The largest change in any scalar's location or spread, in standard errors. Moves that are invariant make none."""
    ranks = _ranks(np.concatenate([columns(before), columns(after)]))
    old, new = np.split(np.concatenate([ranks, np.abs(ranks)], axis=1), 2)
    return float((np.abs((new - old).sum(axis=0)) / np.sqrt(((new - old) ** 2).sum(axis=0) + 1e-12)).max())


def between_replicates(draws: Position) -> float:
    """The largest share of the variance in a scalar's coarse rank, or in its distance from the median, that is
    between the replicates of (replicate, particle, ...) draws."""
    thinned = jax.tree.map(lambda leaf: leaf[:, :: -(-leaf.shape[1] // limits.MOST_COMPARED)], draws)
    replicates, count = jax.tree.leaves(thinned)[0].shape[:2]
    flat = jax.tree.map(lambda leaf: leaf.reshape(replicates * count, -1), thinned)
    table = columns(Cloud(flat, np.zeros(replicates * count)))
    ranks = np.zeros(table.shape, np.int8)
    for edge in np.quantile(table[:: len(table) // 1024 + 1], np.arange(1, 16) / 16, axis=0, method="lower"):
        ranks += (table > edge).view(np.int8) - (table < edge).view(np.int8)
    table = np.concatenate([ranks, np.abs(ranks)], axis=1).reshape(replicates, count, -1)
    return float((table.mean(axis=1).var(axis=0) / (table.var(axis=(0, 1)) + 1e-12)).max())


def columns(cloud: Cloud) -> np.ndarray:
    """(particle, column): the score, then the position's scalars, or an even selection of many."""
    table = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(cloud.positions)], axis=1)
    return np.column_stack([cloud.scores, table[:, :: -(-table.shape[1] // limits.JUDGED_PARAMETERS)]])


def _ranks(table: np.ndarray) -> np.ndarray:
    """Centred ranks within each column; ties share theirs."""
    pairs = zip(np.sort(table.T), table.T, strict=True)
    ranks = [ordered.searchsorted(column) + ordered.searchsorted(column, "right") for ordered, column in pairs]
    return np.transpose(ranks) / len(table) - 1


def _forgetting(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """One minus the rank correlation, for the score and for the position. What does not vary has nothing to forget."""
    jumps, spreads = ((new - old) ** 2).sum(axis=0), (new**2 + old**2).sum(axis=0)
    sums = np.array([[each[0], each[1:].sum()] for each in (jumps, spreads)])
    return np.divide(sums[0], sums[1], out=np.ones(2), where=sums[1] > 0)
