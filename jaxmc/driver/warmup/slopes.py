"""The gradient of the part of the position that a gradient kernel moves, for the host to climb and to probe."""

import functools

import jax
import numpy as np

from jaxmc.adaptation.approach import Evaluate, approach, traced_approach
from jaxmc.adaptation.mixtures.mass import BATCH
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, form_of, taken
from jaxmc.core.xla import options
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.pointwise import row_program
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.engine.starter import Starter
from jaxmc.driver.engine.starts import where_usable
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.gradient_blocks import GradientBlock

_SEARCHED_ROWS = 2**18


def climbed(
    blocks: list[GradientBlock], starter: Starter, kernel: Kernel, states: KernelState, sets: int = 1
) -> KernelState:
    """First `states` nearer the typical set. Blocks climb in turn, each with the rest of the position held still.

    The chains are those of this many data `sets` in turn.
    """
    if not blocks[0].path:
        vectors = states.inner[0].position
        if starter.should_search_on_the_device(vectors):
            return where_usable(starter.after_search(traced_approach, kernel, vectors), states)
        vectors = approach(functools.partial(starter.slopes, kernel), vectors, sets)
        return where_usable(starter.at_vectors(kernel, vectors), states)
    for block in {block.parts: block for block in blocks}.values():
        flat = _flat_density(block, starter, states.position, starter.options)
        vectors = approach(flat.slopes, run_once(jax.vmap(block.vector_of), states.position), sets)
        states = where_usable(starter.at_positions(kernel, flat.positions(vectors)), states)
    return states


def slopes_of(block: GradientBlock, chains: Chains, row: int, *, many: bool = False) -> Evaluate:
    """The block's log-density and gradient in one set, with the rest of the position as its first chain has it.

    A bare kernel's first state holds both, so for a lone set nothing more need be compiled. But that program is made to
    compile quickly and not to run quickly, so for `many` points another is compiled, at its first use.
    """
    starter = chains.starter
    positions = taken(chains.states(), np.s_[row, :1]).position if block.path else starter.setup.positions
    if isinstance(chains, SetChains):
        if "slopes" not in chains.cache:
            program_of = functools.partial(row_program, rows=BATCH, widest=BATCH, total=BATCH * chains.sets.count)
            chains.cache["slopes"] = FlatDensity(starter.setup.model, block, positions, program_of)
        return chains.cache["slopes"].on_other_data(chains.model(row), positions).slopes
    many &= starter.options is options.RUN_ONCE and starter.largest_array > options.TINY
    if not block.path and not many:
        return functools.partial(starter.slopes, starter.kernel)
    chosen = options.for_tiles(starter.tiling.width) if many else starter.options
    return _flat_density(block, starter, positions, chosen).slopes


def moved_slopes_of(block: GradientBlock, kernel: Kernel, chains: Chains, row: int, *, many: bool = False) -> Evaluate:
    """As `slopes_of`, in the coordinates that this bare `kernel` moves in."""
    assert isinstance(kernel, Unconstrained)
    if type(kernel) is Unconstrained and not many:
        return slopes_of(block, chains, row)
    setup = chains.starter.setup
    if (key := ("moved slopes", form_of(kernel.replace(kernels=())))) not in chains.cache:
        program_of = functools.partial(row_program, rows=BATCH, widest=BATCH, total=_SEARCHED_ROWS)
        chains.cache[key] = FlatDensity(setup.model, GradientBlock(kernel), setup.positions, program_of)
    model = chains.model(row) if isinstance(chains, SetChains) else setup.model
    return chains.cache[key].on_other_data(model, setup.positions, kernel).slopes


def slopes_of_each(block: GradientBlock, chains: Chains, *, many: bool = False) -> Evaluate:
    """As `slopes_of`, at (point, set, scalar) points. A call takes as many of a set as it has chains."""
    if not isinstance(chains, SetChains):
        evaluate = slopes_of(block, chains, 0, many=many)
        return lambda points: taken(evaluate(points[:, 0]), np.s_[:, None])
    starter, width = chains.starter.on(chains), chains.chains
    evaluate = functools.partial(starter.slopes, starter.kernel)
    if block.path:
        first_chains = taken(chains.states(), (np.arange(chains.count) // width, 0))
        evaluate = _flat_density(block, starter, first_chains.position, starter.options).slopes

    def in_calls(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        calls = np.resize(points, (-(-len(points) // width), width, *points.shape[1:])).swapaxes(1, 2)
        results = [chains.by_set(evaluate(call.reshape(chains.count, -1))) for call in calls]
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1).swapaxes(0, 1)[: len(points)], *results)

    return in_calls


def _flat_density(block: GradientBlock, starter: Starter, positions: Position, chosen: options.Options) -> FlatDensity:
    return FlatDensity(starter.setup.model, block, positions, lambda function: starter.program_of(function, chosen))
