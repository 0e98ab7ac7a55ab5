"""One particle's function, compiled once and run on any number of particles, in tiles, on every core."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.density import as_scalar, with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import RUN_ONCE_OPTIONS, compile_in_background
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.driver.engine.chunk import step_key
from jaxmc.driver.engine.inspection import Inspection
from jaxmc.driver.engine.target import Model, tracing
from jaxmc.driver.engine.tiles import Cores, Tiling, width_in_cache

WORD, SEED = np.uint32(0), np.zeros(2, np.uint32)
_QUICK_WORK = 2**22  # elements; less than this runs faster than an optimising compiler


class Tiled:
    """`function(shared, own, axis)`, where each leaf of `own` and of the result has its particles on `axis`."""

    def __init__(
        self, function: Callable[[Any, Any, int], Any], shared: Any, own: Any, tiling: Tiling, *, quick: bool = False
    ) -> None:
        self.tiling = tiling
        self._program = compile_in_background(
            lambda shared, own: function(shared, own, tiling.axis),
            shared,
            tiling.tile(abstract(own)),
            options=RUN_ONCE_OPTIONS if quick else tiling.compiler_options,
        )

    def __call__(self, cores: Cores, shared: Any, own: Any, keep: Callable[[Any], Any] = lambda result: result) -> Any:
        """What `keep` takes of the results, in NumPy. It and `own` have their particles first."""
        program, tiles = self._program.result(), self.tiling.split(own)

        def run(tile: int) -> Any:
            return jax.tree.map(np.asarray, keep(program(shared, tiles[tile])))

        return self.tiling.join(cores.map(run, len(tiles)), len(jax.tree.leaves(own)[0]))


def particle_tiling(count: int, largest_array: int, widest: int, *, chains_last: bool = True) -> Tiling:
    """As for chains, but wider where the cache allows: a particle takes few steps, so each call must do more."""
    tiling = Tiling.choose(count, largest_array, chains_last)
    least = 1 if tiling.in_turn else tiling.width  # particles always run side by side
    return Tiling(max(least, min(width_in_cache(largest_array), widest, count)), tiling.axis)


def hold_data(simulate: Callable[[Array, Any], Any], data: Any) -> Model:
    """`data` as compiled code takes it. `simulate(key, data)` calls every function that may need one of its ints.

    The model's "density" is a function of a seed, which adds up whatever `simulate` gives, for an `Inspection`.
    """

    def probe(seed: Array, data: Any = None) -> Any:
        leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(simulate(step_key(seed, WORD, WORD), data))]
        return sum(jnp.where(jnp.isinf(leaf), 0, leaf).sum() for leaf in leaves)

    return Model.of(probe, data, SEED)


def seeds() -> np.ndarray:
    """Positions for the model that `hold_data` makes."""
    return np.arange(32, dtype=np.uint32).reshape(-1, 2)


class Simulation:
    """`simulate(key, data)` for `count` independent keys. It compiles in the background until `run` is called."""

    def __init__(self, simulate: Callable[[Array, Any], Any], data: Any, count: int) -> None:
        self.model, self.count = hold_data(simulate, data), count

        self.inspection = Inspection(self.model, SEED)

        def one(shared: Any, number: Array) -> Any:
            arrays, seed = shared
            return simulate(step_key(seed, number, WORD), self.model.assemble(arrays))

        function = ChainFunction(one, (self.model.arrays, SEED), WORD)
        self.shapes, largest = function.shapes, function.largest_array()
        tiling = particle_tiling(count, largest, 8192)
        self._tiled = Tiled(function, (self.model.arrays, SEED), WORD, tiling, quick=count * largest < _QUICK_WORK)

    def run(self, cores: Cores, seed: np.ndarray) -> Any:
        return self._tiled(cores, (self.model.arrays, seed), np.arange(self.count, dtype=np.uint32))


def call_for_arrays(name: str, function: Callable[..., Any], data: Any, *arguments: Any) -> Any:
    """A user's function that returns a pytree, given `data` if it takes that."""
    with tracing(name):
        result = jax.tree.map(jnp.asarray, with_data(function, data, len(arguments))(*arguments))
    if not jax.tree.leaves(result):
        raise JaxmcError(
            f"{name} must return a number or a pytree of arrays, got {result!r}. Check its return statement."
        )
    return result


def call_for_number(name: str, function: Callable[..., Any], data: Any, *arguments: Any) -> Array:
    """A user's function that returns one number, given `data` if it takes that."""
    with tracing(name):
        return as_scalar(name, with_data(function, data, len(arguments))(*arguments))
