"""A converted model's quantities that are as long as its data, such as each row's mean.

They follow from the position, so a run is judged without them. In memory it keeps the position in their place.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import numerics
from jaxmc.core.density import with_data
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.core.xla import callbacks, jaxprs, platform
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.map_draws import map_draws
from jaxmc.driver.records import Kept
from jaxmc.driver.scalars import as_real
from jaxmc.driver.storage.lazy import LazyArray, is_basic

_SHORTEST, _TIMES_THE_POSITION = 256, 2
_MADE_AT_ONCE = 2**25  # bytes, of all the draws of one
_POSITION = ""  # among the recorded names; it sorts first, which leaves the rest side by side


class LongQuantities:
    """Among what `track` gives. A user's own has none. They are not recorded if the run is `in_memory`."""

    def __init__(self, setup: Setup, track: Callable[..., PyTree] | None, *, in_memory: bool) -> None:
        self.track = self.own = track
        """What the chains are to record."""
        self.shapes: dict[str, jax.ShapeDtypeStruct] = {}
        model, position = setup.model, setup.position(0)
        if track is None or not model.origin.is_own(track):
            return

        def tracked(arrays: list[Numbers], position: Position) -> dict[str, Array]:
            return jax.tree.map(jnp.asarray, with_data(track, model.assemble(arrays))(position))

        with contextlib.suppress(Exception), platform.full_precision():  # the chunk has better advice to give
            program, shapes = jax.make_jaxpr(tracked, return_shape=True)(model.arrays, position)
            least = max(_SHORTEST, _TIMES_THE_POSITION * setup.size)
            long = {name: shape for name, shape in shapes.items() if shape.size > least}
            self.shapes = long if len(long) < len(shapes) else {}
        if self.shapes and in_memory and not callbacks.calls_back(program):
            self.track = self
            self._program, self._arrays, self._names = jaxprs.snapshot(program), model.arrays, sorted(shapes)

    def __call__(self, position: Position, data: PyTree = None) -> dict[str, PyTree]:
        assert self.own is not None
        return {_POSITION: position} | self._short(with_data(self.own, data)(position))

    def judged(self, kept: Kept) -> Kept:
        """`kept` without them."""
        if not self.shapes or kept.draws is None:
            return kept
        if kept.peaks is not None:
            names = sorted(kept.draws)
            parts = (jax.tree.leaves(as_real(kept.draws[name])) for name in names)
            widths = [sum(math.prod(part.shape[2:]) for part in each) for each in parts]
            kept = kept._replace(peaks=kept.peaks[np.repeat([name not in self.shapes for name in names], widths)])
        return kept._replace(draws=self._short(kept.draws))

    def completed(self, recorded: PyTree) -> PyTree:
        """The draws that the user asked for."""
        if self.track is self.own:
            return recorded
        draws = self._short(recorded)
        for name, form in self.shapes.items():
            array = DerivedArray(self._function(self._names.index(name)), recorded[_POSITION], form)
            draws[name] = array if array.nbytes > _MADE_AT_ONCE else np.asarray(array)
        return dict(sorted(draws.items()))

    def _short(self, draw: dict[str, PyTree]) -> dict[str, PyTree]:
        return {name: value for name, value in draw.items() if name != _POSITION and name not in self.shapes}

    def _function(self, output: int) -> Callable[[Position], Array]:
        return lambda position: jaxprs.as_function(self._program)(*self._arrays, *jax.tree.leaves(position))[output]


class DerivedArray(LazyArray):
    """`function(position)` for every draw, read-only. Integers and slices compute only their part."""

    def __init__(self, function: Callable[[Position], Array], positions: Position, form: jax.ShapeDtypeStruct) -> None:
        super().__init__((*jax.tree.leaves(positions)[0].shape[:2], *form.shape), form.dtype)
        self._function, self._positions = function, positions
        self._numerics, self._device = numerics.current().settled(), platform.default_device()

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if not all(map(is_basic, index)):
            return self[...][index]
        shape = np.broadcast_to(False, self.shape)[index].shape  # with NumPy's own errors
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        gap = index.index(...) if ... in index else len(index)
        before, after = index[:gap], index[gap + 1 :]
        chain, draw, *within = before + (slice(None),) * (self.ndim - len(before) - len(after)) + after
        rows = np.ix_(np.atleast_1d(np.arange(self.shape[0])[chain]), np.atleast_1d(np.arange(self.shape[1])[draw]))
        places = np.arange(math.prod(self.shape[2:])).reshape(self.shape[2:])[tuple(within)].ravel()
        positions = jax.tree.map(lambda leaf: leaf[rows], self._positions)
        return self._computed(positions, places, (rows[0].size, rows[1].size)).reshape(shape)[()]

    def _computed(self, positions: Position, places: np.ndarray, count: tuple[int, int]) -> np.ndarray:
        # The places are an argument, so that one program serves every column.
        chosen = np.broadcast_to(places, (*count, places.size)) if places.size < math.prod(self.shape[2:]) else None

        def entries(key: Array, draw: tuple[Position, Array | None]) -> Array:
            values = self._function(draw[0]).ravel()
            return values if draw[1] is None else values[draw[1]]

        with self._numerics.in_force(), jax.default_device(self._device):
            return map_draws("The quantity", entries, (positions, chosen), count, 0)

    def __reduce__(self) -> tuple[object, ...]:
        return np.asarray, (self[...],)  # the function is a closure

    def __repr__(self) -> str:
        return f"DerivedArray(shape={self.shape}, dtype={self.dtype})"
