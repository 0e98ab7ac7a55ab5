"""A model's log-density on the unconstrained scale, at rows of vectors, for the searches and estimators in NumPy."""

import contextlib
import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation.mixtures.mass import BATCH
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Kernel
from jaxmc.core.support import real
from jaxmc.core.transform import Transform
from jaxmc.core.trees import Position, PyTree, as_rows, is_float, taken
from jaxmc.core.xla import options
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.pointwise import row_program
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.target import Model, host_arrays, tracing
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.gradient_blocks import GradientBlock

MOST_SEARCHED = 128  # scalars; beyond it a few thousand points no longer give a covariance matrix
_SECONDS_AN_ELEMENT = 2e-8

Score = Callable[[Position, PyTree], Array]
"""(position, data) → a number that is wanted beside the log-density."""
Compile = Callable[[ChainFunction], Program]


class FlatDensity:
    """The density of the vector that a `block` moves, Jacobian included. Each program is compiled at its first use.

    If the block is only a part of the position, the rows of vectors take the rest from those of `positions`, in turn.
    """

    def __init__(
        self,
        model: Model,
        block: GradientBlock,
        positions: Position,
        program_of: Compile,
        score: Score | None = None,
        placement: Placement | None = None,
    ) -> None:
        self.position = taken(positions, 0)
        self.size = block.kernel.transform.size
        self._model = model
        self._block = block
        self._held = positions if block.parts else None
        self._program_of = program_of
        self._score = score
        self._placed = placement.as_default if placement else contextlib.nullcontext
        self._dtype = np.result_type(*block.kernel.transform.dtypes)
        # Learned coordinates are an argument, so that a program serves any values of them.
        self._shared = host_arrays(block.kernel.replace(kernels=(), names=())), model.arrays
        self._programs: dict[str, tuple[Program, int]] = {}

    @staticmethod
    def suits(kernel: Kernel, position: Position, support: PyTree, most: float = MOST_SEARCHED) -> bool:
        """Whether a search may go wherever the density is finite.

        Any other kernel may keep to a set, such as whole numbers or a surface, that the density does not show.
        """
        if kernel.traits().space != "real" or kernel.padded or not all(map(is_float, jax.tree.leaves(position))):
            return False
        transform = Transform.of(position, support)
        return not transform.has_radii and 0 < transform.size <= most

    @classmethod
    def for_search(
        cls,
        model: Model,
        position: Position,
        support: PyTree,
        evaluations: int,
        score: Score | None = None,
        placement: Placement | None = None,
    ) -> "FlatDensity":
        """Of the whole position, for about this many `evaluations` in batches."""
        program_of = functools.partial(row_program, rows=BATCH, widest=BATCH, total=evaluations)
        block = GradientBlock(plain_coordinates(position, support))
        return cls(model, block, taken(position, None), program_of, score, placement)

    def on_other_data(self, model: Model, positions: Position, kernel: Unconstrained | None = None) -> "FlatDensity":
        """For this model with other arrays of the same shapes, by the same programs; in a `kernel`'s coordinates."""
        other = copy.copy(self)
        other._shared = host_arrays(kernel.replace(kernels=(), names=())) if kernel else self._shared[0], model.arrays
        other._held = positions if self._block.parts else None
        return other

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return self.with_scores(vectors)[0]

    def with_scores(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and the score of each row. What is not finite is −inf."""
        results = self._run(self._value_and_score, vectors)
        values, scores = (np.where(np.isfinite(each), each, -np.inf).astype(float) for each in results)
        return values, scores

    def plus_score(self, vectors: np.ndarray) -> np.ndarray:
        """Their sum, which for a prior and a likelihood is the posterior."""
        return np.add(*self.with_scores(vectors))

    def slopes(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and its gradient at each row."""
        values, gradients, _ = self._run(self._slope, vectors)
        return values.astype(float), gradients.astype(float)

    def positions(self, vectors: np.ndarray) -> Position:
        """The whole positions that the rows stand for. They come from the program of `slopes`."""
        return self._run(self._slope, vectors)[2]

    def vectors(self, positions: Position) -> np.ndarray:
        """(position, scalar), in float64, for a density that was made `for_search`."""
        if all(each == real for each in self._block.kernel.transform.supports):
            return as_rows(positions)
        with self._placed():
            return self._unconstrain.run((), positions, seconds=0).astype(float)

    @functools.cached_property
    def _unconstrain(self) -> Program:
        function = ChainFunction(lambda _, position: self._block.vector_of(position), (), self.position)
        return Program.of(function, Tiling(8 * BATCH, -1), options.RUN_ONCE)

    def _value_and_score(self, block: GradientBlock, arrays: PyTree, held: Position, vector: Array) -> PyTree:
        value = block.density(self._model.density(arrays), held)(vector)
        score = self._score(block.kernel.constrain(vector)[0], self._model.assemble(arrays)) if self._score else 0
        return value, jnp.asarray(score, value.dtype)

    def _slope(self, block: GradientBlock, arrays: PyTree, held: Position, vector: Array) -> PyTree:
        value, gradient = value_and_gradient(block.density(self._model.density(arrays), held), vector)
        return value, gradient, block.moved_to(held, vector)

    def _run(self, method: Callable[..., PyTree], vectors: np.ndarray) -> PyTree:
        def one(shared: PyTree, row: PyTree) -> PyTree:
            kernel, arrays = shared
            return method(self._block._replace(kernel=kernel), arrays, *row)

        held = jax.tree.map(lambda leaf: leaf[np.arange(len(vectors)) % len(leaf)], self._held)
        with self._placed(), np.errstate(over="ignore"):
            rows = held, vectors.astype(self._dtype)
            if method.__name__ not in self._programs:
                with tracing("Evaluating the model"):
                    function = ChainFunction(one, self._shared, taken(rows, 0))
                self._programs[method.__name__] = self._program_of(function), function.largest_array()
            program, largest_array = self._programs[method.__name__]
            return program.run(self._shared, rows, seconds=_SECONDS_AN_ELEMENT * len(vectors) * largest_array)


def plain_coordinates(position: Position, support: PyTree) -> Unconstrained:
    """The map to an unconstrained vector, with no kernel inside and nothing learned."""
    return Unconstrained(kernels=(), names=(), transform=Transform.of(position, support))
