"""The running chains of `sample` and `check_kernel`: their compiled programs, and their states on the devices."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxmc.core.black_box import black_boxes
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree, form_of, taken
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
        self._thinned = thinned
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
        self._shelves = self._shelf.setdefault("by kernel", {form_of(kernel): self._shelf})
        self._use_chunk(kernel, starter.shapes)
        self.layout = self.chunk.layout
        self._use(self.tiling)
        if device_memory() is not None:
            states = 2 * each * size_in_bytes(starter.shapes)
            at_most = size_in_bytes(setup.model.arrays) + self.tiling.width * self.chunk.bytes_at_most(self.capacity)
            self._use(fitted(self._program_for, self.tiling, states, at_most).tiling)
        self.count, self._step_seconds = 0, 1.0
        self._states: list[Batch] = []

    def compile(self) -> None:
        """Begin compiling the chunk, which takes longest, and then the starter. Their first use waits for them."""
        self._compile_chunk()
        self.starter.compile(self.tiling, self._most, self._shelf)

    def change_kernel(self, kernel: Kernel, states: KernelState) -> None:
        """Go on from `states` with a kernel of another structure, which records the same rows."""
        self._shelf = self._shelves.setdefault(form_of(kernel), {})
        self._use_chunk(host_arrays(kernel), taken(states, 0))
        self._compile_chunk()
        self.place(states)

    def _use_chunk(self, kernel: Kernel, state: KernelState) -> None:
        if "chunk" not in self._shelf:
            self._shelf["chunk"] = Chunk(
                self.setup, kernel, state, self._track, thinned=self._thinned, boxes=self.boxes
            )
        self.chunk = self._shelf["chunk"]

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
        kernel = host_arrays(kernel)
        steps = into[self.layout.stat_dtype].shape[1] * thin
        axes = (-2, -3, -1) if self.tiling.axis == 0 else (-1, -3, -2)
        rows = Filling(self.program, self.capacity, into, axes)

        def run(batch: int) -> Batch:
            def call(state: Batch, start: int, count: int) -> tuple[Batch, Batch]:
                counts = tuple(np.array([*self.seed, first_step + start * thin, count, thin], np.uint32))
                return self.program((kernel, self._arrays, counts), (self._numbers[batch], state))

            began = time.perf_counter()
            state = rows.fill(batch, self._states[batch], call)
            # Waiting for the other threads only ever adds time, so a longer reading is believed slowly.
            self._step_seconds = min((time.perf_counter() - began) / max(steps, 1), 1.2 * self._step_seconds)
            return state

        batches = len(self._states)
        self._states = self.program.on_cores(run, batches, seconds=batches * steps * self._step_seconds)
        rows.gather()


class Filling:
    """Rows on their way from a chunk's buffers, batch by batch. `axes` are a buffer's, in the order of those of `into`.

    The first of them is the one that the tiles divide, and the last two are the rows and the columns.
    """

    def __init__(self, program: Program, capacity: int, into: Rows, axes: tuple[int, ...]) -> None:
        self._program, self._capacity, self._axes = program, capacity, axes
        self._into = self._own = into
        if program.hosts.size > 1:
            self._own = {
                dtype: np.empty((program.share(len(block)), *block.shape[1:]), dtype) for dtype, block in into.items()
            }

    def fill(self, batch: int, state: Batch, call: Callable[[Batch, int, int], tuple[Batch, Batch]]) -> Batch:
        """The batch's last state. `call(state, first row, rows)` gives the next state and the buffers."""
        draws = next(iter(self._own.values())).shape[-2]
        with Courier(remote=self._program.remote) as courier:
            for start, rows in courier.pieces(draws, self._capacity):
                state, stacked = call(state, start, rows)
                used = {dtype: stacked[dtype] for dtype in self._own}
                for dtype, block in self._own.items() if courier.remote else ():
                    ends = dict(zip(self._axes, block[..., :rows, :].shape, strict=True))
                    used[dtype] = courier.corner(used[dtype], ends)
                courier.send(functools.partial(self._deliver, batch, start, rows, used))
        return state

    def _deliver(self, batch: int, start: int, rows: int, stacked: Batch) -> None:
        program, width = self._program, self._program.tiling.width
        for tile, buffers in enumerate(program.tiles(stacked), batch * program.devices):
            for dtype, buffer in buffers.items():
                target = self._own[dtype][tile * width : (tile + 1) * width, ..., start : start + rows, :]
                target[...] = buffer.transpose(self._axes)[: len(target), ..., :rows, : target.shape[-1]]

    def gather(self) -> None:
        """Once every batch is filled, take in the other hosts' shares."""
        if self._own is not self._into:
            for dtype, block in self._program.hosts.concatenate(self._own).items():
                self._into[dtype][...] = block[: len(self._into[dtype])]
