"""`black_box`: a Python function of NumPy values, as a log-density that JAX can trace."""

import contextlib
import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core import validation
from jaxmc.core.density import UserDensity, UserFunction
from jaxmc.core.errors import JaxmcError
from jaxmc.core.evaluation import Evaluator, Task
from jaxmc.core.ordered import flatten_in_order
from jaxmc.core.recipe import Recipe
from jaxmc.core.trees import Numbers, Position, PyTree, is_float, same_structure
from jaxmc.core.xla import callbacks
from jaxmc.core.xla.jaxprs import Program

Shape = tuple[int, ...]


class BlackBox:
    """It has its function's signature, so each method passes `data` and the like just as it would to that."""

    def __init__(
        self, function: UserDensity, gradient: UserFunction | bool | None, vectorized: bool, workers: Any
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.task, self.workers = Task(function, gradient, vectorized), workers
        self.evaluations = 0

    def __call__(self, position: Position, *more: Any, **keywords: Any) -> Numbers:
        leaves, structure = jax.tree.flatten(position)
        call = _Call(self, structure, tuple(map(jnp.ndim, leaves)), (more, keywords))
        if not validation.is_traced((leaves, call.traced)):
            return call(leaves, [])[0][()]
        real = jnp.result_type(float)

        def back(leaves: list[Numbers], traced: list[Array], *, slopes: bool) -> list[Array]:
            shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), real) for leaf in (0, *leaves * slopes)]
            return jax.pure_callback(call.giving(real, slopes), shapes, leaves, traced, vmap_method="expand_dims")

        value = jax.custom_jvp(lambda leaves, traced: back(leaves, traced, slopes=False)[0])

        @value.defjvp
        def _(
            primals: tuple[list[Array], list[Array]], tangents: tuple[list[Array], list[Array]]
        ) -> tuple[Array, Array]:
            if self.task.gradient is None:
                raise JaxmcError(
                    "This kernel or method needs a gradient, and the black box has none. Give black_box(function, "
                    "gradient=...), or use a kernel that needs none, such as jaxmc.learned_proposal()."
                )
            result, *slopes = back(*primals, slopes=True)
            terms = [jnp.sum(slope * step) for slope, step in zip(slopes, tangents[0], strict=True) if is_float(step)]
            return result, jnp.asarray(sum(terms), real)

        traced, call.traced = call.traced, []  # a program that is kept must not keep tracers alive
        return value(list(map(jnp.asarray, leaves)), traced)


class _Call(callbacks.TakesNumPy):
    """One place in a traced program where the box is called. Every `vmap` around it adds a first axis."""

    def __init__(self, box: BlackBox, structure: PyTreeDef, ranks: Shape, further: PyTree) -> None:
        self.box, self.structure, self.ranks = box, structure, ranks
        self.dtype, self.slopes = np.dtype(float), False
        self.evaluator = Evaluator(box.task, box.workers)
        leaves, rebuilt = flatten_in_order(further)
        places = [place for place, leaf in enumerate(leaves) if validation.is_traced(leaf)]
        self.traced = [leaves[place] for place in places]
        self.traced_ranks = tuple(leaf.ndim for leaf in self.traced)
        fixed = [None if place in places else leaf for place, leaf in enumerate(leaves)]
        plain = None if places else further

        def filled(arrays: Sequence[ArrayLike]) -> PyTree:
            given = dict(zip(places, arrays, strict=True))
            return plain or rebuilt(given.get(place, leaf) for place, leaf in enumerate(fixed))

        self.filled, self.fixed = filled, fixed

    def giving(self, dtype: DTypeLike, slopes: bool) -> "_Call":
        other = copy.copy(self)
        other.dtype, other.slopes = np.dtype(dtype), slopes
        return other

    def __call__(self, leaves: list[np.ndarray], traced: list[np.ndarray]) -> list[np.ndarray]:
        leaves, traced = list(map(callbacks.in_double, leaves)), list(map(callbacks.in_double, traced))
        batch, sets = _batch_shapes(tuple(each.shape for each in leaves + traced), self.ranks, self.traced_ranks)
        rows = [_rows(leaf, rank, batch) for leaf, rank in zip(leaves, self.ranks, strict=True)]
        if math.prod(sets) == 1:
            data = [_rows(leaf, rank, sets)[0] for leaf, rank in zip(traced, self.traced_ranks, strict=True)]
            results = self._at_rows(rows, data)
        else:
            results = self._by_set(rows, traced, batch, sets)
        if self.dtype != float:
            with np.errstate(over="ignore"):
                results = [result.astype(self.dtype) for result in results]
        return [result.reshape(batch + result.shape[1:]) for result in results]

    def _by_set(self, rows: list[np.ndarray], traced: list[np.ndarray], batch: Shape, sets: Shape) -> list[np.ndarray]:
        data = [_rows(leaf, rank, sets) for leaf, rank in zip(traced, self.traced_ranks, strict=True)]
        set_of_row = _rows(np.arange(math.prod(sets)).reshape(sets), 0, batch)
        results = self._blank(rows)
        for number in range(math.prod(sets)):
            own = set_of_row == number
            found = self._at_rows([leaf[own] for leaf in rows], [leaf[number] for leaf in data])
            for result, values in zip(results, found, strict=True):
                result[own] = values
        return results

    def _blank(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        return [np.full(len(rows[0]), -np.inf), *(np.zeros(leaf.shape) for leaf in rows * self.slopes)]

    def _at_rows(self, rows: list[np.ndarray], data: list[np.ndarray]) -> list[np.ndarray]:
        """A position that overflowed has no density, and chains that stand together need only one evaluation."""
        count = len(rows[0])
        flat = [leaf.reshape(count, -1) for leaf in rows]
        table = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)
        if table.size and np.isfinite(table).all() and len(set(table[:, 0].tolist())) == count:
            return self._evaluate(rows, data)
        results = self._blank(rows)
        wanted = np.flatnonzero(np.isfinite(table).all(axis=1))
        firsts: dict[bytes, int] = {}
        sources = [firsts.setdefault(table[row].tobytes(), row) for row in wanted.tolist()]
        if distinct := list(firsts.values()):
            found = self._evaluate([leaf[distinct] for leaf in rows], data)
            for result, values in zip(results, found, strict=True):
                result[wanted] = values[np.searchsorted(distinct, sources)]
        return results

    def _evaluate(self, leaves: list[np.ndarray], data: list[np.ndarray]) -> list[np.ndarray]:
        count, vectorized = len(leaves[0]), self.box.task.vectorized
        if not vectorized:
            parts: Any = zip(*leaves, strict=True)
        elif (shares := self.evaluator.shares(count)) == 1:
            parts = [leaves]
        else:
            parts = zip(*(np.array_split(leaf, shares) for leaf in leaves), strict=True)
        positions = list(map(self.structure.unflatten, parts))
        answers = self.evaluator.run(positions, self.filled(data), slopes=self.slopes)
        self.box.evaluations += count
        join = np.concatenate if vectorized else np.array
        shapes = [(count,), *(leaf.shape for leaf in leaves * self.slopes)]
        # Well-formed answers are checked together, and any others one by one.
        with contextlib.suppress(ValueError, TypeError):
            values, *gradients = zip(*answers, strict=True)
            slopes = zip(*map(self.structure.flatten_up_to, gradients[0]), strict=True) if gradients else ()
            columns = [join(column) for column in (values, *slopes)]
            if [each.shape for each in columns] == shapes and all(each.dtype == float for each in columns):
                return columns
        checked = [
            _checked(answer, at, jax.tree.leaves(at)[0].shape[:vectorized])
            for answer, at in zip(answers, positions, strict=True)
        ]
        return [join(column, dtype=float) for column in zip(*checked, strict=True)]


def _checked(answer: tuple[PyTree, ...], position: Position, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The value, and the leaves of any gradient."""
    value, *gradient = answer
    array = np.asarray(value if not isinstance(value, tuple) else None)
    if array.dtype.kind not in "iuf" or array.size != math.prod(shape):
        wanted = f"one real number for each of the {shape[0]} positions" if shape else "one real number"
        raise JaxmcError(
            f"The function of a black box must return {wanted}, got {value!r:.200}. Add up its terms, return -np.inf "
            "where the density is zero, and record anything else with `track`."
        )
    slopes = [np.asarray(gradient[0], float)] if gradient and hasattr(position, "shape") else jax.tree.leaves(gradient)
    if gradient and not (
        (hasattr(position, "shape") or same_structure(gradient[0], position))
        and list(map(np.shape, slopes)) == list(map(np.shape, jax.tree.leaves(position)))
    ):
        raise JaxmcError(
            f"The gradient of a black box must have the position's structure and shapes, "
            f"{jax.tree.map(np.shape, position)}, got {gradient[0]!r:.200}."
        )
    return [array.reshape(shape), *slopes]


@functools.lru_cache(64)
def _batch_shapes(shapes: tuple[Shape, ...], ranks: Shape, data_ranks: Shape) -> tuple[Shape, Shape]:
    """The first axes of all the arrays, and of those of the data, which come last."""
    leading = [shape[: len(shape) - rank] for shape, rank in zip(shapes, ranks + data_ranks, strict=True)]
    return np.broadcast_shapes(*leading), np.broadcast_shapes(*leading[len(ranks) :])


def _rows(array: np.ndarray, rank: int, batch: tuple[int, ...]) -> np.ndarray:
    own = array.shape[array.ndim - rank :]
    return (array if array.shape == batch + own else np.broadcast_to(array, batch + own)).reshape(
        math.prod(batch), *own
    )


class Meter(callbacks.NeedsNoTurn):
    """Lets a compiled loop read how many evaluations these boxes have made since it last did."""

    def __init__(self, boxes: Sequence[BlackBox]) -> None:
        self._boxes = boxes
        self._seen = 0

    def read(self, after: Array) -> Array:
        """One chain's even share of them, once `after` has been computed."""
        return jax.pure_callback(self, jax.ShapeDtypeStruct((), np.int32), after, vmap_method="expand_dims")

    def __call__(self, after: np.ndarray) -> np.ndarray:
        chains = np.shape(after)[:-1]
        before, self._seen = self._seen, sum(box.evaluations for box in self._boxes)
        return even_shares(self._seen - before, math.prod(chains)).reshape(chains)


@functools.lru_cache(256)
def even_shares(total: int, count: int) -> np.ndarray:
    return ((total + count - 1 - np.arange(count)) // count).astype(np.int32)


def black_boxes(program: Program | None) -> list[BlackBox]:
    """Those that a traced program calls."""
    calls = () if program is None else callbacks.functions_called(program)
    return list({id(call.box): call.box for call in calls if isinstance(call, _Call)}.values())


def recipe_of(*programs: Program | None) -> Recipe:
    """Of the black boxes and the other Python functions that traced programs call."""
    named: dict[str, object] = {}
    for call in (each for program in programs if program is not None for each in callbacks.functions_called(program)):
        parts: dict[str, object] = {"": call}
        if isinstance(call, _Call):
            parts = {"": call.box.task.function, "'s gradient": call.box.task.gradient, "'s data": call.fixed}
        if not any(parts[""] is each for each in named.values()):
            number = f" {len(named) + 1}" if named else ""
            named |= {f"the black box{number}{part}": value for part, value in parts.items()}
    return Recipe(named)


def lacks_gradient(program: Program | None) -> bool:
    return any(box.task.gradient is None for box in black_boxes(program))


@validation.strict_keywords
def black_box(
    function: UserDensity,
    *,
    gradient: UserFunction | bool | None = None,
    vectorized: bool = False,
    workers: Any = None,
) -> UserDensity:
    """A log-density from any Python function of NumPy values: one that calls SciPy, C, Fortran or another program.

    With no gradient, `sample` uses `learned_proposal()`. `run.stats["evaluations"]` counts the function's evaluations.
    An exception in the function reaches you as it is, with a note of the position, and a stored run is saved first.
    The result is also a JAX function, so it can be one term of a density, or the objective of `anneal`.

    Args:
        function: `function(position)` or `function(position, data)` returns one number, or -inf where the density is
            zero. The position has the structure of the start, in float64. Calls come one at a time, on the thread
            that called the method.
        gradient: a function of the same arguments that returns the gradient, in the position's structure; or True if
            `function` returns (value, gradient).
        vectorized: whether the functions take many positions at once, on a first axis of every leaf, and return a
            result for each.
        workers: the number of processes that share the evaluations; or a pool of your own, such as an MPI pool, with
            a `map` method. It repays a function that takes a millisecond or more, and that cloudpickle can send.

    Returns:
        A function with the arguments of `function`, for `sample`, `smc`, `anneal` or any other method.

    Example:
        >>> import jaxmc, scipy.special
        >>> def logdensity(x):  # Beta(2, 6)
        ...     return scipy.special.xlogy(1, x) + scipy.special.xlog1py(5, -x)
        >>> run = jaxmc.sample(jaxmc.black_box(logdensity), 0.5, support=jaxmc.interval(0, 1))
        >>> print(f"{run.draws.mean():.2f}")
        0.25
    """
    validation.function("function", function, "function(position) or function(position, data)")
    if not isinstance(gradient, bool | None):
        validation.function("gradient", gradient, "gradient(position), or True if the function returns it too")
    if not hasattr(workers, "map"):
        workers = validation.whole_number("workers", workers)
    return BlackBox(function, gradient or None, validation.flag("vectorized", vectorized), workers)
