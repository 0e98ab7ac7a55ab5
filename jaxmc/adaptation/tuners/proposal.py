"""The tuner of `learned_proposal`.

At first no chain uses another's position, so that each finds its own mode: the walk's shape is learned from the steps
that were accepted, as in an evolution strategy. Then a mixture is fitted to all the chains, again and again.

A mixture that fits only where the chains have been would mix them quickly there, and hide from every diagnostic that
they never reach a curved tail. So they sample a density with lifted tails until the last fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures import splits
from jaxmc.adaptation.mixtures.elliptical import with_heavy_tails
from jaxmc.adaptation.mixtures.normals import Normal
from jaxmc.adaptation.mixtures.shrinkage import reweighted, shrunk
from jaxmc.adaptation.tuners import step_size
from jaxmc.adaptation.tuners.protocol import MoreRounds, Round, Tuner, tuner_for
from jaxmc.adaptation.tuners.step_size import StepSize
from jaxmc.core.metric import Dense
from jaxmc.kernels.learned_proposal import LOCAL, MOVES, TURN, WALK, WALK_ACCEPTANCE, LearnedProposal, lifted

COMPONENTS = 12
_WINDOW = 0.4
_ALONE, _TOGETHER = np.array([0.75, 0.25, 0, 0, 0, 0]), np.array([0.1, 0.04, 0.11, 0.3, 0.2, 0.25])
_LEAST_SHARES = np.array([0.04, 0.02, 0.04, 0.05, 0.1, 0.1])
_LOCAL_SHARE = 0.25  # more, for a shape that one component does not fit
_TURN_ACCEPTANCE = 0.35
_GOOD_FIT = 0.25  # the acceptance rate of independent draws, below which more points are worth their cost
_ARCHIVE, _MOST_CHAINS = 128, 64
_LONGEST_STEP = 100.0  # in its weight in the shape, against the median step's


class Memory(NamedTuple):
    step: StepSize
    angle: StepSize
    x: np.ndarray
    logdensity: np.ndarray
    """With `x`, the latest rounds as (round, chain, ...)."""
    rates: np.ndarray
    """Each move's recent acceptance rate."""
    more_rounds: MoreRounds = MoreRounds(False)
    latest: int = -1
    repeated: int = 0
    """With the number of the `latest` round, how many rounds warm-up has gone back since the first fit."""


class ProposalTuner:
    def __init__(self, size: int) -> None:
        self.size, self.slope = size, min(0.6, (2 / size) ** 0.5)  # the log-density then falls by about its own sd

    def init(self, kernel: Any) -> tuple[Any, Memory]:
        size, step, angle = self.size, 0.3 / self.size**0.5, 0.7
        kernel = kernel.replace(
            step_size=step,
            metric=kernel.metric or Dense.of(np.eye(size)),
            shares=_ALONE,
            archive=np.zeros((_ARCHIVE, size)),
            mixture=with_heavy_tails(Normal(np.zeros(size), np.eye(size)).as_mixture(), COMPONENTS),
            angle=angle,
        )
        empty = np.zeros((0, 0, size))
        return kernel, Memory(step_size.start(step), step_size.start(angle), empty, empty[..., 0], np.zeros(len(MOVES)))

    def update(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Any, Memory]:
        with np.errstate(all="ignore"):
            memory = _tune_lengths(_remember(memory, seen), seen)
            if (kernel.shares[-1] == 0) and len(memory.x) > 1:
                kernel = kernel.replace(metric=_reshaped(kernel.metric, memory.x[-1] - memory.x[-2]))
                memory = memory._replace(step=memory.step._replace(reversals=min(memory.step.reversals, 2)))
            if seen.stage.passes(limits.PROPOSAL_FITS):
                kernel = self._fitted(kernel, memory, seen)
                components = kernel.mixture.used - 1
                hard = components > 2 or memory.rates[-1] < _GOOD_FIT
                memory = memory._replace(more_rounds=MoreRounds(bool(hard and memory.repeated < seen.stage.total)))
                level = np.median(memory.logdensity[-3:])
                kernel = kernel.replace(lift=(max(level, kernel.lift[0]) if kernel.lift[1] else level, self.slope))
        if seen.stage.done >= limits.PROPOSAL_FITS[-1]:
            kernel = kernel.replace(lift=(0.0, 0.0))
        return kernel.replace(step_size=math.exp(memory.step.log_value), angle=math.exp(memory.angle.log_value)), memory

    def _fitted(self, kernel: Any, memory: Memory, seen: Round) -> Any:
        kept = memory.logdensity > np.quantile(memory.logdensity[-1], 0.25) - 2 * limits.ordinary_range(self.size)
        x, half = memory.x[kept], kept.sum() // 2
        normals = half > 2 and splits.fit(x[half:], x[:half], COMPONENTS - 1, kernel.metric.factor)
        if not normals:
            return kernel
        one = len(normals.weights) == 1
        is_last = seen.stage.done >= limits.PROPOSAL_FITS[-1]
        if one and is_last:  # back towards the density itself
            weights = np.exp(-lifted(kernel.lift, memory.logdensity[kept]))
            normals = reweighted(normals.components()[0], x, weights / weights.mean() + 0.3).as_mixture()
        return kernel.replace(
            mixture=with_heavy_tails(normals, COMPONENTS),
            archive=x[np.random.default_rng(seen.stage.number).permutation(len(x))[np.arange(_ARCHIVE) % len(x)]],
            shares=self._shares(memory, one) if is_last and memory.rates[2:].any() else _TOGETHER,
        )

    def _shares(self, memory: Memory, one_component: bool) -> np.ndarray:
        """By the square of what each move takes off a coordinate's correlation with its last value."""
        turn, step = 1 - math.cos(min(math.exp(memory.angle.log_value), math.pi / 2)), min(1 / self.size, 0.3)
        gains = (memory.rates * [step, 0, step, step, turn, 1]) ** 2 + 1e-12
        least = _LEAST_SHARES + (np.arange(len(MOVES)) == LOCAL) * _LOCAL_SHARE * (not one_component)
        return least + (1 - least.sum()) * gains / gains.sum()


def _remember(memory: Memory, seen: Round) -> Memory:
    went_back = max(memory.latest + 1 - seen.stage.number, 0) if seen.stage.done > limits.PROPOSAL_FITS[0] else 0
    memory = memory._replace(latest=seen.stage.number, repeated=min(memory.repeated + went_back, seen.stage.total))

    def extended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        new = np.asarray(new[None, :_MOST_CHAINS], float)
        return (
            np.concatenate([old[-max(int(_WINDOW * seen.stage.number + 0.8 * memory.repeated), 3) :], new])
            if old.size
            else new
        )

    return memory._replace(
        x=extended(memory.x, seen.state.position), logdensity=extended(memory.logdensity, seen.state.logdensity)
    )


def _tune_lengths(memory: Memory, seen: Round) -> Memory:
    rates = np.array([step_size.pooled_rate(seen.stats[f"{name}_rate"], harmonic=False) for name in MOVES])
    walk, turn = rates[[WALK, TURN]]
    step, angle = memory.step, memory.angle
    if not np.isnan(walk):
        step = step_size.update(step, walk, WALK_ACCEPTANCE, average=False)
    if not np.isnan(turn):
        angle = step_size.within(step_size.update(angle, turn, _TURN_ACCEPTANCE, average=False), 1e-3, math.pi / 2)
    return memory._replace(step=step, angle=angle, rates=memory.rates + 0.1 * np.nan_to_num(rates - memory.rates))


def _reshaped(metric: Dense, steps: np.ndarray) -> Dense:
    """Shift the shape towards that of the chains' latest steps, and keep its volume."""
    size, white = steps.shape[1], np.linalg.solve(metric.factor, steps.T).T
    squares = np.vecdot(white, white)
    if not (moved := (squares > 0) & (squares < np.inf)).any():
        return metric
    white, squares = white[moved], squares[moved]
    weights = np.minimum(squares / np.median(squares), _LONGEST_STEP)
    shape = size * (white * (weights / squares / weights.sum())[:, None]).T @ white
    gain = min(len(white) / (len(white) + size**2 / 2 + 4 * size), 0.5)
    change = np.linalg.cholesky(shrunk(shape, np.eye(size), 1 - gain))
    return Dense.of(metric.factor @ change / np.exp(np.log(np.diagonal(change)).mean()))


@tuner_for.register
def _(kernel: LearnedProposal, size: int | None) -> Tuner | None:
    return ProposalTuner(size or kernel.size) if kernel.mixture is None else None
