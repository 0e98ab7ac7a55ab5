"""The running chains of `sample` and `check_kernel`: their compiled programs, and their states on the devices."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxmc.core.black_box import black_boxes
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree
from jaxmc.core.xla import options
from jaxmc.core.xla.compilation import shelf_for
from jaxmc.driver.engine.chunk import Chunk
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.memory import device_memory, size_in_bytes
from jaxmc.driver.engine.program import Batch, Program, fitted
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.target import host_arrays
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.engine.transfers import Courier, buffer_rows

_RAGGED_NARROWING = 4  # each chain of a tile waits for its slowest


class Chains:
    """Made for at most `most` chains. Call `compile`; then `start` or `place` says how many run, and from where.

    `self_contained` says that the kernel runs no code of the user's but the density and its gradient. The starter's
    program holds both, so if that is as it was in an earlier call, the chunk need not even be traced again.
    """

    def __init__(
        self,
        setup: Setup,
        kernel: Kernel,
        track: Callable[..., PyTree] | None,
        most: int,
        seed: np.ndarray,
        *,
        thinned: bool,
        tiling: Tiling | None = None,
        placement: Placement | None = None,
        self_contained: bool = False,
    ) -> None:
        self.setup, self.seed, self._track, self._most, self._placement = setup, seed, track, most, placement
        kernel = host_arrays(kernel)
        self.starter = starter = Starter(setup, kernel, seed)
        footprint = starter.largest_array * (_RAGGED_NARROWING if kernel.ragged else 1)
        each = -(-most // (placement.size if placement else 1))
        self.boxes = black_boxes(starter.function.program)
        if self.boxes:  # so that one call hands over every chain's position, for a pool or a vectorised function
            tiling = tiling or Tiling(each, 0)
        self.tiling = tiling or Tiling.for_run(each, footprint, starter.function.largest_factor(), kernel.chains_last)
        self._shelf: dict[Hashable, Any] = {}
        if self_contained and track is None:
            trees = jax.tree.structure((starter.function.arguments, starter.shapes))
            places = tuple(array.sharding for array in setup.model.arrays), tuple(placement.local if placement else ())
            hosts = placement.hosts.size if placement else 1
            self._shelf = shelf_for(starter.function.program, trees, places, hosts, self.tiling, most, thinned)
        if "chunk" not in self._shelf:
            self._shelf["chunk"] = Chunk(
                setup, kernel, starter.shapes, track, thinned=thinned, counted=bool(self.boxes)
            )
        self.chunk = self._shelf["chunk"]
        self.layout = self.chunk.layout
        self._use(self.tiling)
        if device_memory() is not None:
            self._use(fitted(self._program_for, self.tiling, 2 * each * size_in_bytes(starter.shapes)).tiling)
        self.count, self._step_seconds = 0, 1.0
        self._states: list[Batch] = []

    def compile(self) -> None:
        """Begin compiling the chunk, which takes longest, and then the starter. Their first use waits for them."""
        self._compile_chunk()
        self.starter.compile(self.tiling, self._most, self._shelf)

    def change_kernel(self, kernel: Kernel, states: KernelState) -> None:
        """Go on from `states` with a kernel of another structure, which records the same rows."""
        example, self._shelf = jax.tree.map(lambda leaf: leaf[0], states), {}
        self.chunk = Chunk(
            self.setup, host_arrays(kernel), example, self._track, thinned=self.chunk.thinned, counted=bool(self.boxes)
        )
        self._compile_chunk()
        self.place(states)

    def _use(self, tiling: Tiling) -> None:
        self.tiling, self.capacity = tiling, buffer_rows(tiling.width * self.layout.row_bytes)
        self.function = self.chunk.function(self.capacity, tiling)

    def _program_for(self, tiling: Tiling) -> Program:
        self._use(tiling)
        leapfrog = self.setup.kernel.traits().timed_trajectory
        chosen = options.for_chunk(tiling.width, self.starter.largest_array, leapfrog=leapfrog)
        if (key := (tiling, self.capacity)) not in self._shelf:
            (kernel, _, counts), own = self.chunk.arguments
            shared = kernel, self.setup.model.arrays, counts
            self._shelf[key] = Program(self.function, shared, own, tiling, chosen, self._placement)
        return self._shelf[key]

    def _compile_chunk(self) -> None:
        self.program = self._program_for(self.tiling)
        self._arrays = self.program.held(self.setup.model.arrays)

    def start(self, kernel: Kernel, count: int, improve: Callable[..., KernelState] | None = None) -> None:
        """Place the first `count` chains at their starts, or raise the error that says why one cannot start.

        `improve(starter, kernel, states)` gives better first states.
        """
        self.starter.check_batching(kernel)
        states = self.starter.states(kernel, count)
        states = improve(self.starter, kernel, states) if improve else states
        self.place(states if self.setup.own_starts else self.starter.keeping_start(kernel, states))
        try:
            self.program.compiled.result()
        except Exception:
            self._shelf.clear()  # so that the next call tries again
            raise

    def place(self, states: KernelState) -> None:
        """Go on from these states, which have their chains first."""
        self.count = len(jax.tree.leaves(states)[0])
        self._numbers = self.program.split(np.arange(self.count, dtype=np.uint32))
        self._states = self.program.split(states)

    def states(self) -> KernelState:
        """Every chain's state, chains first, in NumPy."""
        return self.program.join(self._states, self.count)

    def allocate(self, draws: int, *, stats_only: bool = False) -> Rows:
        """Room for this many draws of the running chains."""
        return self.layout.allocate(self.count, draws, self.tiling.axis, stats_only=stats_only)

    def advance(self, kernel: Kernel, first_step: int, into: Rows, thin: int = 1) -> None:
        """Fill `into`, at `thin` steps a draw. If this is interrupted, the states stay as they were."""
        program, width, kernel = self.program, self.tiling.width, host_arrays(kernel)
        draws, own = into[self.layout.stat_dtype].shape[1], rows_of_host(program, into)
        axes = (-2, -3, -1) if self.tiling.axis == 0 else (-1, -3, -2)  # of a buffer's chains, rows and columns

        def deliver(batch: int, start: int, rows: int, stacked: Batch) -> None:
            for tile, buffers in enumerate(program.tiles(stacked), batch * program.devices):
                for dtype, buffer in buffers.items():
                    target = own[dtype][tile * width : (tile + 1) * width, start : start + rows]
                    target[...] = buffer.transpose(axes)[: len(target), :rows, : target.shape[2]]

        def run(batch: int) -> Batch:
            state, began = self._states[batch], time.perf_counter()
            with Courier(remote=program.remote) as courier:
                for start, rows in courier.pieces(draws, self.capacity):
                    counts = tuple(np.array([*self.seed, first_step + start * thin, rows, thin], np.uint32))
                    state, stacked = program((kernel, self._arrays, counts), (self._numbers[batch], state))
                    used = {
                        dtype: courier.corner(stacked[dtype], dict(zip(axes, block[:, :rows].shape, strict=True)))
                        for dtype, block in own.items()
                    }
                    courier.send(functools.partial(deliver, batch, start, rows, used))
            # Waiting for the other threads only ever adds time, so a longer reading is believed slowly.
            self._step_seconds = min((time.perf_counter() - began) / max(draws * thin, 1), 1.2 * self._step_seconds)
            return state

        batches = len(self._states)
        self._states = program.on_cores(run, batches, seconds=batches * draws * thin * self._step_seconds)
        gather_rows(program, own, into)


def rows_of_host(program: Program, into: Rows) -> Rows:
    """Room for this host's share of `into`, along its first axis."""
    if program.hosts.size == 1:
        return into
    return {dtype: np.empty((program.share(len(block)), *block.shape[1:]), dtype) for dtype, block in into.items()}


def gather_rows(program: Program, own: Rows, into: Rows) -> None:
    """Fill `into` from every host's share."""
    if own is not into:
        for dtype, block in program.hosts.concatenate(own).items():
            into[dtype][...] = block[: len(into[dtype])]
