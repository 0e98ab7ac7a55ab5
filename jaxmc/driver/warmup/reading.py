"""The traced density of the part of the position that a gradient kernel moves, for warm-up to read its structure."""

import contextlib
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.reading import Reading
from jaxmc.core.trees import Position, PyTree
from jaxmc.core.xla import callbacks, work
from jaxmc.core.xla.straight_line import StraightLine
from jaxmc.driver.engine.target import Model
from jaxmc.kernels.gradient_blocks import GradientBlock


class Reader:
    """For one model, on any data of its shapes. A black box has no program to read."""

    def __init__(self, block: GradientBlock, model: Model, position: Position) -> None:
        transform = block.kernel.transform

        def density(arrays: PyTree, held: Position, vector: Array) -> Array:
            return model.density(arrays)(block.moved_to(held, vector)) + transform.constrain(vector)[1]

        vector = jax.ShapeDtypeStruct((transform.size,), jnp.result_type(*transform.dtypes))
        program = jax.make_jaxpr(density)(model.arrays, position, vector)
        elements = work.model_work(program)
        self.work = elements if elements < math.inf else limits.UNKNOWN_WORK
        self._size = transform.size
        self._program: StraightLine | None = None
        # The analysis leans on JAX's internals. Where it fails, the density's gradients still show its structure.
        with contextlib.suppress(Exception):
            if not program.effects and not callbacks.calls_back(program):
                self._program = StraightLine(program)

    def reading(self, model: Model, position: Position) -> Reading | None:
        """With the rest of the position held there."""
        with contextlib.suppress(Exception):
            if self._program:
                return Reading(self._program, jax.tree.leaves((model.arrays, position)), self._size)
        return None
