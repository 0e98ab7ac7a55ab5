"""Tuning from particles: a kernel's settings for each new density, and how many steps make copies forget each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners.protocol import Round, tuner_for
from jaxmc.core.kernel import Kernel, nested_kernels
from jaxmc.core.trees import Position, PyTree

MOST_STEPS = 1024
_FIRST_STAGES = [Stage.at(number, 40) for number in range(40)]
_FRESH_STAGES = [Stage.at(number, 20) for number in (*range(19), 18, 18, 18, 19)]
_LATER_STAGES = [Stage.at(number, 12) for number in (*range(5, 11), 10, 10, 10, 11)]
"""Each density is close to the last, so the tuner keeps its memory and takes only the later stages of a warm-up.

It lingers near the end, where the metric is fixed and the step size settles.
"""
_FORGOTTEN = 0.8  # one minus the correlation with the start
_UNDER_WAY, _LEAST_GAIN = 0.25, 0.01
_MOST_COLUMNS, MOST_COMPARED = 256, 1000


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
    ranks, moved, gains = _ranks(start), np.zeros(len(start), bool), {}
    taken, needed = 0, MOST_STEPS
    for steps in sorted({2**power * factor // 2 for power in range(MOST_STEPS.bit_length()) for factor in (2, 3)}):
        if steps > MOST_STEPS:
            break
        cloud, taken = move(kernel, cloud, steps - taken)[0], steps
        now = columns(cloud)
        moved |= (now != start).any(axis=1)
        gains[steps] = gain = _forgetting(ranks, _ranks(now))
        levelled = (steps >= 6 and moved.mean() > 0.9) & (gain < 1.2 * gains.get(steps // 2, 0))
        levelled &= np.array([gain[0] > _LEAST_GAIN, True])
        score_forgotten, position_forgotten = (gain > _FORGOTTEN) | levelled
        needed = min(needed, steps) if score_forgotten else needed
        patience = 3 * needed // 2 if gain[1] > _UNDER_WAY else 8 * needed
        if score_forgotten and (position_forgotten or steps >= min(patience, MOST_STEPS)):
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
    thinned = jax.tree.map(lambda leaf: leaf[:, :: -(-leaf.shape[1] // MOST_COMPARED)], draws)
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
    return np.column_stack([cloud.scores, table[:, :: -(-table.shape[1] // _MOST_COLUMNS)]])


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
