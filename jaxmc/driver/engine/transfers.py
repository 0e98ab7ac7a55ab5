"""Results on their way from an accelerator: only the part that is used, and while the next chunk runs."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import platform
from jaxmc.driver.engine.memory import device_memory

_CPU_BUFFER_BYTES, _ACCELERATOR_BUFFER_BYTES = 2**20, 2**26
_MOST_ROWS = 256
_WORTH_A_SLICE = 2**20  # bytes, which cross to the host in about the time that a launch takes


def buffer_rows(row_bytes: int) -> int:
    """The capacity of a chunk's buffer, if one row of a whole tile is this large."""
    accelerator = min(_ACCELERATOR_BUFFER_BYTES, (device_memory() or 2**62) // 32)
    return min(max((_CPU_BUFFER_BYTES if platform.on_cpu() else accelerator) // row_bytes, 1), _MOST_ROWS)


class Transfer:
    """Brings buffers to the host. Unless they are `remote`, the host reads them where they are, and at once.

    Each delivery has been made by the end of the `with` block.
    """

    def __init__(self, *, remote: bool) -> None:
        self.remote = remote
        self._worker: ThreadPoolExecutor | None = None
        self._latest: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._worker:
            self._worker.shutdown()
        if self._latest and not any(error):
            self._latest.result()

    def pieces(self, draws: int, capacity: int) -> Iterator[tuple[int, int]]:
        """The first row and the length of each call."""
        for start in range(0, draws, capacity):
            yield start, min(capacity, draws - start)

    def corner(self, array: Array, ends: Mapping[int, int]) -> Array:
        """An array that begins as `array` does, and reaches at least these `ends` on these negative axes."""
        if not self.remote:
            return array
        axes = enumerate(array.shape, -array.ndim)
        shape = tuple(min(size, _rounded_up(ends.get(axis, size))) for axis, size in axes)
        spared = array.nbytes - math.prod(shape) * array.dtype.itemsize
        part = _sliced(array, shape) if spared > _WORTH_A_SLICE else array
        part.copy_to_host_async()
        return part

    def send(self, deliver: Callable[[], None]) -> None:
        """`deliver` copies some corners to where they belong. At most one is under way, which bounds the memory."""
        if not self.remote:
            return deliver()
        if self._latest:
            self._latest.result()
        self._worker = self._worker or ThreadPoolExecutor(1, "jaxmc-transfers")
        self._latest = self._worker.submit(deliver)


@functools.partial(jax.jit, static_argnums=(1, 2))
def end_to_end(tiles: list[PyTree], axis: int, count: int | None) -> PyTree:
    """`Tiling.join`, with no transfer."""
    return jax.tree.map(lambda *leaves: jnp.moveaxis(jnp.concatenate(leaves, axis), axis, 0)[:count], *tiles)


def _rounded_up(end: int) -> int:
    """To 16, 64, 256 and so on, since each shape of slice is compiled."""
    return 4 ** max(((end - 1).bit_length() + 1) // 2, 2)


@functools.partial(jax.jit, static_argnums=1)
def _sliced(array: Array, shape: tuple[int, ...]) -> Array:
    return lax.slice(array, (0,) * len(shape), shape)
