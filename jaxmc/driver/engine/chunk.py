"""The chunk: the one compiled loop with which `sample` both warms up and draws.

Everything that changes during a run is an argument: the kernel's settings, the data, the number of the first step and
the trip count.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.black_box import BlackBox, Meter
from jaxmc.core.density import with_data
from jaxmc.core.directions import circular
from jaxmc.core.kernel import EVENTS, RATES, Info, Kernel, KernelState
from jaxmc.core.trees import Position, PyTree, leaf_names, pack
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.driver.engine.rows import RowLayout, columns
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import WORD, Walker
from jaxmc.driver.engine.target import tracing
from jaxmc.driver.engine.tiles import Tiling

EVALUATIONS = "evaluations"


class Chunk:
    """Steps of many chains, and the rows that they record. If `thinned`, a row may stand for several steps.

    With `boxes`, the statistics count their `EVALUATIONS`.
    """

    def __init__(
        self,
        setup: Setup,
        kernel: Kernel,
        state: KernelState,
        track: Callable[..., PyTree] | None,
        *,
        thinned: bool,
        boxes: Sequence[BlackBox] = (),
    ) -> None:
        self.thinned, model = thinned, setup.model
        stat_shapes: Info = {}

        def packed(state: KernelState, info: Info) -> Array:
            info = {**info, "lp": state.logdensity} | ({EVALUATIONS: np.int32(0)} if boxes else {})
            stat_shapes.update(abstract(info))
            return pack([info[name] for name in sorted(info)], jnp.result_type(float))

        def note(_: Array, before: KernelState, after: KernelState, info: Info) -> PyTree:
            ran = ~jnp.isnan(stats := packed(after, info))
            return stats, (jnp.where(ran, stats, 0), ran.astype(stats.dtype))

        def advance(shared: PyTree, own: PyTree) -> tuple[KernelState, Array]:
            """One row's steps: the last state, and its statistics with events added up and rates averaged."""
            (kernel, arrays, seed, first, thin), (chain, state) = shared, own
            walker = Walker(kernel, model.density(arrays), seed, chain)
            if not thinned:
                state, info = walker.step(first, state)
                return state, packed(state, info)
            state, last, (totals, times) = walker.fold(note, first, thin, state)
            events, rates = columns(stat_shapes, EVENTS), columns(stat_shapes, RATES)
            return state, jnp.where(rates, totals / times, jnp.where(events, totals, last))

        def record(arrays: PyTree, own: PyTree) -> dict[str, Array]:
            state, stats = own
            if boxes:
                stats = jnp.where(columns(stat_shapes, (EVALUATIONS,)), Meter(boxes).read(stats), stats)
            keep = kernel.record if track is None else with_data(track, model.assemble(arrays))
            draw = keep(position := state.position)
            if track is not None and kernel.padded:
                draw = _without_padding(draw, position, kernel.record(position))
            angles = _untouched_angles(draw, position, setup.support)
            angles += model.origin.angles_in(track)
            draw = jax.tree.map(jnp.asarray, draw)
            self.layout = RowLayout(abstract(draw), stat_shapes, angles)
            return self.layout.pack(draw, stats)

        with tracing("The kernel's step"):
            self.advance = ChainFunction(advance, (kernel, model.arrays, [WORD, WORD], WORD, WORD), (WORD, state))
        with tracing("track"):
            self.record = ChainFunction(record, model.arrays, self.advance.shapes)
        self.arguments = abstract(((kernel, model.arrays, (WORD,) * 5), (WORD, state)))

    def bytes_at_most(self, capacity: int) -> int:
        """That one chain's arrays take, with a buffer of `capacity` rows."""
        return self.advance.all_bytes() + self.record.all_bytes() + capacity * self.layout.row_bytes

    def function(self, capacity: int, tiling: Tiling) -> Callable[[PyTree, PyTree], PyTree]:
        """((kernel, arrays, counts), (chains, state)) → (state, buffers), for one tile.

        `counts` is (seed word, seed word, first step, rows, steps a row). The buffers have `capacity` rows.
        """
        axis, in_turn = tiling.axis, tiling.in_turn

        def chunk(shared: PyTree, own: PyTree) -> PyTree:
            (kernel, arrays, (*seed, first, rows, thin)), (chains, state) = shared, own

            def write_row(row: Array, carry: PyTree) -> PyTree:
                state, buffers = carry
                number = first + (row * thin if self.thinned else row)
                state, stats = self.advance(
                    (kernel, arrays, seed, number, thin), (chains, state), axis, in_turn=in_turn
                )
                new = self.record(arrays, (state, stats), axis, in_turn=in_turn)
                return state, {name: lax.dynamic_update_index_in_dim(buffers[name], new[name], row, 0) for name in new}

            buffers = jax.tree.map(
                lambda row: lax.full((capacity, *row.shape), 0, row.dtype), tiling.tile(self.record.shapes)
            )
            return lax.fori_loop(WORD, rows, write_row, (state, buffers))

        return chunk


def _without_padding(tracked: PyTree, position: Position, recorded: Position) -> PyTree:
    """`tracked`, in which a leaf that was passed on untouched has its padding marked as it is without `track`."""
    marked = dict(zip(map(id, jax.tree.leaves(position)), jax.tree.leaves(recorded), strict=False))
    return jax.tree.map(lambda leaf: marked.get(id(leaf), leaf), tracked)


def _untouched_angles(draw: PyTree, position: Position, support: PyTree) -> list[str]:
    pairs = zip(jax.tree.leaves(position), jax.tree.leaves(support), strict=True)
    angles = {id(leaf) for leaf, own in pairs if own == circular}
    return [name for name, leaf in zip(leaf_names(draw), jax.tree.leaves(draw), strict=True) if id(leaf) in angles]
