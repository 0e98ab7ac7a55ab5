"""Chains in tiles: groups small enough to stay in cache, which threads run side by side on a CPU's cores."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.xla.compilation import (
    CPU_OPTIONS,
    SEPARATE_KERNEL_OPTIONS,
    SMALL_ARRAY_OPTIONS,
    TINY_ARRAY_OPTIONS,
    with_current_settings,
)

_TILE_ELEMENTS = 2**15  # in the largest array of a tile; a few such arrays fit in a core's own cache
_VECTOR_WIDTH = 8
_WIDEST = 128
_MOST_IN_TURN = 16
_TINY = 256  # elements in one chain's largest array
_WORTH_A_THREAD = 1.5e-3  # seconds


def width_in_cache(largest_array: int) -> int:
    """The most chains, as a power of two, whose arrays of this many elements stay in cache together."""
    return 2 ** max((_TILE_ELEMENTS // largest_array).bit_length() - 1, 0)


class Tiling(NamedTuple):
    """`width` chains to a call, on `axis` of every array. It depends on the run alone, never on the core count."""

    width: int
    axis: int
    in_turn: bool = False
    """Whether a call takes its chains one after another, not side by side."""

    @classmethod
    def choose(cls, chains: int, largest_array: int, chains_last: bool) -> "Tiling":
        """For chains whose largest array has this many elements."""
        if jax.default_backend() != "cpu":
            return cls(chains, -1 if chains_last else 0)
        fitting = width_in_cache(largest_array)
        if fitting < _VECTOR_WIDTH // 2:
            # One chain's arrays are long enough to vectorise along. Several chains still share a call, because
            # setting up its large scratch memory costs as much as a few gradients.
            width = min(-(-chains // 4), _MOST_IN_TURN) if chains_last else 1
            return cls(width, 0, in_turn=width > 1)
        if chains_last and largest_array > _TINY:
            fitting //= 4  # a gradient keeps many such arrays at once, and they are long enough to amortise each call
        widest = min(max(fitting, _VECTOR_WIDTH), _WIDEST)
        tiles = 2 * -(-chains // (2 * widest))
        return cls(-(-chains // tiles), -1 if chains_last else 0)

    @property
    def compiler_options(self) -> dict[str, Any]:
        return CPU_OPTIONS if self.width == 1 else SMALL_ARRAY_OPTIONS

    def chunk_options(self, kernel: Kernel, largest_array: int) -> dict[str, Any]:
        """`compiler_options` for this kernel. They can change rounding, so they never depend on a run's length."""
        tiny = largest_array <= _TINY
        options = self.compiler_options | (TINY_ARRAY_OPTIONS if tiny else {})
        if not kernel.traits().timed_trajectory:
            return options
        if not tiny:
            return options | SEPARATE_KERNEL_OPTIONS
        # A few chains of a tiny model are done in a small part of the time that they take to compile.
        brief = 1 < self.width <= _VECTOR_WIDTH
        return options | SEPARATE_KERNEL_OPTIONS | {"xla_backend_optimization_level": 1} if brief else options

    def tile(self, shapes: Any) -> Any:
        """The shapes of a tile, from one chain's."""

        def widen(leaf: Any) -> Any:
            shape = (self.width, *leaf.shape) if self.axis == 0 else (*leaf.shape, self.width)
            return jax.ShapeDtypeStruct(shape, leaf.dtype)

        return jax.tree.map(widen, shapes)

    def split(self, tree: Any) -> list[Any]:
        """Tiles of a pytree that has its chains first. Copies of the first chains fill up the last tile."""
        chains = len(jax.tree.leaves(tree)[0])

        def take(start: int, leaf: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.moveaxis(leaf[np.arange(start, start + self.width) % chains], 0, self.axis))

        return [jax.tree.map(functools.partial(take, start), tree) for start in range(0, chains, self.width)]

    def join(self, tiles: Sequence[Any], chains: int) -> Any:
        """The inverse of `split`, in NumPy."""

        def joined(*leaves: Any) -> np.ndarray:
            whole = np.concatenate([np.asarray(leaf) for leaf in leaves], self.axis)
            return (whole if self.axis == 0 else whole.transpose(-1, *range(whole.ndim - 1)))[:chains]

        return jax.tree.map(joined, *tiles)


class Cores:
    """Threads that each call compiled code on their own tiles. XLA releases the interpreter lock while it runs."""

    def __init__(self) -> None:
        self.count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.pool = ThreadPoolExecutor(max(self.count - 1, 1), "jaxmc")

    def map(self, function: Callable[[int], Any], count: int, *, seconds: float = 1.0) -> list[Any]:
        """[function(0), ..., function(count − 1)]. The calling thread takes its share, or all if that is brief.

        `seconds` is a guess at the work in all.
        """
        if seconds < _WORTH_A_THREAD:
            return [function(index) for index in range(count)]
        results: list[Any] = [None] * count
        waiting = iter(range(count))

        def work() -> None:
            try:
                for index in waiting:
                    results[index] = function(index)
            finally:
                for _ in waiting:  # after an error or Ctrl-C, the other threads start nothing more
                    pass

        helpers = [self.pool.submit(with_current_settings(work)) for _ in range(min(self.count, count) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return results

    def close(self) -> None:
        self.pool.shutdown()
