"""Independent draws of one function, such as the first particles, on the engine's tiles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.density import UserDensity, UserFunction, as_scalar, with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import PyTree
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.driver.engine.comparison import Comparison
from jaxmc.driver.engine.inspection import Inspection
from jaxmc.driver.engine.pointwise import row_program
from jaxmc.driver.engine.steps import SEED, WORD, step_key
from jaxmc.driver.engine.target import Model, tracing

_WIDEST = 8192


def simulation_model(simulate: Callable[[Array, PyTree], PyTree], data: PyTree) -> Model:
    """A `Model` for a method that has a simulator and no density, so that `data` is split and inspected as usual.

    Its position is a seed, and its "density" the sum of all that `simulate(key, data)` returns. `simulate` must call
    each of the user's functions, since any of them may need the value of an int in `data`.
    """

    def probe(seed: Array, data: PyTree = None) -> PyTree:
        leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(simulate(step_key(seed, WORD, WORD), data))]
        return sum(jnp.where(jnp.isinf(leaf), 0, leaf).sum() for leaf in leaves)

    return Model.of(probe, data, SEED)


def seeds() -> np.ndarray:
    """Positions for the model that `simulation_model` makes."""
    return np.arange(32, dtype=np.uint32).reshape(-1, 2)


class Simulation:
    """`simulate(key, data)` for `count` independent keys. It compiles in the background until `run` is called."""

    def __init__(self, simulate: Callable[[Array, PyTree], PyTree], data: PyTree, count: int) -> None:
        self.model, self.count = simulation_model(simulate, data), count
        self.inspection = Inspection(self.model, SEED)

        def one(shared: PyTree, number: Array) -> PyTree:
            arrays, seed = shared
            return simulate(step_key(seed, number, WORD), self.model.assemble(arrays))

        self.function = ChainFunction(one, (self.model.arrays, SEED), WORD)
        self._program = row_program(self.function, count, _WIDEST, count)
        self._comparison = Comparison(self.function, self.inspection.program, self._program.tiling)

    def run(self, seed: np.ndarray) -> PyTree:
        self._comparison.check(self._program, (self.model.arrays, seed), np.arange(2, dtype=np.uint32))
        return self._program.run((self.model.arrays, seed), np.arange(self.count, dtype=np.uint32))


def call_for_arrays(name: str, function: UserFunction, data: PyTree, *arguments: PyTree) -> PyTree:
    """A user's function that returns a pytree, given `data` if it takes that."""
    with tracing(name):
        result = jax.tree.map(jnp.asarray, with_data(function, data, len(arguments))(*arguments))
    if not jax.tree.leaves(result):
        raise JaxmcError(
            f"{name} must return a number or a pytree of arrays, got {result!r}. Check its return statement."
        )
    return result


def call_for_number(name: str, function: UserDensity, data: PyTree, *arguments: PyTree) -> Array:
    """A user's function that returns one number, given `data` if it takes that."""
    with tracing(name):
        return as_scalar(name, with_data(function, data, len(arguments))(*arguments))
