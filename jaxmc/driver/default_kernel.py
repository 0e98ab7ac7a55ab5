"""The kernel that `sample` takes when it is given none."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc.core.black_box import lacks_gradient
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.support import real
from jaxmc.core.trees import Position, leaves_by_name
from jaxmc.driver.engine import integer_starts
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starts import PerChain
from jaxmc.driver.engine.target import host_position
from jaxmc.kernels.hamiltonian.microcanonical import microcanonical
from jaxmc.kernels.learned_proposal import learned_proposal


def with_default_kernel(set_up: Callable[[Kernel], Setup], init: Position | PerChain) -> tuple[Kernel, Setup]:
    """Both defaults move real numbers, so a start that is plainly discrete is an error."""
    given = init.positions if isinstance(init, PerChain) else host_position(init)
    leaves = leaves_by_name(given)
    if flags := [name for name, leaf in leaves.items() if leaf.dtype == np.bool_]:
        raise JaxmcError(
            f"The default kernel needs real numbers, but leaf {flags[0]!r} is boolean. "
            f"{integer_starts.advice(given, integer_starts.integer_leaves(given))}"
        )
    setup = set_up(kernel := microcanonical())
    if (program := setup.inspection.program) is None:
        return kernel, setup
    for place, (name, support) in enumerate(zip(leaves, jax.tree.leaves(setup.support), strict=True), -len(leaves)):
        among_floats = name in setup.cast and len(setup.cast) < len(leaves)
        if among_floats and support == real and not integer_starts.is_smooth_in(program, place):
            raise JaxmcError(
                f"Leaf {name!r} starts at an integer, and the density does not vary smoothly with it, but the default "
                f"kernel moves real numbers. {integer_starts.advice(given, setup.cast)}"
            )
    return (kernel := learned_proposal(), set_up(kernel)) if lacks_gradient(program) else (kernel, setup)


def cast_notes(setup: Setup, *, troubled: bool) -> list[str]:
    """That integers were sampled as real numbers, where floats beside them or the run's problems suggest otherwise."""
    if not setup.cast or not (troubled or len(setup.cast) < len(jax.tree.leaves(setup.positions))):
        return []
    return [
        f"The integer start of {', '.join(map(repr, setup.cast))} was sampled as real numbers. "
        f"{integer_starts.advice(setup.position(0), setup.cast)}"
    ]
