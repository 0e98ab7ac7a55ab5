"""Annealing's chains: each takes a stage of steps at one temperature, and remembers the best state it has seen.

On a CPU the chains of a core run one after another, each as one compiled loop with real branches. A rejected move then
costs a few scalar operations, and the best state is copied only when it is beaten.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adaptation.cooling import Cooling, Stage
from jaxmc.core.density import as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info
from jaxmc.core.tempering import blend, temper
from jaxmc.core.trees import conform, is_float, select
from jaxmc.core.xla.compilation import (
    CPU_OPTIONS,
    RUN_ONCE_OPTIONS,
    SMALL_ARRAY_OPTIONS,
    compile_in_background,
    run_once,
)
from jaxmc.core.xla.loops import item, when
from jaxmc.core.xla.whole_loop import whole_loop
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.chunk import EVERY_CHAIN, FIRST_STEP, step_key
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import start_function
from jaxmc.driver.engine.target import host_array, tracing
from jaxmc.driver.engine.tiles import Cores, Tiling

_LARGEST_IN_WHOLE_LOOP = 2**10  # elements; longer dense arithmetic is better left to XLA's libraries
_BLOCK = 64  # local moves whose random numbers are drawn together, in vector registers
_ZERO = np.uint32(0)


class Chain(NamedTuple):
    state: Any
    best: Any
    """The kernel's state at the highest score so far."""


class Report(NamedTuple):
    """Of one stage. A score is a fresh evaluation of the objective, with the sign that makes higher better."""

    score: Any
    best_score: Any
    best_position: Any
    setbacks: Any
    """Steps that lowered the score."""
    rates: dict[str, Any]
    events: dict[str, Any]


class _Walk(NamedTuple):
    """A chain in the middle of a stage. `record` is the log-density of `best`."""

    state: Any
    best: Any
    record: Array
    totals: Any

    def after(self, state: Any, info: Info) -> "_Walk":
        state = conform("The kernel's step", state, self.state)
        best, record = when(
            state.logdensity > self.record, lambda _: (state, state.logdensity), (self.best, self.record)
        )
        tally = _tally(info, state.logdensity < self.state.logdensity - 1e-3)
        return _Walk(state, best, record, tally if self.totals is None else jax.tree.map(jnp.add, self.totals, tally))


def signed(objective: Callable[..., Any], maximize: bool) -> Callable[..., Array]:
    """The score. Integers stay integers, since float32 would round a long tour's length."""

    def score(*arguments: Any) -> Array:
        value = objective(*arguments)
        as_float = as_scalar("The objective", value)
        value = jnp.asarray(value) if jnp.issubdtype(jnp.result_type(value), jnp.signedinteger) else as_float
        return value if maximize else -value

    return score


class Restarts:
    """`count` chains of a setup whose model is a score. `close` it after use."""

    def __init__(self, setup: Setup, count: int, seed: np.ndarray, maximize: bool) -> None:
        self.setup, self.count, self.seed, self.maximize = setup, count, seed, maximize
        self.cores = Cores()
        self.on_cpu = jax.default_backend() == "cpu"
        self.tiling = Tiling(-(-count // self.cores.count) if self.on_cpu else count, 0)
        self.steps = FIRST_STEP
        kernel, arrays = jax.tree.map(host_array, Cooling(setup.kernel).kernel), setup.model.arrays
        start = start_function(setup, (kernel, arrays, seed, _ZERO), (_ZERO, setup.position(0), np.float32(0)))
        state, logdensity = start.shapes
        self.largest_beta = float(jnp.finfo(logdensity.dtype).max) ** 0.5
        self._numbers = self.tiling.split(np.arange(count, dtype=np.uint32))
        self.scalar = self.on_cpu and (not kernel.chains_last or start.largest_array() <= _LARGEST_IN_WHOLE_LOOP)
        with tracing("The kernel's step"):
            program = compile_in_background(
                self._stage,
                (kernel, arrays, np.zeros(4, np.uint32), host_array(1.0)),
                self._numbers[0],
                self.tiling.tile(Chain(state, state)),
                options=SMALL_ARRAY_OPTIONS if self.scalar else CPU_OPTIONS,
            )
        self._starts = self._initial_states(start, kernel)
        with tracing("Checking the kernel at the start"):
            kernel.check_start(setup.model.density(), setup.position(0))
        self._program = program.result()
        self.reset()

    def reset(self) -> None:
        """Put the chains back at their starts, with no memory and no tuning."""
        self.cooling, self._temperature = Cooling(self.setup.kernel), 0.0
        self._kernel = jax.device_put(jax.tree.map(host_array, self.cooling.kernel))
        self._chains = self.tiling.split(Chain(self._starts, self._starts))
        self._states, self._best_score = self._starts, np.full(self.count, -np.inf)

    def advance(self, temperature: float, steps: int, *, tune: bool = True) -> Report:
        """Take one stage."""
        tune = tune and self.cooling.active
        if tune:
            self.cooling.cool(temperature / self._temperature if temperature and self._temperature else 1.0)
            self._kernel, self._temperature = jax.tree.map(host_array, self.cooling.kernel), temperature
        beta = 1 / max(temperature, 1 / self.largest_beta)
        counts = np.array([*self.seed, self.steps, steps], np.uint32)
        shared = (self._kernel, self.setup.model.arrays, counts, host_array(beta))

        def run(tile: int) -> Any:
            return jax.block_until_ready(self._program(shared, self._numbers[tile], self._chains[tile]))

        self._chains, reports = map(list, zip(*self.cores.map(run, len(self._chains)), strict=True))
        self.steps += steps
        report = self.tiling.join(reports, self.count)
        if tune:
            before, self._states = self._states, self.tiling.join([tile.state for tile in self._chains], self.count)
            improving = np.mean(report.best_score > self._best_score) >= 0.5
            self.cooling.update(Stage(before, self._states, report.rates, bool(improving)))
            self._best_score = report.best_score
        return report

    def close(self) -> None:
        self.cores.close()

    def _stage(self, shared: Any, numbers: Array, chains: Chain) -> tuple[Chain, Report]:
        def one(own: Any) -> tuple[Chain, Report]:
            return self._chain_stage(*shared, *own)

        return lax.map(one, (numbers, chains)) if self.on_cpu else jax.vmap(one)((numbers, chains))

    def _chain_stage(
        self, kernel: Any, arrays: Any, counts: Array, beta: Array, number: Array, chain: Chain
    ) -> tuple[Chain, Report]:
        model = self.setup.model.density(arrays)
        density, score = temper(model, beta), model.function
        seed, first, steps = counts[:2], counts[2], counts[3]
        best_score = score(chain.best.position)
        record = blend(beta, as_scalar("The objective", best_score))
        state = kernel.refresh(density, chain.state)
        if real := sum(leaf.size for leaf in jax.tree.leaves(state.position) if is_float(leaf)):
            # Real space has room to get lost in. In a basin a chain stays within about `real` of the lowest point.
            strayed = record - state.logdensity > 5 + 2 * real
            state = select(strayed, conform("refresh", kernel.refresh(density, chain.best), state), state)

        def key(index: Array, chain: Any = number) -> Array:
            return step_key(seed, chain, first + index)

        def step(index: Array, state: Any) -> tuple[Any, Info]:
            return kernel.lockstep(key(index, EVERY_CHAIN)).step(key(index), density, state)

        def loop(walk: _Walk) -> _Walk:
            if not (self.on_cpu and kernel.traits().draws_ahead):
                return lax.fori_loop(_ZERO, steps, lambda index, walk: walk.after(*step(index, walk.state)), walk)

            def block(count: Array, walk: _Walk) -> _Walk:
                done = count * _BLOCK
                noise = jax.vmap(lambda index: kernel.draw(key(index)))(done + lax.iota(np.uint32, _BLOCK))

                def move(index: Array, walk: _Walk) -> _Walk:
                    own = jax.tree.map(lambda leaf: item(leaf, index), noise)
                    return walk.after(*kernel.step_with(own, density, walk.state))

                return lax.fori_loop(_ZERO, jnp.minimum(steps - done, _BLOCK), move, walk)

            return lax.fori_loop(_ZERO, (steps + _BLOCK - 1) // _BLOCK, block, walk)

        walk = _Walk(state, chain.best, record.astype(state.logdensity.dtype), None)
        tally = jax.eval_shape(lambda walk: walk.after(*step(steps, walk.state)).totals, walk)
        walk = walk._replace(totals=jax.tree.map(jnp.zeros_like, tally))
        state, best, _, (setbacks, rates, events) = whole_loop(loop, walk) if self.scalar else loop(walk)
        # Rounding can make the running log-density misjudge a record, so fresh scores have the last word.
        found, last = score(best.position), score(state.position)
        best, best_score = select(found > best_score, (best, found), (chain.best, best_score))
        best, best_score = select(last > best_score, (state, last), (best, best_score))
        rates = {name: total / times for name, (total, times) in rates.items()}
        return Chain(state, best), Report(last, best_score, best.position, setbacks, rates, events)

    def _initial_states(self, start: Any, kernel: Any) -> Any:
        setup, numbers = self.setup, np.arange(self.count, dtype=np.uint32)
        positions = jax.tree.map(lambda leaf: leaf[numbers % len(leaf)], setup.positions)
        shared = (kernel, setup.model.arrays, self.seed)
        program = compile_in_background(
            lambda shared, own: start(shared, own, 0),
            (*shared, np.uint32(0)),
            (numbers, positions, np.zeros(self.count, np.float32)),
            options=RUN_ONCE_OPTIONS if self.count * start.largest_array() < 2**16 else None,
        ).result()

        def begin(attempt: int, spreads: np.ndarray) -> Any:
            # The first chain stays at the given start, so that the result is never worse than it.
            own = (numbers, positions, spreads * (numbers > 0))
            return jax.tree.map(np.array, program((*shared, np.uint32(attempt)), own))

        return starts.initial_states(begin, self.count, shared=not setup.own_starts, explain=self._explain)

    def _explain(self, chain: int) -> NoReturn:
        setup = self.setup
        score = float(run_once(setup.model.density(), setup.position(chain)))
        if np.isfinite(score):
            starts.explain_bad_start(setup.model, setup.position(chain), chain, shared=not setup.own_starts)
        raise JaxmcError(
            f"The objective is {'NaN' if np.isnan(score) else score if self.maximize else -score} at the start"
            f"{f' of chain {chain}' if setup.own_starts else ''}. Start at a feasible state, where it is finite, and "
            "look for NaN in the data."
        )


def _tally(info: dict[str, Any], setback: Array) -> Any:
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
