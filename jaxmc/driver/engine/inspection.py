"""Look at how a model uses its data, for mistakes that no draws would show."""

import contextlib
import copy
from collections.abc import Callable

import jax

from jaxmc.core.errors import Problem
from jaxmc.core.trees import Position, taken
from jaxmc.core.xla.jaxprs import Program
from jaxmc.driver.engine.indices import Watcher, index_problems
from jaxmc.driver.engine.rounding import rounding_problems
from jaxmc.driver.engine.target import Model

_POSITIONS = 16


class Inspection:
    """Made before any long work, which it stops with a `JaxmcError` if the indices count from 1."""

    def __init__(self, model: Model, position: Position, found: list[Problem] | None = None) -> None:
        self.model = model
        self.program: Program | None = None
        with contextlib.suppress(Exception):  # whoever traces the model next has better advice to give
            self.program = model.trace(position)
        self._watcher = None if self.program is None else Watcher(self.program, model.arrays, position)
        if found is None and self._watcher and not self._watcher.sees_no_stray():
            found = index_problems(model, self._watcher, position)
        self.found = found or []

    def of(self, part: Model, position: Position) -> "Inspection":
        """For a function within this model, whose indices have therefore been checked."""
        return Inspection(part, position, self.found)

    def on_other_data(self, model: Model, position: Position) -> "Inspection":
        """For this model with other arrays of the same shapes, which need not be traced again."""
        other = copy.copy(self)
        other.model = model
        other.found = index_problems(model, self._watcher, position) if self._watcher else []
        return other

    def problems(self, draws: Callable[[], Position]) -> list[Problem]:
        """`draws()` gives some typical positions, along the first axis. It is called only if they are needed."""

        def positions() -> list[Position]:
            count = len(jax.tree.leaves(batch := draws())[0])
            return [taken(batch, row) for row in range(0, count, -(-count // _POSITIONS))]

        return self.found + ([] if self.program is None else rounding_problems(self.model, self.program, positions))
