"""The program that gives chains their first states."""

from typing import Any, NoReturn

import jax
import numpy as np

from jaxmc.adaptation.approach import approach
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import taken
from jaxmc.core.xla import chains_last
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import RUN_ONCE_OPTIONS, compile_in_background
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.chunk import step_key
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.target import host_array, tracing
from jaxmc.driver.engine.tiles import Cores, Tiling

_WORD = np.uint32(0)


def start_function(setup: Setup, shared: Any, own: Any, *, by_offset: bool = False) -> ChainFunction:
    """((kernel, arrays, seed, attempt), (chain, position, move)) → (state, log-density), traced on these."""

    def start(shared: Any, own: Any) -> Any:
        (kernel, arrays, seed, attempt), (chain, position, move) = shared, own
        density = setup.model.density(arrays)
        if by_offset:
            state = kernel.init_at_offset(density, position, move)
        elif setup.own_starts:
            state = kernel.init(density, position)
        else:
            state = kernel.init(density, kernel.disperse(step_key(seed, chain, attempt), density, position, move))
        return state, state.logdensity

    with tracing("Evaluating the model at its start", setup.hint):
        return ChainFunction(start, shared, own)


class Starter:
    """Traced when made, so that `shapes` and `largest_array` can decide the tiling; then `compile`, then `states`.

    A kernel that moves one unconstrained vector takes an offset to that vector from the host. Any other disperses its
    own starts, by a spread.
    """

    def __init__(self, setup: Setup, kernel: Kernel, seed: np.ndarray) -> None:
        self.setup, self.seed = setup, seed
        self.by_offset, size = kernel.traits().takes_offsets, kernel.traits().size
        self._no_move = host_array(np.zeros(size if self.by_offset and size else ()))
        self._arguments = (self._shared(kernel, 0), (_WORD, setup.position(0), self._no_move))
        self.function = start_function(setup, *self._arguments, by_offset=self.by_offset)
        self.shapes, self.largest_array = self.function.shapes[0], self.function.largest_array()

    def compile(self, tiling: Tiling, chains: int) -> None:
        """Begin compiling, in the background."""
        self.tiling, (shared, own) = tiling, self._arguments
        self._program = compile_in_background(
            lambda shared, own: self.function(shared, own, tiling.axis, in_turn=tiling.in_turn),
            shared,
            tiling.tile(abstract(own)),
            options=RUN_ONCE_OPTIONS if chains * self.largest_array < 2**16 else tiling.compiler_options,
        )
        program, self._alone = self.setup.inspection.program, None
        if tiling.axis == -1 and not self.function.plain and program is not None and chains_last.reindexes(program):
            self._alone = compile_in_background(self.function.of_one, shared, own, options=RUN_ONCE_OPTIONS)

    def batches_rightly(self, kernel: Kernel) -> bool:
        """Whether the chains-last program gives the first chain the state that it gets alone, at a dispersed start."""
        if self._alone is None:
            return True
        shared, width = self._shared(kernel, 1), self.tiling.width
        moves = np.random.default_rng(0).uniform(0, 0.1, (width, *self._no_move.shape)).astype(self._no_move.dtype)
        positions = taken(self.setup.positions, np.zeros(width, int))
        own = (np.arange(width, dtype=np.uint32), positions, moves)
        together = self.tiling.join([self._program.result()(shared, self.tiling.split(own)[0])], 1)
        alone = self._alone.result()(shared, taken(own, 0))
        return all(map(_agree, jax.tree.leaves(taken(together, 0)), map(np.asarray, jax.tree.leaves(alone))))

    def states(self, kernel: Kernel, count: int, cores: Cores, *, climb: bool = False) -> Any:
        """The first `count` chains' states, chains first, or the error that says why one cannot start.

        With `climb`, which needs a kernel that caches the gradient, distant starts are brought nearer.
        """
        setup, program, tiling = self.setup, self._program.result(), self.tiling
        positions = jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], setup.positions)
        tiles = tiling.split((np.arange(count, dtype=np.uint32), positions))
        seconds = 2e-8 * count * self.largest_array

        def run(attempt: int, moves: np.ndarray) -> Any:
            shared, own = self._shared(kernel, attempt), tiling.split(moves.astype(self._no_move.dtype))
            return tiling.join(
                cores.map(lambda tile: program(shared, (*tiles[tile], own[tile])), len(tiles), seconds=seconds), count
            )

        def begin(attempt: int, spreads: np.ndarray) -> Any:
            if not self.by_offset:
                return run(attempt, spreads)
            offsets = np.random.default_rng([*self.seed, attempt]).uniform(-2, 2, (count, self._no_move.size))
            return run(attempt, spreads[:, None] * offsets)

        def check(chain: int) -> None:
            with tracing("Checking the kernel at the start"):
                kernel.check_start(setup.model.density(), setup.position(chain))

        def explain(chain: int) -> NoReturn:
            check(chain)
            starts.explain_bad_start(setup.model, setup.position(chain), chain, shared=not setup.own_starts)

        states = starts.initial_states(begin, count, shared=not setup.own_starts, explain=explain)
        check(0)
        if not climb:
            return states
        centre = begin(0, np.zeros(count))[0].inner[0].position

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (state,) = run(0, points - centre)[0].inner
            return state.logdensity.astype(float), state.gradient.astype(float)

        return starts.where_usable(run(0, approach(evaluate, states.inner[0].position) - centre), states)

    def _shared(self, kernel: Kernel, attempt: int) -> Any:
        return jax.tree.map(host_array, kernel), self.setup.model.arrays, self.seed, np.uint32(attempt)


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """But for the rounding of sums taken in another order."""
    if other.dtype.kind != "f":
        return bool(np.array_equal(one, other))
    size = np.abs(other[np.isfinite(other)]).max(initial=1)
    return bool(np.allclose(one, other, rtol=0, atol=size * np.finfo(other.dtype).eps ** 0.4, equal_nan=True))
