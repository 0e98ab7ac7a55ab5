"""The program that gives chains their first states."""

from typing import Any, NoReturn

import jax
import numpy as np

from jaxmc.adaptation.approach import approach
from jaxmc.core.batching import ChainFunction, abstract
from jaxmc.core.compilation import RUN_ONCE_OPTIONS, compile_in_background
from jaxmc.core.kernel import Kernel
from jaxmc.driver import starts
from jaxmc.driver.chunk import step_key
from jaxmc.driver.model import host_array, tracing
from jaxmc.driver.setup import Setup
from jaxmc.driver.tiles import Cores, Tiling
from jaxmc.kernels.continuous import Unconstrained

_WORD = np.uint32(0)


def start_function(setup: Setup, shared: Any, own: Any, *, by_offset: bool = False) -> ChainFunction:
    """((kernel, arrays, seed, attempt), (chain, position, move)) → (state, log-density), traced on these."""

    def start(shared: Any, own: Any) -> Any:
        (kernel, arrays, seed, attempt), (chain, position, move) = shared, own
        density = setup.model.density(arrays)
        if by_offset:
            centre = kernel.transform.unconstrain(position)
            state = kernel.holding(kernel.kernels[0].init(kernel.free(density), centre + move.astype(centre.dtype)))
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
        self.by_offset = type(kernel) is Unconstrained  # a subclass may disperse within a region of its own
        self._no_move = host_array(np.zeros(kernel.transform.size if type(kernel) is Unconstrained else ()))
        self._arguments = (self._shared(kernel, 0), (_WORD, setup.position(0), self._no_move))
        self._function = start_function(setup, *self._arguments, by_offset=self.by_offset)
        self.shapes, self.largest_array = self._function.shapes[0], self._function.largest_array()

    def compile(self, tiling: Tiling, chains: int) -> None:
        """Begin compiling, in the background."""
        self.tiling, (shared, own) = tiling, self._arguments
        self._program = compile_in_background(
            lambda shared, own: self._function(shared, own, tiling.axis, in_turn=tiling.in_turn),
            shared,
            tiling.tile(abstract(own)),
            options=RUN_ONCE_OPTIONS if chains * self.largest_array < 2**16 else tiling.compiler_options,
        )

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
