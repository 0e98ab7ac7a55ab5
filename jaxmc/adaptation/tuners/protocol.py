"""The tuning protocol.

Warm-up runs in rounds of a few steps. After each, a tuner sees every chain's state and mean statistics and returns
the kernel with new values in its leaves. Under `sample`, tuners run in NumPy between compiled chunks, so they add
nothing to the program, and pool over all chains wherever those ran. All that they remember is in their `memory`, a
pytree of arrays.
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxmc.adaptation.stages import Flag, Stage
from jaxmc.core.combinator import Combinator, unprefixed
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree

T = TypeVar("T")


class Round(NamedTuple):
    """What a tuner sees of one round. Arrays have the chains first."""

    stage: Stage
    state: KernelState
    stats: Mapping[str, np.ndarray]
    """Means over the round's steps; NaN for a chain on which the kernel did not run."""
    reparameterised: bool = False
    """Whether the chains move in coordinates that warm-up has learned."""
    stationary: bool = False
    """Whether the chains follow the density already, as particles do."""
    longest: float | None = None
    """If set, the kernel's trajectory length is only a default, which is shortened from this where it meets walls."""
    xp: ModuleType = np
    """NumPy, or `jax.numpy` if the round is traced."""


def either(flag: Flag, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`then()` if a stage's flag is set, and `otherwise()` if not. Traced results become floats, so that they match."""
    if not isinstance(flag, jax.core.Tracer):
        return then() if flag else otherwise()
    return jax.lax.cond(flag, lambda: in_floats(then()), lambda: in_floats(otherwise()))


def in_floats(tree: T) -> T:
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float), tree)


class Tuner(Protocol):
    def init(self, kernel: Any) -> tuple[Any, Any]:
        """The kernel with a first value, in its final shape, for everything left at None; and the memory."""

    def update(self, kernel: Any, memory: PyTree, seen: Round) -> tuple[Any, Any]:
        """The kernel and memory after one more round. The kernel after the last round is the one that samples."""


class MoreRounds(NamedTuple):
    """In a tuner's memory: whether a longer warm-up would repay its cost. The tuner must in time give it up."""

    wanted: bool


def wants_more_rounds(memory: PyTree) -> bool:
    nodes = jax.tree.leaves(memory, is_leaf=lambda node: isinstance(node, MoreRounds))
    return any(isinstance(node, MoreRounds) and node.wanted for node in nodes)


@functools.singledispatch
def tuner_for(kernel: Kernel, size: int | None) -> Tuner | None:
    """The tuner of a prepared kernel, or None if nothing is left to tune. It moves a vector of length `size`."""
    return None


class InnerTuners:
    """Tunes each kernel in a combinator by its own state and statistics."""

    def __init__(self, tuners: list[Tuner | None]) -> None:
        self.tuners = tuners

    def init(self, kernel: Combinator) -> tuple[Combinator, Any]:
        pairs = zip(self.tuners, kernel.kernels, strict=True)
        kernels, memory = zip(*(tuner.init(inner) if tuner else (inner, None) for tuner, inner in pairs), strict=True)
        return kernel.replace(kernels=kernels), memory

    def update(self, kernel: Combinator, memory: PyTree, seen: Round) -> tuple[Combinator, Any]:
        kernels, memory = list(kernel.kernels), list(memory)
        for index, (tuner, name) in enumerate(zip(self.tuners, kernel.names, strict=True)):
            if tuner:
                own = seen._replace(state=seen.state.inner[index], stats=unprefixed(name, seen.stats))
                kernels[index], memory[index] = tuner.update(kernels[index], memory[index], own)
        return kernel.replace(kernels=tuple(kernels)), tuple(memory)


@tuner_for.register
def _(kernel: Combinator, size: int | None) -> Tuner | None:
    tuners = [tuner_for(inner, kernel.traits().size or size) for inner in kernel.kernels]
    return InnerTuners(tuners) if any(tuners) else None
