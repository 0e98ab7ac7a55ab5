"""Annealing's chains: each takes a stage of steps at one temperature, and remembers the best state it has seen.

On a CPU the chains of a core run one after another, each as one compiled loop with real branches. A rejected move then
costs a few scalar operations, and the best state is copied only when it is beaten.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation.tuners.cooling import Cooling, Stage
from jaxmc.core.black_box import black_boxes
from jaxmc.core.cgroups import core_count
from jaxmc.core.density import UserDensity, as_exact_scalar, as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, KernelState
from jaxmc.core.tempering import blend, temper
from jaxmc.core.trees import Numbers, Position, PyTree, conform, is_float, select
from jaxmc.core.xla import options
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.loops import when
from jaxmc.core.xla.whole_loop import LARGEST_IN_WHOLE_LOOP
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.memory import size_in_bytes
from jaxmc.driver.engine.program import Program, fitted
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.steps import FIRST_STEP, WORD, Walker
from jaxmc.driver.engine.target import host_array, host_arrays, tracing
from jaxmc.driver.engine.tiles import Tiling


class Chain(NamedTuple):
    """The kernel's state now, and at the highest score so far."""

    state: KernelState
    best: KernelState


class Report(NamedTuple):
    """What one stage came to, for each chain.

    A score is a fresh evaluation of the objective, with the sign that makes higher better. `setbacks` counts the steps
    that lowered it.
    """

    score: Numbers
    best_score: Numbers
    best_position: Position
    setbacks: Numbers
    rates: Info
    events: Info


def signed(objective: UserDensity, maximize: bool) -> Callable[..., Array]:
    """The score, of which more is better."""

    def score(*arguments: PyTree) -> Array:
        value = as_exact_scalar("The objective", objective(*arguments))
        return value if maximize else -value

    return score


class Restarts:
    """`count` independent chains. In place of a log-density, `setup` holds the score that `signed` makes."""

    def __init__(self, setup: Setup, count: int, seed: np.ndarray, maximize: bool, placement: Placement) -> None:
        self.setup, self.count, self.seed, self.maximize = setup, count, seed, maximize
        # A black box gets all the chains' states in one call, as an accelerator does.
        self.steps, self.in_turn = FIRST_STEP, placement.platform == "cpu" and not black_boxes(setup.inspection.program)
        self.latest: Report | None = None
        kernel = host_arrays(Cooling(setup.kernel).kernel)
        # The first chain stays at the given start, so that the result is never worse than it.
        starter = Starter(setup, kernel, seed, stay=True)
        self.largest_beta = float(jnp.finfo(starter.function.shapes[1].dtype).max) ** 0.5
        self.whole_loop = self.in_turn and (not kernel.chains_last or starter.largest_array <= LARGEST_IN_WHOLE_LOOP)
        workers = core_count() if self.in_turn and placement.size == 1 else placement.size
        with tracing("The kernel's step"):
            shared = (kernel, setup.model.arrays, np.zeros(4, np.uint32), host_array(1.0))
            self.stage = ChainFunction(self._stage, shared, (WORD, Chain(starter.shapes, starter.shapes)))
            chosen = options.SMALL_ARRAYS if self.whole_loop else options.LARGE_ARRAYS
            self.program = fitted(
                lambda tiling: Program.of(self.stage, tiling, chosen, placement),
                Tiling(each := -(-count // workers), 0, self.in_turn),
                4 * each * size_in_bytes(starter.shapes),
            )
        starter.compile(Tiling(count, 0) if self.in_turn else self.program.tiling, count)
        self._starts = starter.states(kernel, count, explain=self._explain)
        self._numbers = self.program.split(np.arange(count, dtype=np.uint32))
        self._arrays = self.program.held(setup.model.arrays)
        self.reset()

    def reset(self) -> None:
        """Put the chains back at their starts, with no memory and no tuning."""
        self.cooling = Cooling(self.setup.kernel)
        chains, best_scores = Chain(self._starts, self._starts), np.full(self.count, -np.inf)
        self.memory = self.steps, 0.0, self.cooling.memory, chains, best_scores

    @property
    def memory(self) -> PyTree:
        """All that the stages so far have changed. Setting it goes on from there."""
        chains = self.program.join(self._chains, self.count)
        return self.steps, self._temperature, self.cooling.memory, chains, self._best_score

    @memory.setter
    def memory(self, memory: PyTree) -> None:
        self.steps, self._temperature, self.cooling.memory, chains, self._best_score = memory
        self._kernel = self.program.held(host_arrays(self.cooling.kernel))
        self._chains, self._states = self.program.split(chains), chains.state

    def advance(self, temperature: float, steps: int, *, tune: bool = True) -> Report:
        """Take one stage."""
        tune = tune and self.cooling.active
        if tune:
            self.cooling.cool(temperature / self._temperature if temperature and self._temperature else 1.0)
            self._kernel, self._temperature = host_arrays(self.cooling.kernel), temperature
        beta = 1 / max(temperature, 1 / self.largest_beta)
        shared = (self._kernel, self._arrays, np.array([*self.seed, self.steps, steps], np.uint32), host_array(beta))

        def run(batch: int) -> PyTree:
            return jax.block_until_ready(self.program(shared, (self._numbers[batch], self._chains[batch])))

        self._chains, reports = map(list, zip(*self.program.on_cores(run, len(self._chains)), strict=True))
        self.steps += steps
        self.latest = report = self.program.join(reports, self.count)
        if tune:
            before, self._states = self._states, self.program.join([each.state for each in self._chains], self.count)
            improving = np.mean(report.best_score > self._best_score) >= 0.5
            self.cooling.update(Stage(before, self._states, report.rates, bool(improving)))
            self._best_score = report.best_score
        return report

    def _stage(self, shared: PyTree, per_chain: PyTree) -> tuple[Chain, Report]:
        (kernel, arrays, counts, beta), (number, chain) = shared, per_chain
        untempered = self.setup.model.density(arrays)
        density, score = temper(untempered, beta), untempered.function
        best_score = score(chain.best.position)
        best_logdensity = blend(beta, as_scalar("The objective", best_score))
        state = kernel.refresh(density, chain.state)
        if real := sum(leaf.size for leaf in jax.tree.leaves(state.position) if is_float(leaf)):
            # A real position can wander off for good, so a chain far below its best state is sent back there. In
            # equilibrium within one basin, the log-density would be only about half the dimension below its peak.
            strayed = best_logdensity - state.logdensity > 5 + 2 * real
            state = select(strayed, conform("refresh", kernel.refresh(density, chain.best), state), state)

        def note(leader: PyTree, before: KernelState, after: KernelState, info: Info) -> PyTree:
            leader = when(after.logdensity > leader[1], lambda _: (after, after.logdensity), leader)
            return leader, _tally(info, after.logdensity < before.logdensity - 1e-3)

        walker = Walker(kernel, density, counts[:2], number)
        leader = chain.best, best_logdensity.astype(state.logdensity.dtype)
        state, (best, _), (setbacks, rates, events) = walker.fold(
            note, counts[2], counts[3], state, leader, alone=self.in_turn, whole=self.whole_loop
        )
        # Rounding can make the running log-density pick the wrong best state, so compare fresh evaluations.
        found, last = score(best.position), score(state.position)
        best, best_score = select(found > best_score, (best, found), (chain.best, best_score))
        best, best_score = select(last > best_score, (state, last), (best, best_score))
        rates = {name: total / times for name, (total, times) in rates.items()}
        return Chain(state, best), Report(last, best_score, best.position, setbacks, rates, events)

    def _explain(self, chain: int) -> None:
        if not np.isfinite(score := float(run_once(self.setup.model.density(), self.setup.position(chain)))):
            raise JaxmcError(
                f"The objective is {'NaN' if np.isnan(score) else score if self.maximize else -score} at the start"
                f"{f' of chain {chain}' if self.setup.own_starts else ''}. Start at a feasible state, where it is "
                "finite, and look for NaN in the data."
            )


def _tally(info: Info, setback: Array) -> PyTree:
    """One step's setbacks, each acceptance rate with whether its kernel ran, and the events that are reported."""
    rates, events = {}, {}
    for name, value in info.items():
        prefix, dot, entry = name.rpartition(".")
        if entry == "acceptance_rate":
            # Counting acceptances lets the compiler drop the rate's exponential.
            value = jnp.mean(jnp.asarray(info.get(f"{prefix}{dot}accepted", value), float))
            rates[name] = (jnp.where(jnp.isnan(value), 0, value), 1 - jnp.isnan(value).astype(float))
        elif entry == "invalid" or (entry == "nonfinite" and f"{prefix}{dot}diverging" not in info):
            # A trajectory overflows whenever its step is briefly too long, which says nothing of the objective.
            events[name] = jnp.sum(jnp.asarray(value) > 0, dtype=np.uint32)
    return setback.astype(np.uint32), rates, events
