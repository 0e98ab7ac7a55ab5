"""The program that gives chains their first states."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.limits import ordinary_range
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, PyTree, with_names
from jaxmc.core.xla import options, platform
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.callbacks import calls_back
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.comparison import Comparison
from jaxmc.driver.engine.memory import size_in_bytes, surely_fits
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starts import Begun
from jaxmc.driver.engine.steps import WORD, step_key
from jaxmc.driver.engine.target import host_array, host_arrays, tracing
from jaxmc.driver.engine.tiles import Tiling

_SLOW_ON_THE_HOST = 2**17  # entries of all the chains' vectors
_VECTORS_OF_A_SEARCH = 50  # for each chain, with L-BFGS's pairs and their copies

Search = Callable[[Evaluate, Array], Array]
"""(the slopes at any rows, first rows) → better rows."""
Improve = Callable[["Starter", Kernel, KernelState, int], KernelState]
"""(starter, kernel, the states of some sets' chains, the number of sets) → better first states."""


class Starter:
    """Traced when made, so that `shapes` and `largest_array` can decide the tiling; then `compile`, then `states`.

    A kernel that moves one unconstrained vector takes an offset to that vector from the host. Any other disperses its
    own starts, by a spread. So does every kernel if the first chain is to `stay` at the given start.
    """

    def __init__(self, setup: Setup, kernel: Kernel, seed: np.ndarray, *, stay: bool = False) -> None:
        self.setup, self.seed, self.stay, traits = setup, seed, stay, kernel.traits()
        self.by_offset = traits.takes_offsets and not stay
        self._no_move = host_array(np.zeros(traits.size or 0 if self.by_offset else ()))
        self.kernel = kernel
        self._centres: np.ndarray | None = None
        with tracing("Evaluating the model at its start", setup.hint):
            self.function = ChainFunction(
                self._start, self._shared(kernel, 0), (WORD, setup.position(0), self._no_move)
            )
        self.shapes, self.largest_array = self.function.shapes[0], self.function.largest_array()

    def _start(self, shared: PyTree, own: PyTree) -> tuple[KernelState, Array]:
        (kernel, arrays, seed, attempt), (chain, position, move) = shared, own
        density = self.setup.model.density(arrays)
        if self.by_offset:
            state = kernel.init_at_offset(density, position, move)
        elif self.setup.own_starts:
            state = kernel.init(density, position)
        else:
            state = kernel.init(density, kernel.disperse(step_key(seed, chain, attempt), density, position, move))
        return state, state.logdensity

    def compile(self, tiling: Tiling, chains: int, cache: dict[Hashable, Any] | None = None) -> None:
        """Begin compiling, in the background, unless the programs are on the `cache`."""
        self.tiling, cache = tiling, {} if cache is None else cache
        self.options = RUN_ONCE if chains * self.largest_array < 2**16 else options.for_tiles(tiling.width)
        if "starter" not in cache:
            program = Program.of(self.function, tiling, self.options)
            cache["starter"] = program, Comparison(self.function, self.setup.inspection.program, tiling)
        self._program, self._comparison = cache["starter"]

    def program_of(self, function: ChainFunction, chosen: options.Options) -> Program:
        """Another function, for the same chains. The second of its shared arguments must be the model's arrays."""
        return Program.of(function, self.tiling, chosen)

    def check_batching(self, kernel: Kernel) -> None:
        """At dispersed starts, since the given one may hide a mistake behind equal entries."""
        moves = np.random.default_rng(0).uniform(0, 0.1, (2, *self._no_move.shape))
        self._comparison.check(self._program, self._shared(kernel, 1), self._own(moves))

    def states(self, kernel: Kernel, count: int, *, explain: Callable[[int], None] = lambda chain: None) -> KernelState:
        """The first `count` chains' states, chains first, or the error that says why one cannot start.

        `explain(chain)` may raise an error of the method's own.
        """
        setup, begin = self.setup, functools.partial(self.dispersed, kernel)

        def check(chain: int) -> None:
            with tracing("Checking the kernel at the start"):
                kernel.check_start(setup.model.density(), setup.position(chain))

        def refuse(chain: int) -> NoReturn:
            check(chain)
            explain(chain)
            starts.explain_bad_start(setup.model, setup.position(chain), chain, shared=not setup.own_starts)

        states = starts.initial_states(begin, count, shared=not setup.own_starts, explain=refuse)
        check(0)
        return states

    def first_states(self, kernel: Kernel, count: int, improve: Improve | None, sets: int = 1) -> KernelState:
        """Those with which warm-up begins. The `count` chains are those of this many data `sets` in turn."""
        states = self.states(kernel, count)
        states = improve(self, kernel, states, sets) if improve else states
        return states if self.setup.own_starts else self._keeping_start(kernel, states, sets)

    def dispersed(self, kernel: Kernel, attempt: int, spreads: np.ndarray) -> Begun:
        """States around the given start, one for each of the `spreads`."""
        if not self.by_offset:
            return self._run(kernel, attempt, spreads * (np.arange(len(spreads)) >= self.stay))
        return self._run(kernel, attempt, spreads[:, None] * self._offsets(attempt, len(spreads)))

    def _offsets(self, attempt: int, count: int) -> np.ndarray:
        return np.random.default_rng([*self.seed, attempt]).uniform(-2, 2, (count, self._no_move.size))

    def _keeping_start(self, kernel: Kernel, states: KernelState, sets: int) -> KernelState:
        """`states`, with one chain in eight brought back towards the given start if dispersal took it far downhill.

        That start may lie in a narrow mode which no dispersed chain would find again.
        """
        count = len(jax.tree.leaves(states)[0])
        lowest = _levels(self.dispersed(kernel, 0, np.zeros(count if sets > 1 else 1))[0])
        lowest, chains = lowest - ordinary_range(self.setup.size), count // sets
        waiting = (np.arange(count) % chains < chains / 8) & (_levels(states) < lowest)
        for attempt, spread in enumerate(starts.SPREADS[1:], 2):
            if not waiting.any():
                break
            trial = self.dispersed(kernel, attempt, np.full(count, spread))
            near = waiting & (_levels(trial[0]) >= lowest) & starts.usable(trial)
            states, waiting = starts.where_usable(trial, states, near), waiting & ~near
        return states

    def at_positions(self, kernel: Kernel, positions: Position) -> Begun:
        """For a kernel that disperses its own starts: its states at these positions, which have their chains first."""
        return self._run(kernel, 0, np.zeros(len(jax.tree.leaves(positions)[0])), positions)

    def at_vectors(self, kernel: Kernel, vectors: np.ndarray) -> Begun:
        """For a kernel that takes offsets: its states at these unconstrained vectors, one in each row."""
        return self._run(kernel, 0, self._as_offsets(kernel, vectors))

    def _as_offsets(self, kernel: Kernel, vectors: np.ndarray) -> np.ndarray:
        if self._centres is None:
            given = len(jax.tree.leaves(self.setup.positions)[0])
            self._centres = self._run(kernel, 0, np.zeros((given, self._no_move.size)))[0].inner[0].position
        return vectors - self._centres[np.arange(len(vectors)) % len(self._centres)]

    def should_search_on_the_device(self, vectors: np.ndarray) -> bool:
        """Whether NumPy would keep an accelerator waiting for longer than another program takes to compile."""
        if platform.on_cpu() or vectors.size < _SLOW_ON_THE_HOST or calls_back(self.function.program):
            return False
        at_most = self.tiling.width * (self.function.all_bytes() + _VECTORS_OF_A_SEARCH * vectors[0].nbytes)
        return surely_fits(size_in_bytes(self.setup.model.arrays) + at_most)

    def after_search(self, search: Search, kernel: Kernel, vectors: np.ndarray) -> Begun:
        """The states at which a traced `search` from these vectors ends. It runs whole on each tile."""
        axis = self.tiling.axis

        def of_a_tile(shared: PyTree, own: PyTree) -> Array:
            *fixed, offsets = own

            def slopes(rows: Array) -> tuple[Array, Array]:
                (state,) = self.function(shared, (*fixed, jnp.moveaxis(rows, 0, axis)), axis)[0].inner
                return state.logdensity, jnp.moveaxis(state.gradient, axis, 0)

            return jnp.moveaxis(search(slopes, jnp.moveaxis(offsets, axis, 0)), 0, axis)

        program = Program(of_a_tile, *self.function.arguments, self.tiling, self.options)
        offsets = program.run(self._shared(kernel, 0), self._own(self._as_offsets(kernel, vectors)))
        return self._run(kernel, 0, offsets)

    def slopes(self, kernel: Kernel, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-densities and gradients of `at_vectors`."""
        (state,) = self.at_vectors(kernel, vectors)[0].inner
        return state.logdensity.astype(float), state.gradient.astype(float)

    def _run(self, kernel: Kernel, attempt: int, moves: np.ndarray, positions: Position = None) -> Begun:
        seconds = 2e-8 * len(moves) * self.largest_array
        return self._program.run(self._shared(kernel, attempt), self._own(moves, positions), seconds=seconds)

    def _shared(self, kernel: Kernel, attempt: int) -> PyTree:
        return host_arrays(kernel), self.setup.model.arrays, self.seed, np.uint32(attempt)

    def _own(self, moves: np.ndarray, positions: Position = None) -> PyTree:
        numbers = np.arange(len(moves), dtype=np.uint32)
        if positions is None:
            positions = jax.tree.map(lambda leaf: leaf[numbers % len(leaf)], self.setup.positions)
        return numbers, positions, moves.astype(self._no_move.dtype)


def _levels(states: KernelState) -> np.ndarray:
    """The first log-density that the states hold, which is on the scale that the kernel moves on."""
    levels = next((leaf for name, leaf in with_names(states) if name.endswith("logdensity")), None)
    return np.asarray(states.logdensity) if levels is None else levels.reshape(len(levels), -1)[:, 0]
