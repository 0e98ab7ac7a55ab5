"""The running chains: their compiled programs, and their states on the device."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.driver.engine.chunk import Chunk
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.target import host_array
from jaxmc.driver.engine.tiles import Cores, Tiling

_BUFFER_BYTES = {"cpu": 2**20}
_ACCELERATOR_BUFFER_BYTES = 2**28
_MOST_ROWS = 256
_RAGGED_NARROWING = 4  # each chain of a tile waits for its slowest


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
        self.setup, self.seed, self._most = setup, seed, most
        model, kernel = setup.model, jax.tree.map(host_array, kernel)
        self._starter = starter = Starter(setup, kernel, seed)
        footprint = starter.largest_array * (_RAGGED_NARROWING if kernel.ragged else 1)
        self.tiling = tiling = tiling or Tiling.choose(-(-most // devices), footprint, kernel.chains_last)
        self.calls, self.arrays = tiling, model.arrays  # the chains and the data of one call to the chunk
        self.chunk = Chunk(model, kernel, starter.shapes, track, thinned=thinned)
        self.layout = self.chunk.layout
        budget = _BUFFER_BYTES.get(jax.default_backend(), _ACCELERATOR_BUFFER_BYTES)
        self.capacity = min(max(budget // (tiling.width * self.layout.row_bytes), 1), _MOST_ROWS)
        self.function = self.chunk.function(self.capacity, tiling.axis, in_turn=tiling.in_turn)
        self.arguments = (
            kernel,
            model.arrays,
            (np.uint32(0),) * 5,
            *tiling.tile((abstract(np.uint32(0)), starter.shapes)),
        )
        self.cores = Cores()
        self.count, self._step_seconds = 0, 1.0
        self._states: list[Any] = []

    def compile(self) -> None:
        """Begin compiling the chunk, which takes longest, and then the starter. Their first use waits for them."""
        options = self.tiling.chunk_options(self.setup.kernel, self._starter.largest_array)
        self._chunk = compile_in_background(self.function, *self.arguments, options=options)
        self._starter.compile(self.tiling, self._most)

    def wait(self) -> None:
        self._chunk.result()

    def start(self, kernel: Kernel, count: int, *, climb: bool = False) -> None:
        """Place the first `count` chains at their starts, or raise the error that says why one cannot start."""
        if not self._starter.batches_rightly(kernel):
            self._starter.function.plain = self.chunk.step.plain = self.chunk.record.plain = True
            self.compile()
        self.place(self._starter.states(kernel, count, self.cores, climb=climb))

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
            state, began = self._states[tile], time.perf_counter()
            for start in range(0, draws, self.capacity):
                rows = min(self.capacity, draws - start)
                counts = tuple(np.array([*self.seed, first_step + start * thin, rows, thin], np.uint32))
                state, buffers = chunk(kernel, self.arrays, counts, self._numbers[tile], state)
                for dtype, buffer in buffers.items():
                    target = into[dtype][tile * width : (tile + 1) * width, start : start + rows]
                    target[...] = np.asarray(buffer)[:rows].transpose(order)[: len(target)]
            # Waiting for the other threads only ever adds time, so a longer reading is believed slowly.
            self._step_seconds = min((time.perf_counter() - began) / max(draws * thin, 1), 1.2 * self._step_seconds)
            return state

        tiles = len(self._states)
        self._states = self.cores.map(run, tiles, seconds=tiles * draws * thin * self._step_seconds)
