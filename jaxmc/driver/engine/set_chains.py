"""The running chains of `sample_many`: one set's chunk, mapped over a tile of data sets.

Each set has its own kernel settings and data. On a CPU the sets of a tile run one after another, so that none waits for
another's trajectories. Chains are numbered on from set to set, which gives each its own keys.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, PyTree, taken
from jaxmc.core.xla import options, platform
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.whole_loop import LARGEST_IN_WHOLE_LOOP, whole_loop
from jaxmc.driver.engine.chains import gather_rows, rows_of_host
from jaxmc.driver.engine.chunk import Chunk
from jaxmc.driver.engine.comparison import is_in_doubt
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.program import Batch, Program, fitted
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.starts import Begun
from jaxmc.driver.engine.steps import WORD
from jaxmc.driver.engine.target import host_arrays
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.engine.transfers import Courier, buffer_rows

_MOST_IN_TURN, _ELEMENTS_IN_TURN = 64, 2**18
_MOST_SIDE_BY_SIDE = 2**16  # chains


class SetChains:
    """`select` says which sets run, and `place` from where. Rows have the chains of each set in turn."""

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
        self.setup, self.sets, self.chains, self.seed, self._placement = setup, sets, chains, seed, placement
        self._kernel = kernel = host_arrays(kernel)
        self.starter = starter = SetStarter(setup, kernel, seed, chains)
        self.chunk = Chunk(setup, kernel, starter.shapes, track, thinned=thinned)
        self.layout, largest = self.chunk.layout, starter.largest_array
        self._within = Tiling.for_run(chains, largest, starter.function.largest_factor(), kernel.chains_last)
        self._within = self._within._replace(width=chains)
        if is_in_doubt(setup.inspection.program, self._within):
            _check_batching(setup, kernel, seed, self._within)

        each = -(-min(sets.count, most_sets(self.layout.row_bytes)) // placement.size)
        if platform.on_cpu():
            tiling = Tiling(-(-each // 2), 0, True).narrowed(
                min(_ELEMENTS_IN_TURN // (chains * largest), _MOST_IN_TURN)
            )
        else:
            tiling = Tiling.choose(each, chains * largest, False).narrowed(_MOST_SIDE_BY_SIDE // chains)
        self.program = fitted(self._program_for, tiling)
        starter.compile_for_sets(self._within, self.program.tiling, sets.count, placement)
        self.members, self.count = np.zeros(0, int), 0

    def _program_for(self, tiling: Tiling) -> Program:
        self.capacity = buffer_rows(tiling.width * self.chains * self.layout.row_bytes)
        axis, chunk = self._within.axis, self.chunk.function(self.capacity, self._within)

        # A few chains of a small model are too little work for each operation that XLA would dispatch.
        whole = platform.on_cpu() and self.starter.largest_array <= LARGEST_IN_WHOLE_LOOP
        chunk = functools.partial(whole_loop, chunk) if whole else chunk

        def of_one_set(counts: PyTree, own: PyTree) -> PyTree:
            (*seed, first, rows, thin), (kernel, (arrays, numbers, live), states) = counts, own
            counts = (*seed, first, rows * live if tiling.in_turn else rows, thin)
            states, buffers = chunk((kernel, arrays, counts), (numbers, _moved(states, 0, axis)))
            return _moved(states, axis, 0), _moved(buffers, axis or 1, 0)

        fixed = self.setup.model.arrays, np.zeros(self.chains, np.uint32), WORD
        own = self._kernel, fixed, Tiling(self.chains, 0).tile(self.starter.shapes)
        return Program.of(ChainFunction(of_one_set, (WORD,) * 5, own), tiling, options.SMALL_ARRAYS, self._placement)

    def select(self, members: np.ndarray) -> None:
        """Send these sets' data to the devices, where they stay until the next selection."""
        self.members, self.count = members, len(members) * self.chains
        filled = np.resize(members, self.program.share(len(members)) * self.program.hosts.size)
        numbers = (filled[:, None] * self.chains + np.arange(self.chains)).astype(np.uint32)
        live = (np.arange(len(filled)) < len(members)).astype(np.uint32)
        self._fixed = self.program.held_batches((self.sets.arrays(self.setup.model, filled), numbers, live))
        self.starter.fixed, self.starter.sets = self._fixed, len(members)

    def place(self, states: KernelState) -> None:
        """Go on from these (set, chain, ...) states."""
        self._states = self.program.split(states)

    def states(self) -> KernelState:
        """As (set, chain, ...), in NumPy."""
        return self.program.join(self._states, len(self.members))

    def by_set(self, tree: PyTree) -> PyTree:
        """From (chain of any set, ...) to (set, chain, ...)."""
        return jax.tree.map(lambda leaf: leaf.reshape(len(self.members), self.chains, *leaf.shape[1:]), tree)

    def allocate(self, draws: int, *, stats_only: bool = False) -> Rows:
        return self.layout.allocate(self.count, draws, 0, stats_only=stats_only)

    def advance(self, kernels: Kernel, first_step: int, into: Rows, thin: int = 1) -> None:
        """Fill `into`, at `thin` steps a draw. Each leaf of `kernels` has the selected sets first."""
        program, width, into = self.program, self.program.tiling.width, self.by_set(into)
        # The sets' numbers go along, since a kernel may have no array from which to count them.
        settings = [kernel for kernel, _ in program.split((host_arrays(kernels), self.members))]
        own = rows_of_host(program, into)
        draws = into[self.layout.stat_dtype].shape[2]

        def deliver(batch: int, start: int, rows: int, stacked: Batch) -> None:
            for tile, buffers in enumerate(program.tiles(stacked), batch * program.devices):
                for dtype, buffer in buffers.items():
                    target = own[dtype][tile * width : (tile + 1) * width, :, start : start + rows]
                    target[...] = buffer[: len(target), :, :rows, : target.shape[3]]

        def run(batch: int) -> Batch:
            state = self._states[batch]
            with Courier(remote=program.remote) as courier:
                for start, rows in courier.pieces(draws, self.capacity):
                    counts = tuple(np.array([*self.seed, first_step + start * thin, rows, thin], np.uint32))
                    state, stacked = program(counts, (settings[batch], self._fixed[batch], state))
                    used = {
                        dtype: courier.corner(stacked[dtype], {-4: len(block), -2: rows, -1: block.shape[3]})
                        for dtype, block in own.items()
                    }
                    courier.send(functools.partial(deliver, batch, start, rows, used))
            return state

        self._states = program.on_cores(run, len(self._states))
        gather_rows(program, own, into)


class SetStarter(Starter):
    """For the selected sets, whose chains are its rows. Every set's chains get the same offsets."""

    fixed: list[Batch]
    sets: int

    def __init__(self, setup: Setup, kernel: Kernel, seed: np.ndarray, chains: int) -> None:
        super().__init__(setup, kernel, seed)
        self.chains = chains
        self._positions = jax.tree.map(lambda leaf: leaf[np.arange(chains) % len(leaf)], setup.positions)

    def compile_for_sets(self, within: Tiling, tiling: Tiling, sets: int, placement: Placement) -> None:
        def of_one_set(shared: PyTree, own: PyTree) -> Begun:
            (kernel, positions, seed, attempt), ((arrays, numbers, _), moves) = shared, own
            each_chain = _moved((numbers, positions, moves), 0, within.axis)
            begun = self.function((kernel, arrays, seed, attempt), each_chain, within.axis, in_turn=within.in_turn)
            return _moved(begun, within.axis, 0)

        fixed = self.setup.model.arrays, np.zeros(self.chains, np.uint32), WORD
        moves = Tiling(self.chains, 0).tile(self._no_move)
        function = ChainFunction(of_one_set, (self.kernel, self._positions, self.seed, WORD), (fixed, moves))
        quick = sets * self.chains * self.largest_array < 2**16
        self._program = Program.of(function, tiling, options.RUN_ONCE if quick else options.SMALL_ARRAYS, placement)

    def _offsets(self, attempt: int, count: int) -> np.ndarray:
        return super()._offsets(attempt, self.chains)[np.arange(count) % self.chains]

    def _run(self, kernel: Kernel, attempt: int, moves: np.ndarray, positions: Position = None) -> Begun:
        assert positions is None
        program, shared = self._program, (host_arrays(kernel), self._positions, self.seed, np.uint32(attempt))
        rows = np.arange(self.sets * self.chains).reshape(self.sets, self.chains) % len(moves)
        batches = program.split(moves[rows].astype(self._no_move.dtype))

        def run(batch: int) -> Batch:
            return jax.tree.map(np.asarray, program(shared, (self.fixed[batch], batches[batch])))

        begun = program.join(program.on_cores(run, len(batches)), self.sets)
        return taken(jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:]), begun), slice(len(moves)))


def _check_batching(setup: Setup, kernel: Kernel, seed: np.ndarray, tiling: Tiling) -> None:
    starter = Starter(setup, kernel, seed)
    starter.compile(tiling, tiling.width)
    starter.check_batching(kernel)


def _moved(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)
