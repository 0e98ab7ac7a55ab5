"""The running chains of `sample_many`: one set's chunk, mapped over a tile of data sets.

Each set has its own kernel settings, data and step number. On a CPU the sets of a tile run one after another, so that
none waits for another's trajectories. Chains are numbered on from set to set, which gives each its own keys.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet, together
from jaxmc.core.trees import Position, PyTree, taken
from jaxmc.core.xla import options, platform
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.whole_loop import LARGEST_IN_WHOLE_LOOP, whole_loop
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.chains import Call, Chains
from jaxmc.driver.engine.chunk import Chunk
from jaxmc.driver.engine.comparison import is_in_doubt
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.filling import Filling
from jaxmc.driver.engine.program import Batch, Program, fitted
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.steps import WORD
from jaxmc.driver.engine.target import Model, host_arrays
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.engine.transfers import buffer_rows

_MOST_IN_TURN, _ELEMENTS_IN_TURN = 64, 2**18
_MOST_SIDE_BY_SIDE = 2**16  # chains


class SetChains(Chains):
    """Its tiles divide the sets. It begins with no members."""

    starter: "SetStarter"
    placement: Placement

    def __init__(
        self,
        setup: Setup,
        kernel: Kernel,
        track: Callable[..., PyTree] | None,
        sets: DataSets,
        chains: int,
        seed: np.ndarray,
        *,
        thinned: bool,
        placement: Placement,
        most_sets: Callable[[int], int],
    ) -> None:
        """`most_sets(row_bytes)` is the most sets whose draws the host can hold at once."""
        starter = SetStarter(setup, host_arrays(kernel), seed)
        super().__init__(starter, track, chains, thinned=thinned, placement=placement, cache={})
        self.sets = sets
        largest = starter.largest_array
        self.within = Tiling.for_run(chains, largest, starter.function.largest_factor(), kernel.chains_last)
        self.within = self.within._replace(width=chains)
        if is_in_doubt(setup.inspection.program, self.within):
            _check_batching(setup, starter.kernel, seed, self.within)

        each = -(-min(sets.count, most_sets(self.layout.row_bytes)) // placement.size)
        if platform.on_cpu():
            tiling = Tiling(-(-each // 2), 0, True).narrowed(
                min(_ELEMENTS_IN_TURN // (chains * largest), _MOST_IN_TURN)
            )
        else:
            tiling = Tiling.choose(each, chains * largest, False).narrowed(_MOST_SIDE_BY_SIDE // chains)
        self._begin_with(fitted(functools.partial(self._program_for, self.chunk), tiling))
        self.tiling = self.program.tiling
        self.capacity = self._capacity(self.tiling)
        starter.compile_for_sets(self)
        self.members = np.zeros(0, int)
        self._fixed: dict[Tiling, list[Batch]] = {}
        self._settings: tuple[PerSet, list[Batch]] = None, []

    def _capacity(self, tiling: Tiling) -> int:
        return buffer_rows(tiling.width * self.chains * self.layout.row_bytes)

    def _program_for(self, traced: Chunk, tiling: Tiling) -> Program:
        axis, chunk = self.within.axis, traced.function(self._capacity(tiling), self.within)

        # A few chains of a small model are too little work for each operation that XLA would dispatch.
        whole = platform.on_cpu() and self.starter.largest_array <= LARGEST_IN_WHOLE_LOOP
        chunk = functools.partial(whole_loop, chunk) if whole else chunk

        def of_one_set(counts: PyTree, own: PyTree) -> PyTree:
            (*seed, skipped, rows, thin), ((kernel, first), (arrays, numbers, live), states) = counts, own
            counts = (*seed, first + skipped, rows * live if tiling.in_turn else rows, thin)
            states, buffers = chunk((kernel, arrays, counts), (numbers, _moved(states, 0, axis)))
            return _moved(states, axis, 0), _moved(buffers, axis or 1, 0)

        (kernel, *_), (_, state) = traced.arguments
        own = (kernel, WORD), self.fixed_example, Tiling(self.chains, 0).tile(state)
        return Program.of(ChainFunction(of_one_set, (WORD,) * 5, own), tiling, options.SMALL_ARRAYS, self.placement)

    def at(self, members: np.ndarray, states: KernelState = None, kernel: Kernel | None = None) -> Self:
        other = super().at(members, states, kernel)
        other._settings = None, []
        other._fixed = self._fixed if np.array_equal(members, self.members) else {}
        return other

    def numbers(self, members: np.ndarray) -> np.ndarray:
        """Of their chains."""
        return (members[:, None] * self.chains + np.arange(self.chains)).astype(np.uint32)

    def model(self, row: int) -> Model:
        return self.sets.model(self.setup.model, self.members[row])

    @property
    def fixed_example(self) -> PyTree:
        """One set's part of `fixed`."""
        return self.setup.model.arrays, np.zeros(self.chains, np.uint32), WORD

    def fixed(self, program: Program) -> list[Batch]:
        """The members' data, their chains' numbers, and which are not there only to fill a tile; on the devices."""
        if program.tiling not in self._fixed:
            filled = np.resize(self.members, program.share(len(self.members)) * program.hosts.size)
            live = (np.arange(len(filled)) < len(self.members)).astype(np.uint32)
            arrays = self.sets.arrays(self.setup.model, filled)
            self._fixed[program.tiling] = program.held_batches((arrays, self.numbers(filled), live))
        return self._fixed[program.tiling]

    def allocate(self, draws: int, *, stats_only: bool = False) -> Rows:
        return self.layout.allocate(self.count, draws, 0, stats_only=stats_only)

    def _split(self, states: KernelState) -> list[Batch]:
        return self.program.split(states)

    def _joined(self, batches: list[Batch]) -> KernelState:
        return self.program.join(batches, len(self.members))

    def _call(self, kernels: PerSet, first_steps: np.ndarray, thin: int) -> Call:
        program = self.program
        if kernels is not self._settings[0]:  # a trial and the draws make many calls with the same ones
            # The sets' numbers go along, since a kernel may have no array from which to count them.
            self._settings = kernels, program.split((host_arrays(together(kernels)), self.members))
        _, settings = self._settings
        firsts = program.split(first_steps.astype(np.uint32))
        fixed = self.fixed(program)

        def call(batch: int, state: Batch, steps: int, rows: int) -> tuple[Batch, Batch]:
            return program(self._counts(steps, rows, thin), ((settings[batch][0], firsts[batch]), fixed[batch], state))

        return call

    def _filling(self, into: Rows) -> Filling:
        return Filling(self.program, self._capacity(self.program.tiling), self.by_set(into), (-4, -3, -2, -1))


class SetProgram:
    """One chain's `function`, run as by a `Program` on the rows of `chains`.

    The second of its shared arguments is the model's arrays, in whose place each set gets its own.
    """

    def __init__(self, function: ChainFunction, chains: SetChains, chosen: options.Options) -> None:
        self.chains, within = chains, chains.within

        def of_one_set(shared: PyTree, own: PyTree) -> PyTree:
            (arrays, _, _), rows = own
            rows = _moved(rows, 0, within.axis)
            results = function((shared[0], arrays, *shared[1:]), rows, within.axis, in_turn=within.in_turn)
            return _moved(results, within.axis, 0)

        (first, _, *others), row = function.arguments
        own = chains.fixed_example, Tiling(chains.chains, 0).tile(row)
        mapped = ChainFunction(of_one_set, (first, *others), own)
        self._program = Program.of(mapped, chains.tiling, chosen, chains.placement)

    def on(self, chains: SetChains) -> Self:
        other = copy.copy(self)
        other.chains = chains
        return other

    def run(self, shared: PyTree, own: PyTree, *, seconds: float = 1.0) -> PyTree:
        """`own` may stop short of the last row."""
        program, chains, (first, _, *others) = self._program, self.chains, shared
        count = len(jax.tree.leaves(own)[0])
        fixed = chains.fixed(program)
        batches = program.split(taken(own, chains.by_set(np.arange(chains.count) % count)))

        def run(batch: int) -> Batch:
            return jax.block_until_ready(program((first, *others), (fixed[batch], batches[batch])))

        results = program.join(program.on_cores(run, len(batches)), len(chains.members))
        return jax.tree.map(lambda leaf: leaf.reshape(chains.count, *leaf.shape[2:])[:count], results)


class SetStarter(Starter):
    """For the members of some `SetChains`, whose chains are its rows. Every set's chains get the same offsets."""

    _program: Any

    def compile_for_sets(self, chains: SetChains) -> None:
        is_quick = chains.sets.count * chains.chains * self.largest_array < 2**16
        self.options = options.RUN_ONCE if is_quick else options.SMALL_ARRAYS
        self._program = SetProgram(self.function, chains, self.options)

    def on(self, chains: SetChains, positions: Position = None) -> Self:
        """For these members, and from these (set, chain, ...) starts if they have their own."""
        other = copy.copy(self)
        other._program = self._program.on(chains)
        if positions is not None:
            in_rows = jax.tree.map(lambda leaf: leaf.reshape(chains.count, *leaf.shape[2:]), positions)
            other.setup = dataclasses.replace(self.setup, positions=in_rows)
        return other

    def states(self, kernel: Kernel, count: int, *, explain: Callable[[int], None] | None = None) -> KernelState:
        """Of sets whose starts have been checked, each on its own data."""

        def refuse(row: int) -> NoReturn:
            raise JaxmcError("The log-density at the start was finite once and then not. It must be a pure function.")

        begin = functools.partial(self.dispersed, kernel)
        return starts.initial_states(begin, count, shared=not self.setup.own_starts, explain=refuse)

    def program_of(self, function: ChainFunction, chosen: options.Options) -> Any:
        return SetProgram(function, self._program.chains, chosen)

    def should_search_on_the_device(self, vectors: np.ndarray) -> bool:
        return False  # a tile's search ends for all of its chains at once, and no set may affect another

    def _offsets(self, attempt: int, count: int) -> np.ndarray:
        chains = self._program.chains.chains
        return super()._offsets(attempt, chains)[np.arange(count) % chains]

    def _own(self, moves: np.ndarray, positions: Position = None) -> PyTree:
        chains = self._program.chains
        return chains.numbers(chains.members).ravel()[: len(moves)], *super()._own(moves, positions)[1:]


def _check_batching(setup: Setup, kernel: Kernel, seed: np.ndarray, tiling: Tiling) -> None:
    starter = Starter(setup, kernel, seed)
    starter.compile(tiling, tiling.width)
    starter.check_batching(kernel)


def _moved(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)
