"""Warm-up: rounds of steps with tuning between them, then the fan-out from the pilot chains to all of them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import stragglers
from jaxmc.adaptation.tuner import Round, round_lengths, tuner_for
from jaxmc.core.kernel import Kernel
from jaxmc.driver.chains import Chains
from jaxmc.driver.chunk import FIRST_STEP
from jaxmc.driver.setup import Setup
from jaxmc.kernels.continuous import Unconstrained
from jaxmc.kernels.hmc import HMC

_FEWEST_PILOTS = 32


class WarmupState(NamedTuple):
    """With the chains' states, all that is needed to go on. It is a pytree of numbers and arrays."""

    kernel: Kernel
    memory: Any
    rounds: int = 0
    step: int = FIRST_STEP
    recent: np.ndarray = np.zeros((0, 2, 0))
    """The log-densities and acceptance rates of the last few rounds, as (round, 2, chain)."""
    restarted: np.ndarray = np.zeros(0, int)


class Warmup:
    """The plan of a warm-up of `steps` steps."""

    def __init__(self, setup: Setup, steps: int, chains: int) -> None:
        kernel = setup.kernel
        self.tuner = tuner_for(kernel, None)
        self.lengths = round_lengths(steps)
        self.tuning_rounds = len(self.lengths)
        self.chains = self.pilots = chains
        self.kernel = kernel
        # Only where tuning is shared and the chains forget their past quickly may one chain stand in for another.
        self.inner = kernel.kernels[0] if isinstance(kernel, Unconstrained) else None
        self.may_copy = bool(self.tuner) and not setup.own_starts and getattr(self.inner, "has_score", False)

    def use_pilots(self, tile_width: int) -> None:
        """Tune on a few chains if there are many, and add the steps in which their copies drift apart."""
        pilots, steps = max(_FEWEST_PILOTS, 2 * tile_width), sum(self.lengths)
        if self.may_copy and isinstance(self.inner, HMC) and self.chains >= 4 * pilots and steps >= 100:
            self.pilots = pilots
            self.lengths += [10] * (steps // 50)

    @property
    def groups(self) -> np.ndarray | None:
        """For each chain, the pilot that it descends from."""
        return None if self.pilots == self.chains else np.arange(self.chains) % self.pilots

    def init(self) -> WarmupState:
        return WarmupState(*(self.tuner.init(self.kernel) if self.tuner else (self.kernel, None)))

    def done(self, state: WarmupState) -> bool:
        return state.rounds == len(self.lengths)

    def step(self, state: WarmupState, chains: Chains) -> WarmupState:
        """Run one round."""
        number, steps = state.rounds, self.lengths[state.rounds]
        if number == self.tuning_rounds:
            chains.place(_taken(chains.states(), self.groups))
        stats = _run_round(chains, state.kernel, state.step, steps, observe=bool(self.tuner))
        state = state._replace(rounds=number + 1, step=state.step + steps)
        if not self.tuner or number >= self.tuning_rounds:
            return state
        seen = Round(number, self.tuning_rounds, chains.states(), stats)
        kernel, memory = self.tuner.update(state.kernel, state.memory, seen)
        state = state._replace(kernel=kernel, memory=memory)
        return self._restart_stragglers(state, chains, seen) if self.may_copy else state

    def _restart_stragglers(self, state: WarmupState, chains: Chains, seen: Round) -> WarmupState:
        if seen.number / seen.total > stragglers.CHECKS[-1]:
            return state
        inner = seen.state.inner[0]
        latest = np.array([[inner.logdensity, seen.stats["acceptance_rate"]]], float)
        recent = np.concatenate([state.recent.reshape(-1, *latest.shape[1:]), latest])[-stragglers.WATCHED_ROUNDS :]
        state = state._replace(recent=recent)
        due = any(seen.number / seen.total < share <= seen.progress for share in stragglers.CHECKS)
        if not due or len(recent) < stragglers.WATCHED_ROUNDS:
            return state
        sources = stragglers.replacements(recent[:, 0], recent[:, 1], inner.position.shape[1])
        (restarted,) = np.nonzero(sources != np.arange(len(sources)))
        if restarted.size:
            chains.place(_taken(seen.state, sources))
        return state._replace(restarted=np.union1d(state.restarted, restarted))


def _taken(states: Any, chains: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[chains], states)


def _run_round(chains: Chains, kernel: Kernel, first: int, steps: int, *, observe: bool) -> dict[str, np.ndarray]:
    """Take the steps, and return each chain's mean statistics. At most one buffer of draws is held."""
    layout = chains.layout
    totals = times = np.zeros((chains.count, layout.stat_count))
    for start in range(0, steps, steps if chains.chunk.thinned else chains.capacity):
        rows = chains.allocate(1 if chains.chunk.thinned else min(chains.capacity, steps - start))
        chains.advance(kernel, first + start, rows, steps if chains.chunk.thinned else 1)
        if observe:
            stats = rows[layout.stat_dtype][..., : layout.stat_count]
            ran = ~np.isnan(stats)
            totals, times = totals + stats.sum(axis=1, where=ran), times + ran.sum(axis=1)
    means = np.divide(totals, times, out=np.full_like(totals, np.nan), where=times > 0)
    return {name: values[:, 0] for name, values in layout.raw_stats({layout.stat_dtype: means[:, None]}).items()}
