"""Check draws, and walk over their scalars in cache-sized blocks.

A block is float64 with axes (scalar, draw, chain). With the chain last, a lagged product summed over all chains is one
contiguous dot product, however short the chains are.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxmc.core.cgroups import core_count
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers, PyTree
from jaxmc.diagnostics import on_device

MIN_DRAWS = 4  # each half of a chain needs two draws to have a variance
_BLOCK_VALUES = 2**19  # in smaller ones, threads spend their time handing over the interpreter's lock
_ALLOCATOR_HINT_BYTES = 24 * 2**20
_MOST_THREADS = 4


def as_draws(draws: ArrayLike) -> np.ndarray:
    """`draws` as a real (chain, draw, ...) array, without a copy."""
    array = np.asarray(draws)
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise JaxmcError(f"Expected real, integer or boolean draws, got dtype {array.dtype}. Pass one array at a time.")
    if array.ndim < 2 or 0 in array.shape[:2]:
        raise JaxmcError(
            f"Expected draws of shape (chain, draw, ...) with at least one of each, got shape {array.shape}. "
            "For a single chain, pass draws[None]."
        )
    return array


def as_named_draws(draws: ArrayLike, names: Collection[str]) -> np.ndarray:
    """`draws` as a (chain, draw, scalar) array with one name a scalar."""
    array = as_draws(draws)
    if array.ndim != 3 or array.shape[2] != len(names):
        raise JaxmcError(
            f"Expected draws of shape (chain, draw, {len(names)}) to go with {len(names)} names, got shape "
            f"{array.shape}. Flatten the trailing axes and give one name a scalar."
        )
    return array


def per_scalar(
    statistic: Callable[[Any], ArrayLike],
    draws: np.ndarray,
    shape: tuple[int, ...] = (),
    min_draws: int = MIN_DRAWS,
    *,
    reduce: Callable[[Numbers], PyTree] | None = None,
    among: np.ndarray | None = None,
) -> np.ndarray:
    """Apply `statistic`, from a block to an array of shape (*shape, scalar), to every scalar or to those `among`.

    With `reduce`, it gets what that makes of the block, perhaps on a GPU. Scalars with a non-finite draw get NaN, as do
    all scalars when chains have fewer than `min_draws` draws.
    """
    chains, length, *trailing = draws.shape
    by_scalar = draws.reshape(chains, length, math.prod(trailing)).T
    trailing = trailing if among is None else [len(among)]
    scalars = math.prod(trailing)
    values = scalars * length * chains
    result = np.full((*shape, scalars), np.nan)

    def on_the_host(block: np.ndarray) -> tuple[np.ndarray, PyTree]:
        block = np.array(block, dtype=np.float64, order="C")
        finite = np.isfinite(block).all(axis=(1, 2))
        block[~finite] = 0.0
        return finite, reduce(block) if reduce else block

    def filled(read: Callable[[np.ndarray], tuple[np.ndarray, PyTree]], width: int) -> np.ndarray:
        def fill(start: int) -> None:
            place = np.s_[start : start + width]
            with np.errstate(all="ignore"):  # constant scalars give 0 / 0, and NaN is their answer
                finite, reduced = read(by_scalar[place if among is None else among[place]])
                result[..., place] = np.where(finite, statistic(reduced), np.nan)[..., : scalars - start]

        # Freeing one large untouched array makes glibc keep freed memory, rather than fault it in for every block.
        np.empty(_ALLOCATOR_HINT_BYTES, np.uint8)
        starts = range(0, scalars, width)
        list(map(fill, starts) if len(starts) == 1 else _pool(os.getpid()).map(fill, starts))
        return result.reshape((*shape, *trailing))[()]

    if not scalars or length < min_draws:
        return result.reshape((*shape, *trailing))[()]
    if reduce and on_device.is_worthwhile(values):
        width = max(on_device.BLOCK_VALUES // (length * chains), 1)
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # as when the device has no memory to spare
            return filled(on_device.compiled(reduce, (width, length, chains), draws.dtype), width)
    # An even number of blocks suits two cores. Their width can change rounding, so it never follows the cores.
    blocks = 2 * math.ceil(values / (2 * _BLOCK_VALUES)) if values > _BLOCK_VALUES else 1
    return filled(on_the_host, math.ceil(scalars / blocks))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process. New threads at every call would each leave freed memory in another of glibc's arenas."""
    return ThreadPoolExecutor(min(core_count(), _MOST_THREADS), "jaxmc-diagnostics")


def rows(block: Numbers) -> Numbers:
    """Each scalar's draws from all chains in one row."""
    return block.reshape(len(block), -1)


def split_chains(block: Numbers, dtype: DTypeLike | None = None) -> Numbers:
    """First halves, then second halves, as chains of their own. An odd chain loses its middle draw."""
    half = block.shape[1] // 2
    return on_device.module_of(block).concatenate([block[:, :half], block[:, -half:]], axis=2, dtype=dtype)


def standardize(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The block centred and scaled into [-1, 1], and each scalar's scale. A constant becomes exactly zero."""
    centred = block - block[:, :1, :1]
    centred -= rows(centred).mean(axis=1)[:, None, None]
    scale = np.maximum(rows(centred).max(axis=1), -rows(centred).min(axis=1))
    centred /= np.where(scale > 0, scale, 1.0)[:, None, None]
    return centred, scale
