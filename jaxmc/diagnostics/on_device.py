"""Reduce blocks of very many draws on a GPU. What is concluded from the reductions stays in NumPy."""

import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core import numerics
from jaxmc.core.trees import Numbers, PyTree
from jaxmc.core.xla import platform, shortcuts
from jaxmc.core.xla.compilation import compile_in_background

BLOCK_VALUES = 2**23
_FEWEST_VALUES = 2**26  # NumPy is done with fewer before a program has been compiled for them
_one_at_a_time = threading.Lock()  # bounds the memory; and on a CPU, XLA can deadlock on two FFTs at once


class Reduction:
    """What is read from a block, by code that serves NumPy and JAX alike.

    In NumPy, a cached property costs nothing unless it is read. From a device come the attributes that are `sent`,
    and the integers.
    """

    sent: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[PyTree], tuple[tuple[str, int], ...]]:
        sizes = tuple((name, value) for name, value in vars(self).items() if isinstance(value, int))
        return [getattr(self, name) for name in self.sent], sizes

    @classmethod
    def _unflatten(cls, sizes: tuple[tuple[str, int], ...], values: list[PyTree]) -> Self:
        reduction = object.__new__(cls)
        vars(reduction).update(sizes, **dict(zip(cls.sent, values, strict=True)))
        return reduction


def module_of(block: Numbers) -> ModuleType:
    return np if isinstance(block, np.ndarray) else jnp


def is_worthwhile(values: int) -> bool:
    """A TPU has no float64, which the centring needs."""
    return values >= _FEWEST_VALUES and platform.current() == "gpu" and shortcuts.are_allowed()


def values_at_once() -> int:
    """For a caller that gathers draws to be measured. A GPU needs many."""
    return 2 * _FEWEST_VALUES if is_worthwhile(_FEWEST_VALUES) else 2**20


def compiled(reduce: Callable[[Numbers], PyTree], shape: tuple[int, ...], dtype: np.dtype) -> Callable[..., Any]:
    """From a block of at most this shape to whether each scalar is finite, and to its reduction; padded to the shape.

    One program serves every block, and any thread may call it.
    """
    sent = np.float32 if dtype == np.float32 else np.float64

    def traced(block: jax.Array) -> tuple[jax.Array, PyTree]:
        finite = jnp.isfinite(block).all(axis=(1, 2))
        return finite, reduce(jnp.where(finite[:, None, None], block, 0).astype(np.float64))

    with numerics.precision(float64=True), jax.default_matmul_precision("highest"):
        program = compile_in_background(traced, jax.ShapeDtypeStruct(shape, sent)).result()

    def run(block: np.ndarray) -> tuple[np.ndarray, PyTree]:
        if missing := shape[0] - len(block):
            block = np.pad(block, [(0, missing), (0, 0), (0, 0)], mode="edge")
        block = np.ascontiguousarray(block, sent)
        with _one_at_a_time, jax.enable_x64(True):
            return jax.device_get(program(block))

    return run
