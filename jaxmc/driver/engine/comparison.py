"""Before a model that indexes, loops or branches runs with its chains last, compare one chain with itself alone."""

from concurrent.futures import Future

import jax
import numpy as np

from jaxmc.core.numerics import FaultyBatching
from jaxmc.core.trees import PyTree, taken
from jaxmc.core.xla import chains_last, jaxprs
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import Executable, compile_in_background
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.core.xla.sketch import is_quick, sketch
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.tiles import Tiling


def is_in_doubt(model: jaxprs.Program | None, tiling: Tiling) -> bool:
    return tiling.axis == -1 and model is not None and chains_last.reindexes(model)


class Comparison:
    """For a `function` that holds the traced `model`. It begins compiling one chain's, if a sketch may not do."""

    def __init__(self, function: ChainFunction, model: jaxprs.Program | None, tiling: Tiling) -> None:
        self._function = function if is_in_doubt(model, tiling) else None
        self._alone = self._compile(function) if self._function and not is_quick(function.program) else None

    def check(self, program: Program, shared: PyTree, own: PyTree) -> None:
        """On the last of `own`'s chains. After a failure, the whole call begins again under `jax.vmap`."""
        if self._function is None:
            return
        sketched = sketch(self._function.program, jax.tree.leaves((shared, taken(own, -1))))
        among_others = jax.tree.leaves(taken(program.run(shared, own), -1))
        if sketched is not None and all(map(_agree, map(np.asarray, among_others), sketched)):
            return
        self._alone = self._alone or self._compile(self._function)
        alone = jax.tree.leaves(self._alone.result()(shared, taken(own, -1)))
        if not all(map(_agree, map(np.asarray, among_others), map(np.asarray, alone))):
            raise FaultyBatching("Batching changes what the model computes. Set JAXMC_SHORTCUTS=0, and report this.")

    @staticmethod
    def _compile(function: ChainFunction) -> Future[Executable]:
        return compile_in_background(function.of_one, *function.arguments, options=RUN_ONCE)


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """But for the rounding of sums taken in another order."""
    if other.dtype.kind != "f":
        return bool(np.array_equal(one, other))
    size = np.abs(other[np.isfinite(other)]).max(initial=1)
    return bool(np.allclose(one, other, rtol=0, atol=size * np.finfo(other.dtype).eps ** 0.4, equal_nan=True))
