"""Where a run's draws go: into memory, or block by block into a store or into running moments."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core.kernel import EVENTS
from jaxmc.core.trees import PyTree, leaf_names, with_names
from jaxmc.driver.engine.rows import RowLayout, Rows, window

_BLOCK_BYTES = 2**23


class Kept(NamedTuple):
    """What there is to judge and to return."""

    draws: PyTree
    stats: dict[str, Any]
    events: Mapping[str, np.ndarray]
    """Counts as (chain, period, ...), for periods of `steps` steps."""
    steps: int
    peaks: np.ndarray | None = None
    """Of stored draws: for each scalar, NaN or inf if any draw was, which a look at some of them would miss."""
    moments: Any = None
    watched: tuple[np.ndarray, list[str]] | None = None
    """With `moments`: evenly spaced draws of a few scalars, and their names."""


class InMemory:
    def __init__(self, layout: RowLayout, allocate: Callable[[int], Rows], thin: int) -> None:
        self.layout, self.allocate, self.thin = layout, allocate, thin
        self.rows: Rows = {}
        self.drawn = self.length = 0

    def room(self, count: int, wanted: int) -> Rows:
        """Rows for the next draws, `count` or fewer, on the way to `wanted`."""
        if wanted > self.length:
            rows = self.allocate(wanted)
            for dtype, block in self.rows.items():
                rows[dtype][:, : self.drawn] = block[:, : self.drawn]
            self.rows, self.length = rows, wanted
        return window(self.rows, self.drawn, self.drawn + count)

    def add(self, count: int) -> None:
        """Say that those rows are filled."""
        self.drawn += count

    def clear(self) -> None:
        self.drawn = 0

    def flush(self) -> None:
        pass

    def kept(self) -> Kept:
        rows = window(self.rows, 0, self.drawn)
        stats = self.layout.stats(rows, self.thin)
        return Kept(self.layout.draws(rows), public_stats(stats), stats, self.thin)


class Streamed:
    """Holds one block of draws, and hands each on to a `sink`. `perform(write)` says when, and whether, to write."""

    def __init__(self, layout: RowLayout, axis: int, sink: Any, perform: Callable[..., Any]) -> None:
        self.layout, self.sink, self.perform, self.block = layout, sink, perform, sink.schema.block
        self.rows = layout.allocate(sink.schema.chains, self.block, axis)
        self.drawn = self.flushed = sink.state["drawn"]

    def room(self, count: int, wanted: int) -> Rows:
        start = self.drawn % self.block
        return window(self.rows, start, start + count)

    def add(self, count: int) -> None:
        self.drawn += count
        if self.drawn % self.block == 0:
            self.flush()

    def clear(self) -> None:
        self.drawn = self.flushed = 0
        self.sink.state = self.sink.empty_state()

    def flush(self) -> None:
        if self.drawn > self.flushed:
            start = self.flushed % self.block
            rows = window(self.rows, start, start + self.drawn - self.flushed)
            leaves, stats = jax.tree.leaves(self.layout.draws(rows)), self.layout.stats(rows, self.sink.schema.thin)
            self.perform(lambda: self.sink.write(leaves, stats))
            self.flushed = self.drawn

    def kept(self) -> Kept:
        return self.sink.kept()


def event_counts(stats: Mapping[str, np.ndarray], event: str) -> np.ndarray | None:
    """How often `event` happened in any of a run's kernels, as (chain, draw); None if no kernel reports it."""
    own = [values for name, values in stats.items() if name.rpartition(".")[2] == event]
    counts = [values.reshape(*values.shape[:2], -1).sum(axis=2) if values.ndim > 2 else values for values in own]
    return np.asarray(sum(counts)) if counts else None


def public_stats(stats: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With "diverging" as ArviZ wants it: one flag a draw, whichever kernel diverged."""
    diverging = event_counts(stats, "diverging")
    return stats if diverging is None else stats | {"diverging": diverging > 0}


def add_events(totals: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each chain's count of each event, as (chain, 1, ...), after these further draws."""
    return {
        name: totals.get(name, 0) + counts.sum(axis=1, keepdims=True, dtype=np.int64)
        for name, counts in stats.items()
        if name.endswith(EVENTS)
    }


class Column(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def scalars(self) -> int:
        """The real numbers in one draw."""
        return math.prod(self.shape) * (2 if self.dtype.startswith("complex") else 1)


@dataclasses.dataclass(frozen=True)
class Schema:
    """What a run records, in plain values, so that it can be read without the model's code."""

    chains: int
    thin: int
    block: int
    padded: bool
    lp_dtype: str
    leaves: list[Column]
    stats: list[Column]
    outline: Any
    """The draw's pytree: a leaf's number, None, or [kind, keys, children]."""
    structure: Any = None
    """The same with the user's own classes, when their code is at hand."""
    angles: Sequence[str] = ()

    @classmethod
    def of(cls, layout: RowLayout, chains: int, thin: int, draws: int, *, padded: bool) -> "Schema":
        rows = {dtype: np.zeros((1, 1, width), dtype) for dtype, width in layout.widths.items()}
        stats = public_stats(layout.stats(rows, thin))
        schema = cls.of_arrays(layout.draws(rows), stats, chains, thin, draws, padded=padded, angles=layout.angles)
        return dataclasses.replace(schema, lp_dtype=layout.stat_shapes["lp"].dtype.name)

    @classmethod
    def of_arrays(
        cls, draw: PyTree, stats: PyTree, chains: int, thin: int, draws: int, *, padded: bool, angles: Sequence[str]
    ) -> "Schema":
        """From (chain, draw, ...) arrays that are like the run's but for those two axes."""
        leaves, statistics = (
            [Column(name, array.shape[2:], array.dtype.name) for name, array in arrays]
            for arrays in (with_names(draw), stats.items())
        )
        row_bytes = sum(math.prod(each.shape) * np.dtype(each.dtype).itemsize for each in leaves + statistics)
        structure = jax.tree.structure(draw)
        return cls(
            chains=chains,
            thin=thin,
            block=max(min(_BLOCK_BYTES // (chains * row_bytes), max(draws, 1024)), 1),
            padded=padded,
            lp_dtype=stats["lp"].dtype.name,
            leaves=leaves,
            stats=statistics,
            outline=_outline(jax.tree.unflatten(structure, range(len(leaves)))),
            structure=structure,
            angles=angles,
        )

    def plain(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "structure"}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], structure: Any = None) -> "Schema":
        columns: dict[str, Any] = {
            group: [Column(name, tuple(shape), dtype) for name, shape, dtype in plain[group]]
            for group in ("leaves", "stats")
        }
        # Earlier releases put "x." before a key that begins with a digit.
        names = leaf_names(_filled(plain["outline"], [0] * len(plain["leaves"])))
        renamed = {f"x.{name}": name for name in names if name[0].isdigit() and f"x.{name}" not in names}
        columns["leaves"] = [leaf._replace(name=renamed.get(leaf.name, leaf.name)) for leaf in columns["leaves"]]
        columns["angles"] = [renamed.get(name, name) for name in plain.get("angles", ())]
        return cls(**(plain | columns), structure=structure)

    def tree(self, leaves: list[Any]) -> Any:
        return _filled(self.outline, leaves) if self.structure is None else self.structure.unflatten(leaves)


def _outline(node: Any) -> Any:
    if node is None or type(node) is int:
        return node
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    keys = [getattr(path[0], "key", None) for path, _ in children]
    if not all(type(key) is int for key in keys):
        keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    kind = type(node).__name__ if type(node) in (list, tuple) else "dict"
    return [kind, keys, [_outline(child) for _, child in children]]


def _filled(outline: Any, leaves: list[Any]) -> Any:
    if not isinstance(outline, list):
        return None if outline is None else leaves[outline]
    kind, keys, children = outline
    values = [_filled(child, leaves) for child in children]
    return dict(zip(keys, values, strict=True)) if kind == "dict" else tuple(values) if kind == "tuple" else values
