"""A model, a kernel and their starts, fitted to each other and checked."""

import contextlib
import dataclasses

import jax
import numpy as np

from jaxmc.core.black_box import BlackBox
from jaxmc.core.combinator import inner_kernels
from jaxmc.core.density import UserDensity
from jaxmc.core.kernel import Kernel
from jaxmc.core.leaf_supports import resolve
from jaxmc.core.support import real
from jaxmc.core.trees import Position, PyTree
from jaxmc.driver.engine import integer_starts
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
    cast: list[str]
    """The leaves that were given as integers, and that the kernel moves as real numbers."""
    units: np.ndarray | None = None
    """See `driver/engine/units.py`."""

    @classmethod
    def of(
        cls,
        logdensity: UserDensity,
        init: Position,
        kernel: Kernel,
        data: PyTree,
        support: PyTree,
        *,
        one_data_set: bool = True,
    ) -> "Setup":
        """From the arguments of `sample` that have these names."""
        own_starts = isinstance(init, PerChain)
        positions = host_position(init.positions if own_starts else init)
        positions = positions if own_starts else jax.tree.map(lambda leaf: leaf[None], positions)
        given = jax.tree.map(lambda leaf: np.asarray(leaf[0]), positions)
        if one_data_set and isinstance(logdensity, BlackBox):
            model = Model.on_host(logdensity, data)
        else:
            model = Model.of(logdensity, data, given)
        support = resolve(support, given)
        with tracing("Preparing the kernel"):
            position = kernel.cast(model.density(), given)
            kernel = kernel.prepare(position, support)
        positions = jax.tree.map(lambda leaves, like: leaves.astype(like.dtype), positions, position)
        check_values(positions, support, shared=not own_starts)
        start = jax.tree.map(lambda leaf: np.asarray(leaf[0]), positions)
        inspection = Inspection(model, start)
        model = model.fixed(inspection.program, start)
        discrete = set(integer_starts.integer_leaves(position))
        cast = [name for name in integer_starts.integer_leaves(given) if name not in discrete]
        return cls(model, kernel, positions, own_starts, _cast_hint(given, cast), support, inspection, cast)

    def in_own_coordinates(self, kernel: Kernel, *, angles: bool, smoother: bool) -> "Setup":
        """With a converted model's `angles` free to pass the cut, and other leaves in `smoother` coordinates.

        The user's `kernel` must have room for the angles' radii. If not, `driver/checks/walled_angles.py` reports draws
        that the wall has cut short. A step size or a metric that the user gave is in the library's coordinates.
        """
        origin = self.model.origin
        smoother &= _tunes_coordinates(self.kernel)
        if not (coordinates := {**(origin.coordinates if angles else {}), **(origin.smoother if smoother else {})}):
            return self
        with contextlib.suppress(Exception):
            support = {name: coordinates.get(name, real) if own == real else own for name, own in self.support.items()}
            prepared = kernel.prepare(self.position(0), support)
            jax.eval_shape(lambda position: prepared.init(self.model.density(), position), self.position(0))
            return dataclasses.replace(self, kernel=prepared, support=support)
        return self

    @property
    def size(self) -> int:
        """The number of scalars in one position."""
        return sum(map(np.size, jax.tree.leaves(self.position(0))))

    def position(self, chain: int) -> Position:
        """Where a chain starts, before any dispersal."""
        return jax.tree.map(lambda leaf: np.asarray(leaf[chain if self.own_starts else 0]), self.positions)


def _cast_hint(given: PyTree, cast: list[str]) -> str:
    nodes = jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, list))
    if any(isinstance(node, list) and not any(map(np.ndim, jax.tree.leaves(node))) for node in nodes):
        return " A list in the start is a pytree of separate numbers. For one vector, write np.array([...])."
    if not cast:
        return ""
    names, advice = ", ".join(map(repr, cast)), integer_starts.advice(given, cast)
    return f" The integer start of {names} was cast to floats for a continuous kernel. {advice}"


def _tunes_coordinates(kernel: Kernel) -> bool:
    return kernel.traits().tune_coordinates or any(map(_tunes_coordinates, inner_kernels(kernel)))
