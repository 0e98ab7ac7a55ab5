"""The gradient of the part of the position that a gradient kernel moves, for the host to climb and to probe."""

import functools

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.approach import Evaluate, approach
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, PyTree, taken
from jaxmc.core.xla import options
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.starts import where_usable
from jaxmc.kernels.gradient_blocks import GradientBlock


def climbed(blocks: list[GradientBlock], starter: Starter, kernel: Kernel, states: KernelState) -> KernelState:
    """First `states` nearer the typical set. Blocks climb in turn, each with the rest of the position held still."""
    if not blocks[0].path:
        return climbed_whole(starter, kernel, states)
    for block in {block.parts: block for block in blocks}.values():
        slopes = _BlockSlopes(block, starter, states.position, starter.options)
        vectors = approach(slopes, run_once(jax.vmap(block.vector_of), states.position))
        states = where_usable(starter.at_positions(kernel, slopes.run(vectors)[2]), states)
    return states


def climbed_whole(starter: Starter, kernel: Kernel, states: KernelState, sets: int = 1) -> KernelState:
    """`climbed`, for one gradient kernel that moves the whole position."""
    vectors = approach(functools.partial(starter.slopes, kernel), states.inner[0].position, sets)
    return where_usable(starter.at_vectors(kernel, vectors), states)


def slopes_of(block: GradientBlock, starter: Starter, states: KernelState, *, many: bool = False) -> Evaluate:
    """The block's log-density and gradient at any points, with the rest of the position as the first chain has it.

    A bare kernel's first state holds both, so nothing more need be compiled. But that program is made to compile
    quickly and not to run quickly, so for `many` points another is compiled, at its first use.
    """
    many &= starter.options is options.RUN_ONCE and starter.largest_array > options.TINY
    if not block.path and not many:
        return functools.partial(starter.slopes, starter.kernel)
    positions = taken(states.position, [0]) if block.path else starter.setup.positions
    return _BlockSlopes(block, starter, positions, options.for_tiles(starter.tiling.width) if many else starter.options)


class _BlockSlopes:
    """The rows of points take the rest of the position from the rows of `positions`, in turn."""

    def __init__(self, block: GradientBlock, starter: Starter, positions: Position, chosen: options.Options) -> None:
        self.block, self.starter, self.positions, self.options = block, starter, positions, chosen

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients, _ = self.run(points)
        return values.astype(float), gradients.astype(float)

    def run(self, points: np.ndarray) -> PyTree:
        """With the whole positions too."""
        program, dtype = self._program
        positions = jax.tree.map(lambda leaf: leaf[np.arange(len(points)) % len(leaf)], self.positions)
        seconds = 2e-8 * len(points) * self.starter.largest_array
        return program.run(self.starter.setup.model.arrays, (positions, points.astype(dtype)), seconds=seconds)

    @functools.cached_property
    def _program(self) -> tuple[Program, np.dtype]:
        block, starter, model = self.block, self.starter, self.starter.setup.model

        def slope(arrays: PyTree, own: PyTree) -> tuple[Array, Array, Position]:
            position, vector = own
            return *value_and_gradient(block.density(model.density(arrays), position), vector), block.moved_to(*own)

        example = jax.eval_shape(block.vector_of, starter.setup.position(0))
        function = ChainFunction(slope, model.arrays, (starter.setup.position(0), example))
        return Program.of(function, starter.tiling, self.options), example.dtype
