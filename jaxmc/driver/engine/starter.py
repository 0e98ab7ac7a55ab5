"""The program that gives chains their first states."""

from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.approach import approach
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree, taken
from jaxmc.core.xla import chains_last, options
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import WORD, step_key
from jaxmc.driver.engine.target import host_array, host_arrays, tracing
from jaxmc.driver.engine.tiles import Tiling


class Starter:
    """Traced when made, so that `shapes` and `largest_array` can decide the tiling; then `compile`, then `states`.

    A kernel that moves one unconstrained vector takes an offset to that vector from the host. Any other disperses its
    own starts, by a spread. So does every kernel if the first chain is to `stay` at the given start.
    """

    def __init__(self, setup: Setup, kernel: Kernel, seed: np.ndarray, *, stay: bool = False) -> None:
        self.setup, self.seed, self.stay, traits = setup, seed, stay, kernel.traits()
        self.by_offset = traits.takes_offsets and not stay
        self._no_move = host_array(np.zeros(traits.size or 0 if self.by_offset else ()))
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

    def compile(self, tiling: Tiling, chains: int) -> None:
        """Begin compiling, in the background."""
        chosen = RUN_ONCE if chains * self.largest_array < 2**16 else options.for_tiles(tiling.width)
        self._program, model, self._alone = (
            Program.of(self.function, tiling, chosen),
            self.setup.inspection.program,
            None,
        )
        if tiling.axis == -1 and not self.function.plain and model is not None and chains_last.reindexes(model):
            self._alone = compile_in_background(self.function.of_one, *self.function.arguments, options=RUN_ONCE)

    def batches_rightly(self, kernel: Kernel) -> bool:
        """Whether the chains-last program gives the first chain the state that it gets alone, at a dispersed start."""
        if self._alone is None:
            return True
        moves = np.random.default_rng(0).uniform(0, 0.1, (2, *self._no_move.shape))
        shared, own = self._shared(kernel, 1), self._own(moves)
        results = taken(self._program.run(shared, own), 0), self._alone.result()(shared, taken(own, 0))
        return all(map(_agree, *(map(np.asarray, jax.tree.leaves(each)) for each in results)))

    def states(
        self, kernel: Kernel, count: int, *, climb: bool = False, explain: Callable[[int], None] = lambda chain: None
    ) -> KernelState:
        """The first `count` chains' states, chains first, or the error that says why one cannot start.

        With `climb`, distant starts are brought nearer. `explain(chain)` may raise an error of the method's own.
        """
        setup, seconds = self.setup, 2e-8 * count * self.largest_array

        def run(attempt: int, moves: np.ndarray) -> tuple[KernelState, np.ndarray]:
            return self._program.run(self._shared(kernel, attempt), self._own(moves), seconds=seconds)

        def begin(attempt: int, spreads: np.ndarray) -> tuple[KernelState, np.ndarray]:
            if not self.by_offset:
                return run(attempt, spreads * (np.arange(count) >= self.stay))
            offsets = np.random.default_rng([*self.seed, attempt]).uniform(-2, 2, (count, self._no_move.size))
            return run(attempt, spreads[:, None] * offsets)

        def check(chain: int) -> None:
            with tracing("Checking the kernel at the start"):
                kernel.check_start(setup.model.density(), setup.position(chain))

        def refuse(chain: int) -> NoReturn:
            check(chain)
            explain(chain)
            starts.explain_bad_start(setup.model, setup.position(chain), chain, shared=not setup.own_starts)

        states = starts.initial_states(begin, count, shared=not setup.own_starts, explain=refuse)
        check(0)
        if not climb:
            return states
        centre = begin(0, np.zeros(count))[0].inner[0].position

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (state,) = run(0, points - centre)[0].inner
            return state.logdensity.astype(float), state.gradient.astype(float)

        return starts.where_usable(run(0, approach(evaluate, states.inner[0].position) - centre), states)

    def _shared(self, kernel: Kernel, attempt: int) -> PyTree:
        return host_arrays(kernel), self.setup.model.arrays, self.seed, np.uint32(attempt)

    def _own(self, moves: np.ndarray) -> PyTree:
        numbers = np.arange(len(moves), dtype=np.uint32)
        positions = jax.tree.map(lambda leaf: leaf[numbers % len(leaf)], self.setup.positions)
        return numbers, positions, moves.astype(self._no_move.dtype)


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """But for the rounding of sums taken in another order."""
    if other.dtype.kind != "f":
        return bool(np.array_equal(one, other))
    size = np.abs(other[np.isfinite(other)]).max(initial=1)
    return bool(np.allclose(one, other, rtol=0, atol=size * np.finfo(other.dtype).eps ** 0.4, equal_nan=True))
