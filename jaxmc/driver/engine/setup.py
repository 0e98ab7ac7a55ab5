"""A model, a kernel and their starts, fitted to each other and checked."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.support import resolve
from jaxmc.core.trees import Position, PyTree, is_float, leaf_names
from jaxmc.driver.engine.inspection import Inspection
from jaxmc.driver.engine.starts import PerChain, check_values
from jaxmc.driver.engine.target import Model, host_position, tracing


@dataclasses.dataclass(frozen=True)
class Setup:
    model: Model
    kernel: Kernel
    """Prepared for the position and its supports."""
    positions: Position
    """With a chain axis, of length 1 unless `own_starts`."""
    own_starts: bool
    hint: str
    """What to add if the density cannot be traced."""
    support: PyTree
    """A `Support` for every leaf."""
    inspection: Inspection
    units: np.ndarray | None = None
    """See `driver/engine/units.py`."""

    @classmethod
    def of(
        cls, logdensity: Callable[..., Any], init: Position, kernel: Kernel, data: PyTree, support: PyTree
    ) -> "Setup":
        """From the arguments of `sample` that have these names."""
        own_starts = isinstance(init, PerChain)
        positions = init.positions if own_starts else jax.tree.map(lambda leaf: leaf[None], host_position(init))
        given = jax.tree.map(lambda leaf: np.asarray(leaf[0]), positions)
        model, support = Model.of(logdensity, data, given), resolve(support, given)
        with tracing("Preparing the kernel"):
            position = kernel.cast(model.density(), given)
            kernel = kernel.prepare(position, support)
        positions = jax.tree.map(lambda leaves, like: leaves.astype(like.dtype), positions, position)
        check_values(positions, support, shared=not own_starts)
        inspection = Inspection(model, jax.tree.map(lambda leaf: np.asarray(leaf[0]), positions))
        return cls(model, kernel, positions, own_starts, _cast_hint(given, position), support, inspection)

    @property
    def size(self) -> int:
        """The number of scalars in one position."""
        return sum(map(np.size, jax.tree.leaves(self.position(0))))

    def position(self, chain: int) -> Position:
        """Where a chain starts, before any dispersal."""
        return jax.tree.map(lambda leaf: np.asarray(leaf[chain if self.own_starts else 0]), self.positions)


def _cast_hint(given: Any, position: Position) -> str:
    nodes = jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, list))
    if any(isinstance(node, list) and not any(map(np.ndim, jax.tree.leaves(node))) for node in nodes):
        return " A list in the start is a pytree of separate numbers. For one vector, write np.array([...])."
    triples = zip(leaf_names(given), jax.tree.leaves(given), jax.tree.leaves(position), strict=True)
    cast = [repr(name) for name, old, new in triples if is_float(new) and not is_float(old)]
    if not cast:
        return ""
    return (
        f" The integer start of {', '.join(cast)} was cast to floats for a continuous kernel; a discrete leaf needs a "
        "discrete kernel, given with jaxmc.blocks."
    )
