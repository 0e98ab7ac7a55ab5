"""How a draw and its statistics are laid out: one row for each dtype, so that a step writes once, not once a leaf."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import EVENTS, RATES
from jaxmc.core.trees import Numbers, PyTree, pack, spans
from jaxmc.driver.engine.memory import free_memory

Rows = dict[str, Numbers]
"""For each dtype's name, an array that is (chain, draw, column) on the host."""


class RowLayout:
    """The statistics come first, as floats; then the draw's leaves, each in the row of its own dtype."""

    def __init__(self, draw: PyTree, stats: dict[str, jax.ShapeDtypeStruct], angles: Sequence[str] = ()) -> None:
        self.angles = list(angles)
        """The names of the leaves that are angles."""
        self.leaves, self.structure = jax.tree.flatten(draw)
        self.stat_shapes = dict(sorted(stats.items()))
        self.stat_spans = dict(zip(self.stat_shapes, spans([s.shape for s in self.stat_shapes.values()]), strict=True))
        self.stat_count = sum(math.prod(stat.shape) for stat in stats.values())
        self.stat_dtype = jax.dtypes.canonicalize_dtype(float).name
        self.widths = {self.stat_dtype: self.stat_count}
        self.leaf_spans = []
        for leaf in self.leaves:
            start = self.widths.get(leaf.dtype.name, 0)
            self.widths[leaf.dtype.name] = start + math.prod(leaf.shape)
            self.leaf_spans.append(slice(start, self.widths[leaf.dtype.name]))

    @property
    def row_bytes(self) -> int:
        return sum(np.dtype(dtype).itemsize * width for dtype, width in self.widths.items())

    def pack(self, draw: PyTree, stats: Array) -> dict[str, Array]:
        """One chain's row, from its draw and the vector of its statistics."""
        parts: dict[str, list[Array]] = {dtype: [] for dtype in self.widths}
        parts[self.stat_dtype].append(jax.lax.optimization_barrier(stats))
        for leaf, model in zip(jax.tree.leaves(draw), self.leaves, strict=True):
            parts[model.dtype.name].append(leaf)
        return {dtype: pack(arrays, dtype) for dtype, arrays in parts.items()}

    def allocate(self, chains: int, draws: int, axis: int, *, stats_only: bool = False) -> Rows:
        """Empty rows, ordered in memory as chunks with their chains on `axis` deliver them."""
        widths = {self.stat_dtype: self.stat_count} if stats_only else self.widths
        if axis == 0:
            return {dtype: np.empty((chains, draws, width), dtype) for dtype, width in widths.items()}
        return {dtype: np.empty((draws, width, chains), dtype).transpose(2, 0, 1) for dtype, width in widths.items()}

    def draws(self, rows: Rows) -> PyTree:
        """The recorded pytree, as views of `rows`."""
        pairs = zip(self.leaves, self.leaf_spans, strict=True)
        return jax.tree.unflatten(
            self.structure, [_view(rows[leaf.dtype.name], span, leaf.shape) for leaf, span in pairs]
        )

    def raw_stats(self, rows: Rows) -> dict[str, np.ndarray]:
        """The statistics as floats."""
        block = rows[self.stat_dtype]
        return {name: _view(block, span, self.stat_shapes[name].shape) for name, span in self.stat_spans.items()}

    def stats(self, rows: Rows, thin: int) -> dict[str, np.ndarray]:
        """The statistics in their own dtypes. Under thinning, events are counts and rates are means."""

        def typed(name: str, values: np.ndarray) -> np.ndarray:
            if name.endswith(EVENTS):
                return values.astype(np.int32)
            dtype = self.stat_shapes[name].dtype
            return values if dtype.kind == "f" or (thin > 1 and name.endswith(RATES)) else values.astype(dtype)

        return {name: typed(name, values) for name, values in self.raw_stats(rows).items()}


def columns(stats: dict[str, jax.ShapeDtypeStruct], kind: tuple[str, ...]) -> np.ndarray:
    """Which columns of statistics with these shapes have a name that ends in one of `kind`."""
    return np.repeat([name.endswith(kind) for name in sorted(stats)], [stats[name].size for name in sorted(stats)])


def _view(block: np.ndarray, span: slice, shape: tuple[int, ...]) -> np.ndarray:
    return block[..., span].reshape(*block.shape[:2], *shape)


def window(rows: Rows, start: int, stop: int) -> Rows:
    """A view of some draws of every chain."""
    return {dtype: block[:, start:stop] for dtype, block in rows.items()}


def draws_that_fit(layout: RowLayout, chains: int, wanted: int) -> int:
    """`wanted`, or fewer if that many draws a chain would not leave room to work on them."""
    bytes_per_draw = chains * layout.row_bytes
    return wanted if wanted * bytes_per_draw < 2**27 else min(wanted, int(0.7 * free_memory() // bytes_per_draw))


def require_draws(layout: RowLayout, *, kept: bool) -> None:
    if layout.angles and not kept:
        raise JaxmcError(
            f"keep_draws=False keeps plain means and variances, which say nothing of an angle such as "
            f"{layout.angles[0]!r}. Keep the draws, or record its sine and cosine with `track`."
        )
    if not any(leaf.size for leaf in layout.leaves):
        raise JaxmcError("track must return at least one number. To keep no draws, pass keep_draws=False.")


def require_memory(layout: RowLayout, chains: int, draws: int) -> None:
    """Refuse a result that cannot fit."""
    if draws_that_fit(layout, chains, draws) < draws:
        raise JaxmcError(
            f"{chains:,} chains × {draws:,} draws × {layout.row_bytes:,} bytes need "
            f"{chains * draws * layout.row_bytes / 1e9:,.1f} GB of memory, and {free_memory() / 1e9:.1f} GB is free. "
            "Lower num_chains, or lower num_draws and raise `thin`; record less with `track`; or give a `directory`."
        )
