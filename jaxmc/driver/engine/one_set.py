"""The chains of `sample` and `check_kernel`: one data set, whose tiles divide its chains."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np

from jaxmc.core.black_box import black_boxes
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet
from jaxmc.core.trees import Numbers, PyTree, taken
from jaxmc.core.xla import options
from jaxmc.core.xla.compilation import cache_for
from jaxmc.driver.engine.chains import Call, Chains
from jaxmc.driver.engine.chunk import Chunk
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.filling import Filling
from jaxmc.driver.engine.memory import device_memory, size_in_bytes
from jaxmc.driver.engine.program import Batch, Program, fitted
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import Improve, Starter
from jaxmc.driver.engine.target import Model, host_arrays
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.engine.transfers import buffer_rows

_RAGGED_NARROWING = 4  # each chain of a tile waits for its slowest
_ARRAYS_OF_A_MAP = 8  # about, in lengths of the vector; a model with none longer costs less than its map
_MAPPED_WIDTH = 4  # a map's operations wait for memory, and take little longer for four chains than for one


class OneSet(Chains):
    """Made for at most `most` chains. Call `compile`; then `started` or `at` says how many run, and from where.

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
        expects_a_map: Callable[[], bool] = bool,
    ) -> None:
        starter = Starter(setup, host_arrays(kernel), seed)
        footprint = starter.function.footprint() * (_RAGGED_NARROWING if kernel.ragged else 1)
        each = -(-most // (placement.size if placement else 1))
        boxes = black_boxes(starter.function.program)
        if boxes:  # so that one call hands over every chain's position, for a pool or a vectorised function
            tiling = tiling or Tiling(each, 0)
        if tiling is None:
            tiling = Tiling.for_run(each, footprint, starter.function.largest_factor(), kernel.chains_last)
            if tiling.in_turn and footprint <= _ARRAYS_OF_A_MAP * setup.size and expects_a_map():
                tiling = Tiling(min(-(-each // 2), _MAPPED_WIDTH), -1)
        cache: dict[Hashable, Any] = {}
        if self_contained and track is None:
            trees = jax.tree.structure((starter.function.arguments, starter.shapes))
            places = tuple(array.sharding for array in setup.model.arrays), tuple(placement.local if placement else ())
            hosts = placement.hosts.size if placement else 1
            cache = cache_for(starter.function.program, trees, places, hosts, tiling, most, thinned)
        if device_memory() is None:  # the tiles are settled, so another core can compile while the chunk is traced
            starter.compile(tiling, most, cache)
        super().__init__(starter, track, most, thinned=thinned, placement=placement, cache=cache, boxes=boxes)
        if device_memory() is not None:
            states = 2 * each * size_in_bytes(starter.shapes)
            at_most = self._bytes_at_most(self.chunk, tiling)
            tiling = fitted(functools.partial(self._program_for, self.chunk), tiling, states, at_most).tiling
        self.members = np.zeros(1, int)
        self.tiling = tiling
        self.capacity = self._capacity(tiling)
        self._step_seconds = 1.0
        self._arrays: list[Numbers] = []

    def compile(self, *, with_chunk: bool = True) -> None:
        """Begin compiling the chunk, and the starter if it has not begun. Their first use waits for them."""
        if with_chunk:
            self._begin_with(self._program_for(self.chunk, self.tiling))
        self.starter.compile(self.tiling, self.chains, self.cache)

    def started(self, kernel: Kernel, count: int, improve: Improve | None = None) -> Self:
        """The first `count` chains at their starts, or the error that says why one cannot start."""
        self.starter.check_batching(kernel)
        states = self.starter.first_states(kernel, count, improve)
        try:
            for program in self._programs.values():
                program.compiled.result()
        except Exception:
            self.cache.clear()  # so that the next call tries again
            raise
        return self.at(self.members, taken(states, None))

    def model(self, row: int) -> Model:
        return self.setup.model

    def _capacity(self, tiling: Tiling) -> int:
        return buffer_rows(tiling.width * self.layout.row_bytes)

    def _bytes_at_most(self, chunk: Chunk, tiling: Tiling) -> float:
        return size_in_bytes(self.setup.model.arrays) + tiling.width * chunk.bytes_at_most(self._capacity(tiling))

    def _program_for(self, chunk: Chunk, tiling: Tiling) -> Program:
        capacity = self._capacity(tiling)
        if (key := (chunk, tiling, capacity)) not in self.cache:
            leapfrog = self.setup.kernel.traits().timed_trajectory
            chosen = options.for_chunk(tiling.width, self.starter.largest_array, leapfrog=leapfrog)
            (kernel, _, counts), own = chunk.arguments
            shared = kernel, self.setup.model.arrays, counts
            self.cache[key] = Program(chunk.function(capacity, tiling), shared, own, tiling, chosen, self.placement)
        return self.cache[key]

    def _split(self, states: KernelState) -> list[Batch]:
        self._arrays = self._arrays or self.program.held(self.setup.model.arrays)
        self._numbers = self.program.split(np.arange(self.chains, dtype=np.uint32))
        return self.program.split(taken(states, 0))

    def _joined(self, batches: list[Batch]) -> KernelState:
        return taken(self.program.join(batches, self.chains), None)

    def _call(self, kernels: PerSet, first_steps: np.ndarray, thin: int) -> Call:
        kernel = host_arrays(taken(kernels, 0))

        def call(batch: int, state: Batch, steps: int, rows: int) -> tuple[Batch, Batch]:
            counts = self._counts(int(first_steps[0]) + steps, rows, thin)
            return self.program((kernel, self._arrays, counts), (self._numbers[batch], state))

        return call

    def _filling(self, into: Rows) -> Filling:
        axes = (-2, -3, -1) if self.tiling.axis == 0 else (-1, -3, -2)
        return Filling(self.program, self._capacity(self.program.tiling), into, axes)

    def _on_cores(self, run: Callable[[int], Batch], batches: int, steps: int) -> list[Batch]:
        """A stage of warm-up may be too brief to be worth a thread, which only the earlier calls can tell."""

        def timed(batch: int) -> Batch:
            began = time.perf_counter()
            state = run(batch)
            # Waiting for the other threads only ever adds time, so a longer reading is believed slowly.
            self._step_seconds = min((time.perf_counter() - began) / max(steps, 1), 1.2 * self._step_seconds)
            return state

        return self.program.on_cores(timed, batches, seconds=batches * steps * self._step_seconds)
