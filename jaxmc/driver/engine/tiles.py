"""Chains in tiles: groups small enough to stay in cache, for a CPU's cores, or to fit an accelerator's memory."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxmc.core.trees import Numbers, PyTree
from jaxmc.core.xla import platform
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.core.xla.options import TINY
from jaxmc.driver.engine.memory import device_memory

_TILE_ELEMENTS = 2**15  # in the largest array of a tile; a few such arrays fit in a core's own cache
_VECTOR_WIDTH = 8
WIDEST_TILE = 128
_MOST_IN_TURN = 16
_ONE_CALL = 256  # elements, in the largest array of all the chains
_MATRIX_IN_CACHE = 2**19
_BYTES_AN_ELEMENT = 4
_FILLS_AN_ACCELERATOR = 2**24  # elements, in the largest array of a tile; its kernels then outlast their launches
_NARROWEST_ON_AN_ACCELERATOR = 128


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
        if not platform.on_cpu():
            # This only spares the compiler hopeless sizes. `fitted` goes by what the compiled program needs.
            widest = (device_memory() or 2**62) // (_BYTES_AN_ELEMENT * largest_array)
            return cls(chains, -1 if chains_last else 0).narrowed(widest)
        fitting = width_in_cache(largest_array)
        if fitting < _VECTOR_WIDTH // 2:
            # One chain's arrays are long enough to vectorise along. Several chains still share a call, because
            # setting up its large scratch memory costs as much as a few gradients.
            width = min(-(-chains // 4), _MOST_IN_TURN) if chains_last else 1
            return cls(width, 0, in_turn=width > 1)
        if chains_last and largest_array > TINY:
            fitting //= 4  # a gradient keeps many such arrays at once, and they are long enough to amortise each call
        widest = min(max(fitting, _VECTOR_WIDTH), WIDEST_TILE)
        tiles = 2 * -(-chains // (2 * widest))
        return cls(-(-chains // tiles), -1 if chains_last else 0)

    @classmethod
    def for_run(cls, chains: int, largest_array: int, largest_factor: int, chains_last: bool) -> "Tiling":
        """As `choose`, for the many short calls of `sample`. `largest_factor` is the largest matrix in a product."""
        chosen = cls.choose(chains, largest_array, chains_last)
        if not platform.on_cpu():
            # A few superchains cost as much as their whole tile, so it is no wider than keeps the device busy.
            filling = 2 ** (_FILLS_AN_ACCELERATOR // largest_array).bit_length()
            return chosen.narrowed(max(filling, _NARROWEST_ON_AN_ACCELERATOR))
        if chains_last and chains * largest_array <= _ONE_CALL:
            return chosen._replace(width=chains)  # a second thread would cost more than it saves
        if chosen.in_turn and largest_factor > max(_VECTOR_WIDTH * largest_array, _MATRIX_IN_CACHE):
            # Reading the data is most of the work, and chains side by side read them once.
            return cls(min(-(-chains // 2), _VECTOR_WIDTH), -1)
        return chosen

    def narrowed(self, widest: int) -> "Tiling":
        """This tile as equal ones, of at most `widest` chains if that is one or more."""
        return self._replace(width=-(-self.width // -(-self.width // max(widest, 1))))

    def tile(self, example: PyTree) -> PyTree:
        """The shapes of a tile, from one chain's arrays or shapes."""

        def widen(leaf: Numbers) -> Numbers:
            shape = (self.width, *leaf.shape) if self.axis == 0 else (*leaf.shape, self.width)
            return jax.ShapeDtypeStruct(shape, leaf.dtype)

        return jax.tree.map(widen, abstract(example))

    def split(self, tree: PyTree) -> list[PyTree]:
        """Tiles of a pytree that has its chains first. Copies of the first chains fill up the last tile."""
        chains = len(jax.tree.leaves(tree)[0])

        def take(start: int, leaf: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.moveaxis(leaf[np.arange(start, start + self.width) % chains], 0, self.axis))

        return [jax.tree.map(functools.partial(take, start), tree) for start in range(0, chains, self.width)]

    def join(self, tiles: Sequence[PyTree], chains: int) -> PyTree:
        """The inverse of `split`, in NumPy."""

        def joined(*leaves: ArrayLike) -> np.ndarray:
            whole = np.concatenate(list(map(np.asarray, leaves)), self.axis)
            return (whole if self.axis == 0 else whole.transpose(-1, *range(whole.ndim - 1)))[:chains]

        return jax.tree.map(joined, *tiles)
