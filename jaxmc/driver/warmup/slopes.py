"""The gradient of the part of the position that a gradient kernel moves, for the host to climb and to probe."""

import functools

import jax

from jaxmc.adaptation.approach import Evaluate, approach
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, taken
from jaxmc.core.xla import options
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.starts import where_usable
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.kernels.gradient_blocks import GradientBlock


def climbed(blocks: list[GradientBlock], starter: Starter, kernel: Kernel, states: KernelState) -> KernelState:
    """First `states` nearer the typical set. Blocks climb in turn, each with the rest of the position held still."""
    if not blocks[0].path:
        return climbed_whole(starter, kernel, states)
    for block in {block.parts: block for block in blocks}.values():
        flat = _flat_density(block, starter, states.position, starter.options)
        vectors = approach(flat.slopes, run_once(jax.vmap(block.vector_of), states.position))
        states = where_usable(starter.at_positions(kernel, flat.positions(vectors)), states)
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
    chosen = options.for_tiles(starter.tiling.width) if many else starter.options
    return _flat_density(block, starter, positions, chosen).slopes


def _flat_density(block: GradientBlock, starter: Starter, positions: Position, chosen: options.Options) -> FlatDensity:
    program_of = functools.partial(Program.of, tiling=starter.tiling, options=chosen)
    return FlatDensity(starter.setup.model, block, positions, program_of)
