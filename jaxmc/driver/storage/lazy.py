"""Draws that stay on the disk until they are needed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxmc.core.errors import JaxmcError


class LazyArray(np.lib.mixins.NDArrayOperatorsMixin, ABC):
    """A read-only array that is not in memory. Anything but an index reads all of it."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.ndim = shape, dtype, len(shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    @abstractmethod
    def __getitem__(self, index: Any) -> Any: ...

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, LazyArray) for each in options.get("out", ())):
            raise JaxmcError("These draws are read-only. Take a copy with numpy.asarray.")
        return getattr(ufunc, method)(*(x[...] if isinstance(x, LazyArray) else x for x in inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if callable(getattr(np.ndarray, name)):
            return lambda *arguments, **options: getattr(self[...], name)(*arguments, **options)
        return getattr(self[...], name)

    def __len__(self) -> int:
        return self.shape[0]


class StoredArray(LazyArray):
    """A read-only array on the disk. Integers and slices read only their part; anything else reads all of it."""

    def __init__(self, array: Any, path: Path) -> None:
        super().__init__(array.shape, array.dtype)
        self._array, self._path = array, path

    def __getitem__(self, index: Any) -> Any:
        if not all(map(is_basic, index if isinstance(index, tuple) else (index,))):
            return self[...][index]
        try:
            return np.asarray(self._array[index])[()]
        except ValueError as error:
            raise JaxmcError(f"The draws in {self._path} are damaged: {error}. Restore them from a copy.") from error

    def __repr__(self) -> str:
        return f"StoredArray(shape={self.shape}, dtype={self.dtype}, path={str(self._path)!r})"


def is_basic(index: object) -> bool:
    if isinstance(index, slice):
        return (index.step or 1) > 0
    return index is Ellipsis or (isinstance(index, int | np.integer) and not isinstance(index, bool))


def piece_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The shape of a piece of an array that has at most `most` elements, all of them neighbours in C order."""
    lengths = []
    for length in reversed(shape):
        lengths.append(max(min(length, most), 1))
        most //= max(length, 1)
    return tuple(reversed(lengths))


def pieces(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """The indices of such pieces, in order."""
    steps = piece_shape(shape, most)
    for index in np.ndindex(*(-(-length // step) for length, step in zip(shape, steps, strict=True))):
        yield tuple(slice(number * step, (number + 1) * step) for number, step in zip(index, steps, strict=True))


def column_blocks(leaves: list[np.ndarray | LazyArray], stride: int = 1, values: int = 2**20) -> Iterator[np.ndarray]:
    """Every `stride`-th draw, as (chain, draw, scalar) blocks of about this many values, or of one scalar."""
    for leaf in leaves:
        chains, length = leaf.shape[0], -(-leaf.shape[1] // stride)
        for piece in pieces(leaf.shape[2:], max(values // max(chains * length, 1), 1)):
            block = leaf[:, ::stride, *piece]
            yield block.reshape(chains, length, math.prod(block.shape[2:]))
