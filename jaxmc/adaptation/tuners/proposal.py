"""The tuner of `learned_proposal`.

At first no chain uses another's position, so that each finds its own mode: the walk's shape is learned from the steps
that were accepted, as in an evolution strategy. Then a mixture is fitted to all the chains, again and again.

A mixture that fits only where the chains have been would mix them quickly there, and hide from every diagnostic that
they never reach a curved tail. So they sample a density with lifted tails until the last fit.
"""

import itertools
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
from jaxmc.kernels.learned_proposal import (
    DIFFERENCE,
    INDEPENDENCE,
    MOVES,
    TURN,
    WALK,
    WALK_ACCEPTANCE,
    LearnedProposal,
    lifted,
)

_WINDOW = 0.4  # the share of the rounds so far whose points are fitted
# The chances of the `MOVES` before there is a mixture, and while it is being fitted.
_ALONE = np.array([0.75, 0.25, 0, 0, 0, 0])
_TOGETHER = np.array([0.1, 0.04, 0.11, 0.3, 0.2, 0.25])
_TURN_ACCEPTANCE = 0.35
_ARCHIVE = 128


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
        self.size = size
        self.slope = min((2 / size) ** 0.5, limits.STEEPEST_LIFT)  # the log-density then falls by about its own sd

    def init(self, kernel: Any) -> tuple[Any, Memory]:
        step = 0.3 / self.size**0.5
        angle = 0.7
        standard = Normal(np.zeros(self.size), np.eye(self.size))
        kernel = kernel.replace(
            step_size=step,
            metric=kernel.metric or Dense.of(standard.factor),
            shares=_ALONE,
            archive=np.zeros((_ARCHIVE, self.size)),
            mixture=with_heavy_tails(standard.as_mixture(), limits.MOST_COMPONENTS + 1),
            angle=angle,
            bounds=np.full((2, self.size), np.nan),
        )
        empty = np.zeros((0, 0, self.size))
        return kernel, Memory(step_size.start(step), step_size.start(angle), empty, empty[..., 0], np.zeros(len(MOVES)))

    def update(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Any, Memory]:
        with np.errstate(all="ignore"):
            memory = _tune_lengths(_remember(memory, seen), seen)
            is_alone = kernel.shares[INDEPENDENCE] == 0
            if is_alone and len(memory.x) > 1:
                kernel = kernel.replace(metric=_reshaped(kernel.metric, memory.x[-1] - memory.x[-2]))
                reversals = min(memory.step.reversals, limits.MOST_WALK_REVERSALS)
                memory = memory._replace(step=memory.step._replace(reversals=reversals))
            if seen.stage.passes(limits.PROPOSAL_FITS):
                kernel = kernel.replace(bounds=_bounds(memory.x.reshape(-1, self.size)))
                kernel = self._with_lift(self._fitted(kernel, memory, seen), memory)
                wanted = _is_hard(kernel, memory) and memory.repeated < seen.stage.total
                memory = memory._replace(more_rounds=MoreRounds(bool(wanted)))
        if seen.stage.done >= limits.PROPOSAL_FITS[-1]:
            kernel = kernel.replace(lift=(0.0, 0.0))
        return kernel.replace(step_size=math.exp(memory.step.log_value), angle=math.exp(memory.angle.log_value)), memory

    def _with_lift(self, kernel: Any, memory: Memory) -> Any:
        """Its level never falls, or else the lifted chains would drag it down after them."""
        level = np.median(memory.logdensity[-3:])
        earlier, slope = kernel.lift
        return kernel.replace(lift=(max(level, earlier) if slope else level, self.slope))

    def _fitted(self, kernel: Any, memory: Memory, seen: Round) -> Any:
        lowest = np.quantile(memory.logdensity[-1], 0.25) - limits.UNFITTED_BEHIND * limits.ordinary_range(self.size)
        kept = memory.logdensity > lowest
        x = memory.x[kept]
        half = len(x) // 2
        normals = half > 2 and splits.fit(x[half:], x[:half], limits.MOST_COMPONENTS, kernel.metric.factor)
        if not normals:
            return kernel
        is_last = seen.stage.done >= limits.PROPOSAL_FITS[-1]
        if len(normals.weights) == 1 and is_last:  # back towards the density itself
            weights = np.exp(-lifted(kernel.lift, memory.logdensity[kept]))
            normals = reweighted(normals.components()[0], x, weights / weights.mean() + 0.3).as_mixture()
        order = np.random.default_rng(seen.stage.number).permutation(len(x))
        has_tried = memory.rates[DIFFERENCE:].any()
        return kernel.replace(
            mixture=with_heavy_tails(normals, limits.MOST_COMPONENTS + 1),
            archive=x[np.resize(order, _ARCHIVE)],
            shares=self._shares(memory) if is_last and has_tried else _TOGETHER,
        )

    def _shares(self, memory: Memory) -> np.ndarray:
        """By the square of what each move takes off a coordinate's correlation with its last value."""
        step = min(1 / self.size, limits.MOST_WALK_GAIN)
        turn = 1 - math.cos(math.exp(memory.angle.log_value))
        gains = (memory.rates * [step, 0, step, step, turn, 1]) ** 2 + 1e-12
        least = np.array(limits.LEAST_MOVE_SHARES)
        return least + (1 - least.sum()) * gains / gains.sum()


def _bounds(x: np.ndarray) -> np.ndarray:
    """Just beyond the points, where they pile up as at a singularity. Rescaling then finds nearer ones, and so on."""
    bounds = np.full((2, x.shape[1]), np.nan)
    for column, values in enumerate(map(np.unique, x.T)):
        for side, ordered in enumerate((values, values[::-1])):
            near, tenth, median = ordered[(np.array([0.03, 0.1, 0.5]) * len(ordered)).astype(int)] - ordered[0]
            if near and abs(tenth) < limits.PILED_UP * abs(median):
                bounds[side, column] = _roundest(ordered[0] - near / 2, abs(near) / 2)
    return bounds


def _roundest(value: float, within: float) -> float:
    """Most bounds are round numbers, and the far tail is reached only if this one is exact."""
    first = -math.ceil(math.log10(abs(value) + within)) - 1
    return next(
        near for digits in itertools.count(first) if abs((near := round(float(value), digits)) - value) <= within
    )


def _is_hard(kernel: Any, memory: Memory) -> bool:
    """Whether the fit would gain from more points."""
    components = kernel.mixture.used - 1  # less the defensive one
    return components > limits.MOST_EASY_COMPONENTS or memory.rates[INDEPENDENCE] < limits.GOOD_FIT


def _remember(memory: Memory, seen: Round) -> Memory:
    stage = seen.stage
    went_back = max(memory.latest + 1 - stage.number, 0) if stage.done > limits.PROPOSAL_FITS[0] else 0
    repeated = min(memory.repeated + went_back, stage.total)
    rounds = max(int(_WINDOW * stage.number + 0.8 * repeated), 3)

    def extended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        new = np.asarray(new[None, : limits.MOST_PROPOSAL_CHAINS], float)
        return np.concatenate([old[-rounds:], new]) if old.size else new

    return memory._replace(
        x=extended(memory.x, seen.state.position),
        logdensity=extended(memory.logdensity, seen.state.logdensity),
        latest=stage.number,
        repeated=repeated,
    )


def _tune_lengths(memory: Memory, seen: Round) -> Memory:
    rates = np.array([step_size.pooled_rate(seen.stats[f"{name}_rate"], harmonic=False) for name in MOVES])
    if not np.isnan(rates[WALK]):
        memory = memory._replace(step=step_size.update(memory.step, rates[WALK], WALK_ACCEPTANCE, average=False))
    if not np.isnan(rates[TURN]):
        angle = step_size.update(memory.angle, rates[TURN], _TURN_ACCEPTANCE, average=False)
        memory = memory._replace(angle=step_size.within(angle, limits.LEAST_TURN, math.pi / 2))
    return memory._replace(rates=memory.rates + 0.1 * np.nan_to_num(rates - memory.rates))


def _reshaped(metric: Dense, steps: np.ndarray) -> Dense:
    """Shift the shape towards that of the chains' latest steps, and keep its volume."""
    size = steps.shape[1]
    white = np.linalg.solve(metric.factor, steps.T).T
    squares = np.vecdot(white, white)
    moved = (squares > 0) & (squares < np.inf)
    if not moved.any():
        return metric
    white = white[moved]
    squares = squares[moved]
    weights = np.minimum(squares / np.median(squares), limits.HEAVIEST_STEP)
    shape = size * (white * (weights / squares / weights.sum())[:, None]).T @ white
    gain = len(white) / (len(white) + size**2 / 2 + 4 * size)
    change = np.linalg.cholesky(shrunk(shape, np.eye(size), 1 - gain))
    return Dense.of(metric.factor @ change / np.exp(np.log(np.diagonal(change)).mean()))


@tuner_for.register
def _(kernel: LearnedProposal, size: int | None) -> Tuner | None:
    return ProposalTuner(size or kernel.size) if kernel.mixture is None else None
