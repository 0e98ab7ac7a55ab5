"""The tuners of tempering: the rungs' places, each rung's kernel, the fence, and simulated tempering's weights."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners.protocol import Round, Tuner, tuner_for
from jaxmc.core.combinator import unprefixed
from jaxmc.core.kernel import EVENTS
from jaxmc.core.trees import Position, concatenated
from jaxmc.core.weights import log_mean_exp
from jaxmc.kernels.tempering.ladder import FENCE_WIDTHS, Fence, Ladder
from jaxmc.kernels.tempering.parallel_tempering import RUNGS
from jaxmc.kernels.tempering.simulated_tempering import SimulatedTempering


class Memory(NamedTuple):
    rungs: list[Any]
    """The inner tuner's memory for each rung."""
    rates: np.ndarray
    """Since the ladder last moved, as (round, pair): how often swaps were accepted."""
    positions: Position
    """The positions on the target's rung since the ladder last moved."""
    values: np.ndarray
    """The terms that β multiplies, as (draw, rung), since the ladder last moved. The weights are learned from them."""


class LadderTuner:
    def __init__(self, kernel: Any, size: int | None) -> None:
        self.inner = tuner_for(kernel.kernels[0], size)
        self.places_rungs = kernel.betas is None
        self.simulated = isinstance(kernel, SimulatedTempering)
        self.learns_weights = self.simulated and kernel.log_weights is None
        self.moves_fence = self.places_rungs and kernel.fence is not None

    @property
    def needed(self) -> bool:
        return bool(self.inner) or self.places_rungs or self.learns_weights

    def init(self, kernel: Any) -> tuple[Any, Memory]:
        count = kernel.num_rungs
        memories: Any = ()
        if self.places_rungs:
            kernel = kernel.replace(betas=_first_ladder(count, kernel.hottest))
        if self.inner:
            kernels, memories = zip(*(self.inner.init(kernel.kernels[0]) for _ in range(count)), strict=True)
            kernel = _with_rungs(kernel, kernels)
        if self.simulated:
            kernel = kernel.replace(learning=True, **({"log_weights": np.zeros(count)} if self.learns_weights else {}))
        return kernel, _forgetting(list(memories), count)

    def update(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Any, Memory]:
        if self.inner:
            kernel, memory = self._tune_rungs(self.inner, kernel, memory, seen)
        memory = self._remember(memory, seen)
        if seen.stage.is_last:
            if self.learns_weights and len(memory.values):
                kernel = kernel.replace(log_weights=even_weights(kernel.betas, memory.values))
            return kernel.replace(learning=False) if self.simulated else kernel, memory
        if seen.stage.passes(limits.LADDER_MOVES):
            if self.places_rungs and len(memory.rates):
                kernel = kernel.replace(betas=even_ladder(kernel.betas, memory.rates.mean(axis=0)))
            if self.moves_fence and memory.positions is not None:
                kernel = kernel.replace(fence=_fence_around(memory.positions, kernel.fence))
            memory = _forgetting(memory.rungs, kernel.num_rungs)
        return kernel, memory

    def _tune_rungs(self, tuner: Tuner, kernel: Any, memory: Memory, seen: Round) -> tuple[Any, Memory]:
        stats = {_inner_name(name): values for name, values in unprefixed(RUNGS, seen.stats).items()}
        structure, results = jax.tree.structure(kernel.kernels[0]), []
        for rung, remembered in enumerate(memory.rungs):
            own_state, own_stats = jax.tree.map(lambda leaf, rung=rung: leaf[:, rung], (seen.state.inner[0], stats))
            own_kernel = jax.tree.unflatten(structure, [leaf[rung] for leaf in kernel.settings])
            # A hot rung has only to hand its replica on, and swaps do part of its mixing.
            stage = seen.stage._replace(most_steps=min(seen.stage.most_steps, limits.HOT_STEPS if rung else np.inf))
            results.append(
                tuner.update(own_kernel, remembered, seen._replace(stage=stage, state=own_state, stats=own_stats))
            )
        kernels, memories = zip(*results, strict=True)
        return _with_rungs(kernel, kernels), memory._replace(rungs=list(memories))

    def _remember(self, memory: Memory, seen: Round) -> Memory:
        ran = ~np.isnan(seen.stats["feasible_rate"])
        if not ran.any():
            return memory
        rates = seen.stats["swap_rate"][ran].mean(axis=0)
        # No placing of the rungs can help the swaps that fail because the likelihood is zero.
        rates[-1] /= max(seen.stats["feasible_rate"][ran].mean(), limits.LEAST_SWAP_RATE)
        memory = memory._replace(rates=np.concatenate([memory.rates, rates[None]]))
        if self.moves_fence and seen.stage.begun < limits.LADDER_MOVES[-1]:
            latest = jax.tree.map(lambda leaf: leaf[: limits.MOST_POINTS_A_ROUND, 0], seen.state.positions)
            if memory.positions is not None:
                latest = concatenated([memory.positions, latest])
            memory = memory._replace(positions=latest)
        if self.learns_weights:
            memory = memory._replace(values=np.concatenate([memory.values, seen.state.log_likelihoods[ran]]))
        return memory


def even_ladder(betas: np.ndarray, swap_rates: np.ndarray) -> np.ndarray:
    """The ladder with the same ends whose pairs all swap equally often, by interpolating the present rates."""
    rates = np.clip(swap_rates, limits.LEAST_SWAP_RATE, 1 - limits.LEAST_SWAP_RATE)
    # If ℓ is normal, this is the distance between two rungs, which unlike the rejection rate adds up over long gaps.
    distances = [-NormalDist().inv_cdf(rate / 2) for rate in rates]
    along = np.concatenate([[0], np.cumsum(distances)])
    # Distance grows as log β, until the density can hardly be told from the one at 0.
    offset = betas[-2] * max(rates[-1] ** 2, 1e-4) if betas[-1] == 0 else 0.0
    placed = np.exp(np.interp(np.linspace(0, along[-1], len(betas)), along, np.log(betas + offset))) - offset
    return np.concatenate([betas[:1], placed[1:-1], betas[-1:]])


def even_weights(betas: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Minus the log of each rung's normalising constant, from (draw, rung) values, by bridges that meet half-way."""
    half_gaps = -np.diff(betas) / 2
    ratios = log_mean_exp(half_gaps * values[:, 1:], 0) - log_mean_exp(-half_gaps * values[:, :-1], 0)
    return np.concatenate([[0], np.cumsum(np.where(np.isfinite(ratios), ratios, 0))])


def _first_ladder(count: int, hottest: float) -> np.ndarray:
    return np.geomspace(1, hottest, count) if hottest else np.append(np.geomspace(1, 1e-3, count - 1), 0)


def _fence_around(positions: Position, old: Fence) -> Fence:
    def width(draws: np.ndarray, previous: np.ndarray) -> np.ndarray:
        spread = np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2
        return np.where(spread > 0, FENCE_WIDTHS * spread, previous).astype(draws.dtype)

    centre = jax.tree.map(lambda draws: np.asarray(np.median(draws, axis=0)), positions)
    return Fence(centre=centre, width=jax.tree.map(width, positions, old.width))


def _with_rungs(kernel: Ladder, kernels: Any) -> Ladder:
    settings = [np.stack(leaves) for leaves in zip(*map(jax.tree.leaves, kernels), strict=True)]
    return kernel.replace(kernels=(kernels[0],), settings=settings)


def _forgetting(rungs: list[Any], count: int) -> Memory:
    return Memory(rungs, np.zeros((0, count - 1)), None, np.zeros((0, count)))


def _inner_name(name: str) -> str:
    event = name.removesuffix("_rate")
    return event if event.endswith(EVENTS) else name


@tuner_for.register
def _(kernel: Ladder, size: int | None) -> Tuner | None:
    tuner = LadderTuner(kernel, size)
    return tuner if tuner.needed else None
