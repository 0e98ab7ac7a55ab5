"""Bring distant starts nearer, along the gradient of each part of the position that a gradient kernel moves."""

import functools

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.approach import approach
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, PyTree
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.starts import where_usable
from jaxmc.kernels.gradient_blocks import GradientBlock


def climbed(blocks: list[GradientBlock], starter: Starter, kernel: Kernel, states: KernelState) -> KernelState:
    """Better first `states`. Blocks climb one after another, each with the rest of the position held still."""
    if not blocks[0].path:  # a bare kernel's first state holds the gradient, so nothing more need be compiled
        vectors = approach(functools.partial(starter.slopes, kernel), states.inner[0].position)
        return where_usable(starter.at_vectors(kernel, vectors), states)
    for block in {block.parts: block for block in blocks}.values():
        states = where_usable(starter.at_positions(kernel, _climb(block, starter, states.position)), states)
    return states


def _climb(block: GradientBlock, starter: Starter, positions: Position) -> Position:
    model = starter.setup.model

    def slope(arrays: PyTree, own: PyTree) -> tuple[Array, Array, Position]:
        position, vector = own
        return *value_and_gradient(block.density(model.density(arrays), position), vector), block.moved_to(*own)

    vectors = run_once(jax.vmap(block.vector_of), positions)
    function = ChainFunction(slope, model.arrays, (starter.setup.position(0), vectors[0]))
    function.plain = starter.function.plain
    program = Program.of(function, starter.tiling, starter.options)

    def evaluate(points: np.ndarray) -> PyTree:
        return program.run(model.arrays, (positions, points.astype(vectors.dtype)), seconds=0)

    return evaluate(approach(lambda points: evaluate(points)[:2], vectors))[2]
