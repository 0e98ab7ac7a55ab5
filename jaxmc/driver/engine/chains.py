"""Running chains, as (set, chain): their compiled programs, and their states on the devices."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxmc.core.black_box import BlackBox
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet
from jaxmc.core.trees import PyTree, form_of, taken
from jaxmc.driver.engine.chunk import Chunk
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.filling import Filling
from jaxmc.driver.engine.program import Batch, Program, fitted
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.target import Model, host_arrays
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.engine.transfers import end_to_end

Call = Callable[[int, Batch, int, int], tuple[Batch, Batch]]
"""(the batch's number, its state, the steps already taken, rows to record) → its next state, and the buffers."""


class Chains(ABC):
    """So many `chains` of each of some data sets, the `members`. `at` gives others, which share its programs.

    Rows have the chains of each set in turn, and states are (set, chain, ...). A subclass says what its tiles divide:
    the chains of `OneSet`, or the sets of `SetChains`.
    """

    members: np.ndarray
    tiling: Tiling
    capacity: int
    """The rows that one call records at most."""
    program: Program

    def __init__(
        self,
        starter: Starter,
        track: Callable[..., PyTree] | None,
        chains: int,
        *,
        thinned: bool,
        placement: Placement | None,
        cache: dict[Hashable, Any],
        boxes: Sequence[BlackBox] = (),
    ) -> None:
        self.starter = starter
        self.setup = starter.setup
        self.seed = starter.seed
        self.chains = chains
        self.placement = placement
        self.cache = cache
        """What is traced or compiled for this model, whichever sets run."""
        self.boxes = boxes
        self._trace = functools.partial(Chunk, self.setup, track=track, thinned=thinned, boxes=boxes)
        self._kernel = starter.kernel
        self._programs: dict[Hashable, Program] = {}
        self._states: KernelState = None
        self._placed: list[Batch] | None = None
        self.chunk = self._chunk(starter.shapes)
        self.layout = self.chunk.layout

    def at(self, members: np.ndarray, states: KernelState = None, kernel: Kernel | None = None) -> Self:
        """These sets at these states, for kernels like `kernel`. Nothing is compiled or sent until they run."""
        other = copy.copy(self)
        other.members = members
        other._states = states
        other._placed = None
        other._kernel = kernel or self._kernel
        if states is not None:
            other.chains = jax.tree.leaves(states)[0].shape[1]
        return other

    def only(self, rows: np.ndarray) -> Self:
        """The members in these rows, which must be in order."""
        return self if len(rows) == len(self.members) else self.at(self.members[rows], taken(self.states(), rows))

    def with_sets(self, rows: np.ndarray, moved: Self) -> Self:
        """After `only(rows)` has `moved`."""
        if moved is self:
            return self
        states = jax.tree.map(np.copy, self.states())
        for whole, part in zip(jax.tree.leaves(states), jax.tree.leaves(moved.states()), strict=True):
            whole[rows] = part
        return self.at(self.members, states)

    @property
    def count(self) -> int:
        return len(self.members) * self.chains

    def states(self) -> KernelState:
        """In NumPy. They must not be changed."""
        if self._states is None:
            assert self._placed is not None
            self._states = self._joined(self._placed)
        return self._states

    def states_on_device(self, *, lone: bool) -> KernelState:
        """After `advance` on one device. The last tile's spare sets are there too; if `lone`, no axis of sets is."""
        assert self._placed is not None
        return end_to_end(self._placed, self.program.tiling.axis, self.chains if lone else None)

    def by_set(self, tree: PyTree) -> PyTree:
        """From (chain of any set, ...) to (set, chain, ...)."""
        return jax.tree.map(lambda leaf: leaf.reshape(len(self.members), self.chains, *leaf.shape[1:]), tree)

    def allocate(self, draws: int, *, stats_only: bool = False) -> Rows:
        """Room for this many draws of the running chains."""
        return self.layout.allocate(self.count, draws, self.tiling.axis, stats_only=stats_only)

    def advance(self, kernels: PerSet, first_steps: np.ndarray, into: Rows, thin: int = 1) -> None:
        """Fill `into`, at `thin` steps a draw. If this is interrupted, the states stay as they were."""
        placed = self._placed or self._place()
        call = self._call(kernels, first_steps, thin)
        filling = self._filling(into)

        def run(batch: int) -> Batch:
            return filling.fill(batch, placed[batch], lambda state, row, rows: call(batch, state, row * thin, rows))

        self._placed = self._on_cores(run, len(placed), into[self.layout.stat_dtype].shape[1] * thin)
        self._states = None
        filling.gather()

    def _place(self) -> list[Batch]:
        """The states as the program of their kernels takes them."""
        self.compile_ahead()
        return self._split(self._states)

    def compile_ahead(self) -> None:
        """Begin compiling for their kernels, in the background. Each structure of kernel is compiled once."""
        if (form := form_of(self._kernel)) not in self._programs:
            chunk = self._chunk(taken(self._states, (0, 0)))
            at_most = self._bytes_at_most(chunk, self.tiling)
            self._programs[form] = fitted(functools.partial(self._program_for, chunk), self.tiling, 0, at_most)
        self.program = self._programs[form]

    def _bytes_at_most(self, chunk: Chunk, tiling: Tiling) -> float:
        """That one call takes on a device, if that is known without compiling."""
        return math.inf

    def _chunk(self, state: KernelState) -> Chunk:
        if (key := ("chunk", form_of(self._kernel))) not in self.cache:
            self.cache[key] = self._trace(host_arrays(self._kernel), state)
        return self.cache[key]

    def _begin_with(self, program: Program) -> None:
        self.program = self._programs[form_of(self._kernel)] = program

    def _counts(self, first_step: int, rows: int, thin: int) -> tuple[np.uint32, ...]:
        """As a chunk takes them."""
        return tuple(np.array([*self.seed, first_step, rows, thin], np.uint32))

    def _on_cores(self, run: Callable[[int], Batch], batches: int, steps: int) -> list[Batch]:
        return self.program.on_cores(run, batches)

    @abstractmethod
    def model(self, row: int) -> Model:
        """With the data of the member in this row."""

    @abstractmethod
    def _program_for(self, chunk: Chunk, tiling: Tiling) -> Program: ...

    @abstractmethod
    def _split(self, states: KernelState) -> list[Batch]: ...

    @abstractmethod
    def _joined(self, batches: list[Batch]) -> KernelState: ...

    @abstractmethod
    def _call(self, kernels: PerSet, first_steps: np.ndarray, thin: int) -> Call: ...

    @abstractmethod
    def _filling(self, into: Rows) -> Filling: ...
