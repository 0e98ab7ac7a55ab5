"""The running chains: their compiled programs, and their states on the device."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from jaxmc.core.batching import abstract
from jaxmc.core.compilation import RUN_ONCE_OPTIONS, compile_in_background
from jaxmc.core.kernel import Kernel
from jaxmc.driver import starts
from jaxmc.driver.chunk import Chunk, start_function
from jaxmc.driver.model import host_array, tracing
from jaxmc.driver.rows import Rows
from jaxmc.driver.setup import Setup
from jaxmc.driver.tiles import Cores, Tiling

_BUFFER_BYTES = {"cpu": 2**20}
_ACCELERATOR_BUFFER_BYTES = 2**28
_MOST_ROWS = 512


class Chains:
    """Made for at most `most` chains. `place` says how many run, and from which states."""

    def __init__(
        self,
        setup: Setup,
        kernel: Kernel,
        track: Callable[..., Any] | None,
        most: int,
        seed: np.ndarray,
        *,
        thinned: bool,
        tiling: Tiling | None = None,
        devices: int = 1,
    ) -> None:
        self.setup, self.seed = setup, seed
        model, position, kernel = setup.model, setup.position(0), jax.tree.map(host_array, kernel)
        start = start_function(model, kernel, position, disperse=not setup.own_starts, hint=setup.hint)
        self.tiling = tiling = tiling or Tiling.choose(-(-most // devices), start.largest_array(), kernel.chains_last)
        self.calls, self.arrays = tiling, model.arrays  # the chains and the data of one call to the chunk
        numbers, spreads = tiling.tile(abstract((np.uint32(0), np.float32(0))))
        self._start = compile_in_background(
            lambda shared, own: start(shared, own, tiling.axis),
            (kernel, model.arrays, seed, np.uint32(0)),
            (numbers, tiling.tile(abstract(position)), spreads),
            options=RUN_ONCE_OPTIONS if most * start.largest_array() < 2**22 else None,
        )
        self.chunk = Chunk(model, kernel, start.shapes[0], track, thinned=thinned)
        self.layout = self.chunk.layout
        budget = _BUFFER_BYTES.get(jax.default_backend(), _ACCELERATOR_BUFFER_BYTES)
        self.capacity = min(max(budget // (tiling.width * self.layout.row_bytes), 1), _MOST_ROWS)
        self.function = self.chunk.function(self.capacity, tiling.axis)
        self.arguments = (kernel, model.arrays, np.zeros(5, np.uint32), numbers, tiling.tile(start.shapes[0]))
        self.cores = Cores()
        self.count = 0
        self._states: list[Any] = []

    def compile(self) -> None:
        """Begin compiling the chunk. `wait` or the first `advance` waits for it."""
        self._chunk = compile_in_background(self.function, *self.arguments, options=self.tiling.compiler_options)

    def wait(self) -> None:
        self._chunk.result()

    def start(self, kernel: Kernel, count: int) -> None:
        """Place the first `count` chains at their starts, or raise the error that says why one cannot start."""
        setup, program, tiling = self.setup, self._start.result(), self.tiling
        positions = jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], setup.positions)
        shared = (jax.tree.map(host_array, kernel), setup.model.arrays, self.seed)

        def begin(attempt: int, spreads: np.ndarray) -> Any:
            tiles = tiling.split((np.arange(count, dtype=np.uint32), positions, spreads))
            states = self.cores.map(lambda tile: program((*shared, np.uint32(attempt)), tiles[tile]), len(tiles))
            return tiling.join(states, count)

        def explain(chain: int) -> NoReturn:
            with tracing("Checking the kernel at the start"):
                kernel.check_start(setup.model.density(), setup.position(chain))
            starts.explain_bad_start(setup.model, setup.position(chain), chain, shared=not setup.own_starts)

        self.place(starts.initial_states(begin, count, shared=not setup.own_starts, explain=explain))
        with tracing("Checking the kernel at the start"):
            kernel.check_start(setup.model.density(), setup.position(0))

    def place(self, states: Any) -> None:
        """Go on from these states, which have their chains first."""
        self.count = len(jax.tree.leaves(states)[0])
        self._numbers = jax.device_put(self.tiling.split(np.arange(self.count, dtype=np.uint32)))
        self._states = self.tiling.split(states)

    def states(self) -> Any:
        """Every chain's state, chains first, in NumPy."""
        return self.tiling.join(self._states, self.count)

    def allocate(self, draws: int) -> Rows:
        """Room for this many draws of the running chains."""
        return self.layout.allocate(self.count, draws, self.tiling.axis)

    def advance(self, kernel: Kernel, first_step: int, into: Rows, thin: int = 1) -> None:
        """Fill `into`, at `thin` steps a draw. If this is interrupted, the states stay as they were."""
        chunk, width = self._chunk.result(), self.calls.width
        kernel, draws = jax.tree.map(host_array, kernel), into[self.layout.stat_dtype].shape[1]
        order = (1, 0, 2) if self.tiling.axis == 0 else (2, 0, 1)

        def run(tile: int) -> Any:
            state = self._states[tile]
            for start in range(0, draws, self.capacity):
                rows = min(self.capacity, draws - start)
                counts = np.array([*self.seed, first_step + start * thin, rows, thin], np.uint32)
                state, buffers = chunk(kernel, self.arrays, counts, self._numbers[tile], state)
                for dtype, buffer in buffers.items():
                    target = into[dtype][tile * width : (tile + 1) * width, start : start + rows]
                    target[...] = np.asarray(buffer)[:rows].transpose(order)[: len(target)]
            return state

        self._states = self.cores.map(run, len(self._states))
