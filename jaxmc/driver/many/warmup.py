"""The starts and the warm-up of a block of data sets. No set's chains have any effect on another's."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import burn_in
from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners.many_sets import EachSet, repeated
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree, taken
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import FIRST_STEP
from jaxmc.driver.warmup.plan import Plan
from jaxmc.driver.warmup.rounds import acceptance_rates, run_round
from jaxmc.driver.warmup.slopes import climbed_whole

_MOST_WARMUPS = 3


class SetsState(NamedTuple):
    """Where a warm-up stands. It is a pytree of numbers and of arrays that have the `members` first."""

    members: np.ndarray
    attempt: int
    rounds: int
    kernels: Kernel
    memory: PyTree
    recent: np.ndarray
    """The log-densities and acceptance rates of the last few rounds, as (set, round, 2, chain)."""
    trending: np.ndarray
    restarted: np.ndarray


class SetsWarmup:
    """As `sample`'s, without its searches. A set that was still on its way after one of free length gets another."""

    def __init__(self, setup: Setup, steps: int | None, chains: int) -> None:
        self.setup, self.plan = setup, Plan(setup, steps, chains)
        self.tuner = EachSet(self.plan.tuner) if self.plan.tuner else None
        self.kernel = self.plan.tuner.init(setup.kernel)[0] if self.plan.tuner else setup.kernel
        self.attempts, self.steps = _MOST_WARMUPS if self.plan.free.length else 1, sum(self.plan.lengths)
        self.end = FIRST_STEP + self.attempts * self.steps
        """The number of the first step after it, however many warm-ups a set had."""

    def possible(self, chains: SetChains) -> tuple[KernelState, np.ndarray]:
        """The states of the selected sets at the given start, and which of their chains can begin there."""
        begun = chains.starter.dispersed(self.kernel, 0, np.zeros(chains.count))
        return chains.by_set((begun[0], starts.usable(begun)))

    def first_states(self, chains: SetChains) -> KernelState:
        """Of selected sets that can all begin."""
        starter, sets, shared = chains.starter, len(chains.members), not self.setup.own_starts

        def refuse(row: int) -> Any:
            raise JaxmcError("The log-density at the start was finite once and then not. It must be a pure function.")

        states = starts.initial_states(
            lambda *how: starter.dispersed(self.kernel, *how), chains.count, shared=shared, explain=refuse
        )
        if self.plan.climb and not self.plan.blocks[0].path:
            states = climbed_whole(starter, self.kernel, states, sets)
        return chains.by_set(starter.keeping_start(self.kernel, states, sets) if shared else states)

    def init(self, members: np.ndarray, attempt: int = 0) -> SetsState:
        sets, chains = len(members), self.plan.chains
        kernels, memory = (
            self.tuner.init(self.setup.kernel, sets) if self.tuner else (repeated(self.kernel, sets), None)
        )
        unseen = np.zeros((sets, 0, 2, chains)), np.zeros(sets, bool), np.zeros((sets, chains), bool)
        return SetsState(members, attempt, 0, kernels, memory, *unseen)

    def done(self, state: SetsState) -> bool:
        return state.rounds == len(self.plan.lengths)

    def again(self, state: SetsState) -> SetsState | None:
        """The warm-up that follows one that is done."""
        more = state.trending.any() and state.attempt + 1 < self.attempts
        return self.init(state.members[state.trending], state.attempt + 1) if more else None

    def step(self, state: SetsState, chains: SetChains) -> SetsState:
        """Run one round."""
        number, lengths = state.rounds, self.plan.lengths
        first = FIRST_STEP + state.attempt * self.steps + sum(lengths[:number])
        stats = chains.by_set(run_round(chains, state.kernels, first, lengths[number], observe=bool(self.tuner)))
        state = state._replace(rounds=number + 1)
        if not self.tuner:
            return state
        seen = Round(Stage.at(number, len(lengths)), chains.states(), stats)
        kernels, memory = self.tuner.update(state.kernels, state.memory, seen)
        with np.errstate(all="ignore"):
            return self._watch_burn_in(state._replace(kernels=kernels, memory=memory), chains, seen)

    def _watch_burn_in(self, state: SetsState, chains: SetChains, seen: Round) -> SetsState:
        latest = np.stack([seen.stats["lp"], acceptance_rates(self.plan.blocks, seen.stats)], axis=1)
        recent = np.concatenate([state.recent, latest[:, None]], axis=1)[:, -limits.WATCHED_ROUNDS :]
        state, levels, rates = state._replace(recent=recent), recent[:, :, 0], recent[:, :, 1]
        if recent.shape[1] < limits.WATCHED_ROUNDS:
            return state
        if self.plan.free.copies and seen.stage.passes(limits.STUCK_CHAIN_CHECKS):
            sources = np.tile(own := np.arange(chains.chains), (len(recent), 1))
            for row in np.flatnonzero(burn_in.may_have_stragglers(levels, rates, self.plan.size)):
                sources[row] = burn_in.replacements(levels[row], rates[row], self.plan.size)
            if (sources != own).any():
                chains.place(taken(seen.state, (np.arange(len(recent))[:, None], sources)))
                state = state._replace(restarted=state.restarted | (sources != own))
        # The metric is learned from the later half of the rounds, so a trend that has ended before them does no harm.
        if seen.stage.passes(limits.TREND_CHECKS[1:]):
            return state._replace(trending=state.trending | burn_in.is_trending(levels.swapaxes(0, 1)))
        return state


def put_rows(whole: PyTree, rows: np.ndarray, part: PyTree) -> None:
    for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[rows] = source
