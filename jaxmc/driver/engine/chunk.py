"""The two programs that a run compiles: one that starts chains, and the chunk that both warms up and samples.

Everything that changes during a run is an argument of the chunk: the kernel's settings, the data, the number of the
first step and the trip count. A step's key depends only on the seed, the chain and that number, so the draws do not
depend on where one chunk ends and the next begins.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import EVENTS, RATES, Kernel
from jaxmc.core.trees import conform, pack
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.driver.engine.rows import RowLayout
from jaxmc.driver.engine.target import Model, tracing

FIRST_STEP = 64
"""Step numbers below this are the attempts at a start."""
EVERY_CHAIN = np.uint32(2**32 - 1)
_WORD = np.uint32(0)


def step_key(seed: Any, chain: Any, step: Any) -> Array:
    """Threefry is built to give independent streams under consecutive keys, so no hashing is needed."""
    return random.key_from_words(seed[0] + chain, seed[1] + step)


class Chunk:
    """Steps of many chains, and the rows that they record."""

    def __init__(
        self, model: Model, kernel: Kernel, state: Any, track: Callable[..., Any] | None, *, thinned: bool
    ) -> None:
        self.thinned = thinned
        stat_shapes: dict[str, Any] = {}

        def step(shared: Any, own: Any) -> Any:
            (kernel, arrays, seed, number), (chain, state) = shared, own
            kernel = kernel.lockstep(step_key(seed, EVERY_CHAIN, number))
            moved, info = kernel.step(step_key(seed, chain, number), model.density(arrays), state)
            info = {**_as_dict(info), "lp": moved.logdensity}
            stat_shapes.update(abstract(info))
            return conform("The kernel's step", moved, state), pack(
                [info[name] for name in sorted(info)], jnp.result_type(float)
            )

        def record(arrays: Any, own: Any) -> Any:
            state, stats = own
            keep = kernel.record if track is None else with_data(track, model.assemble(arrays))
            draw = keep(position := state.position)
            if track is not None and kernel.padded:
                draw = _without_padding(draw, position, kernel.record(position))
            draw = jax.tree.map(jnp.asarray, draw)
            self.layout = RowLayout(abstract(draw), stat_shapes)
            return self.layout.pack(draw, stats)

        with tracing("The kernel's step"):
            self.step = ChainFunction(step, (kernel, model.arrays, [_WORD, _WORD], _WORD), (_WORD, state))
        with tracing("track"):
            self.record = ChainFunction(record, model.arrays, self.step.shapes)

    def function(self, capacity: int, axis: int, *, in_turn: bool) -> Callable[..., Any]:
        """(kernel, arrays, counts, chains, state) → (state, buffers), for states with their chains on `axis`.

        `counts` is (seed word, seed word, first step, rows, steps a row). The buffers have `capacity` rows.
        """

        def chunk(kernel: Any, arrays: Any, counts: Any, chains: Array, state: Any) -> Any:
            *seed, first, rows, thin = counts

            def advance(number: Array, state: Any) -> tuple[Any, Array]:
                return self.step((kernel, arrays, seed, number), (chains, state), axis, in_turn=in_turn)

            def write_row(row: Array, carry: Any) -> Any:
                state, buffers = carry
                if self.thinned:
                    state, stats = self._several(advance, first + row * thin, thin, state, chains.size, axis)
                else:
                    state, stats = advance(first + row, state)
                new = self.record(arrays, (state, stats), axis, in_turn=in_turn)
                return state, {name: lax.dynamic_update_index_in_dim(buffers[name], new[name], row, 0) for name in new}

            buffers = {
                dtype: lax.full((capacity, *_with_chains(width, chains.size, axis)), 0, dtype)
                for dtype, width in self.layout.widths.items()
            }
            return lax.fori_loop(_WORD, rows, write_row, (state, buffers))

        return chunk

    def _several(
        self, advance: Callable[..., Any], first: Array, steps: Array, state: Any, chains: int, axis: int
    ) -> tuple[Any, Array]:
        """The last state of several steps, with their events added up and their rates averaged."""
        count = self.layout.stat_count
        events, rates = (self.layout.columns(kind).reshape(_with_chains(count, 1, axis)) for kind in (EVENTS, RATES))

        def tally(offset: Array, carry: Any) -> Any:
            state, totals, times = carry
            state, stats = advance(first + offset, state)
            ran = ~jnp.isnan(stats)
            return state, jnp.where(events | rates, totals + jnp.where(ran, stats, 0), stats), times + ran

        zeros = jnp.zeros(_with_chains(count, chains, axis), self.layout.stat_dtype)
        state, totals, times = lax.fori_loop(_WORD, steps, tally, (state, zeros, zeros))
        return state, jnp.where(rates, totals / times, totals)


def _with_chains(width: int, chains: int, axis: int) -> tuple[int, int]:
    return (chains, width) if axis == 0 else (width, chains)


def _without_padding(tracked: Any, position: Any, recorded: Any) -> Any:
    """`tracked`, in which a leaf that was passed on untouched has its padding marked as it is without `track`."""
    marked = dict(zip(map(id, jax.tree.leaves(position)), jax.tree.leaves(recorded), strict=False))
    return jax.tree.map(lambda leaf: marked.get(id(leaf), leaf), tracked)


def _as_dict(info: Any) -> dict[str, Any]:
    if not isinstance(info, dict):
        raise JaxmcError(
            f"A kernel's step must return (state, info) with info a dict of arrays, got {type(info).__name__}."
        )
    return info
