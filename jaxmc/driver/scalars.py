"""Draws as a table of named scalars, which is how diagnostics see them."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core.trees import PyTree, scalar_names, with_names

Table = tuple[np.ndarray, list[str]]
"""Draws as (chain, draw, scalar), and the scalars' names."""


class Parts(NamedTuple):
    """What stands for a complex leaf. Its fields name the scalars: "z.real" and "z.imag"."""

    real: Any
    imag: Any


class _StoredPart:
    """One part of a complex array on the disk, read only as it is indexed."""

    def __init__(self, whole: Any, part: str) -> None:
        self.whole, self.part, self.shape = whole, part, whole.shape
        self.size, self.dtype = whole.size, np.finfo(whole.dtype).dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return getattr(self.whole[index], self.part)


def as_real(draws: PyTree) -> Any:
    """`draws` with each complex leaf as its two `Parts`."""

    def split(leaf: Any) -> Any:
        if leaf.dtype.kind != "c":
            return leaf
        if isinstance(leaf, np.ndarray | jax.Array):
            return Parts(leaf.real, leaf.imag)
        return Parts(_StoredPart(leaf, "real"), _StoredPart(leaf, "imag"))

    return jax.tree.map(split, draws) if any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(draws)) else draws


def as_scalars(draws: PyTree, *, padded: bool = False) -> Table:
    """With `padded`, scalars that are ever NaN are left out."""
    leaves = jax.tree.leaves(as_real(draws))
    names = names_of_scalars(draws)
    blocks = [leaf.reshape(*leaf.shape[:2], int(np.prod(leaf.shape[2:]))) for leaf in leaves]
    table = blocks[0] if len(blocks) == 1 else _side_by_side(blocks)
    if padded:
        present = ~np.isnan(table).any(axis=(0, 1))
        return table[..., present], [name for name, keep in zip(names, present, strict=True) if keep]
    return table, names


def measured_together(
    tables: Iterable[Table], measure: Callable[[np.ndarray, list[str]], np.ndarray], most: int
) -> Iterator[tuple[Table, np.ndarray]]:
    """Each of some tables of equally many draws, with `measure`'s row for each of its scalars.

    It is called on about `most` values at once, which is many times faster than on each small table.
    """
    tables = iter(tables)
    for first in tables:
        some = [first, *itertools.islice(tables, max(most // max(first[0].size, 1) - 1, 0))]
        joined = np.concatenate([table.T for table, _ in some]).T
        rows = measure(joined, [name for _, names in some for name in names])
        yield from zip(some, np.split(rows, np.cumsum([len(names) for _, names in some[:-1]], dtype=int)), strict=True)


def names_of_scalars(draws: PyTree) -> list[str]:
    return [each for name, leaf in with_names(draws) for each in names_in_leaf(name, leaf.shape[2:], leaf.dtype)]


def in_leaves(names: Sequence[str], leaves: Sequence[str]) -> np.ndarray:
    """For each of these scalars, whether it belongs to a leaf with one of these names."""
    if not leaves:
        return np.zeros(len(names), bool)
    return np.array([name in leaves or name.rpartition("[")[0] in leaves for name in names], bool)


def names_in_leaf(name: str, shape: tuple[int, ...], dtype: Any) -> list[str]:
    """A name for each real number in one draw of a leaf."""
    parts = [f"{name}.{part}" for part in Parts._fields] if np.dtype(dtype).kind == "c" else [name]
    return [each for part in parts for each in scalar_names(part, shape)]


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    """A view, where the blocks are neighbouring columns of one array as a run's leaves usually are; else a copy."""
    owner, width = blocks[0].base, sum(block.shape[2] for block in blocks)
    if isinstance(owner, np.ndarray) and owner.ndim == 3:
        for whole in (owner, owner.transpose(2, 0, 1)):
            table, start = whole[:, : blocks[0].shape[1], -width:], 0
            for block in blocks:
                columns = table[..., start : (start := start + block.shape[2])]
                if not _same_view(columns, block):
                    break
            else:
                return table
    return np.concatenate(blocks, axis=2)


def _same_view(a: np.ndarray, b: np.ndarray) -> bool:
    if (a.ctypes.data, a.shape, a.dtype) != (b.ctypes.data, b.shape, b.dtype):
        return False
    return all(size == 1 or mine == theirs for size, mine, theirs in zip(a.shape, a.strides, b.strides, strict=True))
