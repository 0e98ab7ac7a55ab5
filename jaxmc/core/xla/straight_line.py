"""A traced program as one list of simple steps, so that an analysis needs no rule for calls, branches or solvers."""

import functools
import graphlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.trees import Numbers
from jaxmc.core.xla import in_numpy, jaxprs
from jaxmc.core.xla.jaxprs import Equation, Program

Value = TypeVar("Value")
_LARGEST_UNROLLED = 12  # rows of a matrix that is factored or inverted entry by entry


class Name(NamedTuple):
    """Of an array in the program."""

    number: int
    varies: bool
    """Whether it depends on the last input."""


class Step(NamedTuple):
    equation: Equation
    inputs: list[Name]
    outputs: list[Name]


class StraightLine:
    """Of a program with one result, as a function of its last input. The others are its data."""

    def __init__(self, program: Program) -> None:
        self._numbers = itertools.count()
        self._constants: dict[Name, np.ndarray] = {}
        self._steps: list[Step] = []
        self._data = [self._name(False) for _ in program.in_avals[:-1]]
        self._input = self._name(True)
        (self._output,) = self._inline(program, [*self._data, self._input])
        self.steps = list(self._needed())[::-1]

    def constants(self, data: Sequence[Numbers]) -> dict[Name, np.ndarray]:
        """Every array that depends on these data alone."""
        known = self._constants | dict(zip(self._data, map(_on_host, data), strict=True))
        for equation, inputs, outputs in self.steps:
            if not any(name.varies for name in inputs):
                known.update(zip(outputs, in_numpy.evaluate(equation, [known[name] for name in inputs]), strict=True))
        return known

    def run(
        self,
        constants: dict[Name, np.ndarray],
        start: Value,
        apply: Callable[[Equation, list[Value | np.ndarray]], Sequence[Value | np.ndarray]],
    ) -> Value | np.ndarray:
        """The result, on values of any kind. `apply` does each step that has such an operand."""
        known: dict[Name, Value | np.ndarray] = {**constants, self._input: start}
        last_uses = {name: step for step in self.steps for name in step.inputs}
        for step in self.steps:
            if any(name.varies for name in step.inputs):
                operands = [known[name] for name in step.inputs]
                is_known = all(isinstance(each, np.ndarray) for each in operands)
                results = (in_numpy.evaluate if is_known else apply)(step.equation, operands)  # type: ignore[arg-type]
                known.update(zip(step.outputs, results, strict=True))
                for name in {name for name in step.inputs if last_uses[name] is step}:
                    del known[name]
        return known[self._output]

    def _name(self, varies: bool) -> Name:
        return Name(next(self._numbers), varies)

    def _constant(self, value: Numbers) -> Name:
        name = self._name(False)
        self._constants[name] = _on_host(value)
        return name

    def _inline(self, program: Program, inputs: Sequence[Name]) -> list[Name]:
        return jaxprs.interpret(program, inputs, self._add, self._constant)

    def _add(self, equation: Equation, inputs: list[Name]) -> list[Name]:
        name, varying = equation.primitive.name, [each.varies for each in inputs]
        if name in jaxprs.CALLS:
            return self._inline(equation.params[jaxprs.CALLS[name]], inputs)
        if name == "stop_gradient":
            return inputs
        if any(varying) and name in _SIMPLER and (simpler := _SIMPLER[name](equation, varying)):
            return self._inline(jax.make_jaxpr(simpler)(*(each.aval for each in equation.invars)), inputs)
        outputs = [self._name(any(varying)) for _ in equation.outvars]
        self._steps.append(Step(equation, inputs, outputs))
        return outputs

    def _needed(self) -> Iterator[Step]:
        wanted = {self._output}
        for step in reversed(self._steps):
            if wanted.intersection(step.outputs):
                wanted.update(step.inputs)
                yield step


def _on_host(value: Numbers) -> np.ndarray:
    return np.asarray(value) if isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype) else value


Simpler = Callable[..., Sequence[Array]] | None
"""A function with the same results as an operation, or None if there is none for this use of it."""


def _cond(equation: Equation, varying: list[bool]) -> Simpler:
    def every_branch(index: Array, *operands: Array) -> list[Array]:
        results = [jaxprs.as_function(branch)(*operands) for branch in equation.params["branches"]]
        return [lax.select_n(index, *each) for each in zip(*results, strict=True)]

    def any_platform(index: Array, *operands: Array) -> list[Array]:
        return jaxprs.as_function(equation.params["branches"][-1])(*operands)

    return any_platform if equation.params.get("branches_platforms") else every_branch


def _scan(equation: Equation, varying: list[bool]) -> Simpler:
    """All turns at once, if nothing that varies is carried for long, as when a series' values are each a parameter."""
    first, count = jaxprs.scan_inputs(equation)
    body, length = equation.params["jaxpr"], equation.params["length"]
    reads = _inputs_of_each_output(body)[:count]
    flags = list(varying)
    for _ in range(count):
        flags[first : first + count] = [flags[first + k] or any(flags[i] for i in reads[k]) for k in range(count)]
    moving = [k for k in range(count) if flags[first + k]]
    steady = [k for k in range(count) if k not in moving]
    try:
        order = graphlib.TopologicalSorter({k: {j for j in moving if first + j in reads[k]} for k in moving})
        sequence = list(order.static_order())
    except graphlib.CycleError:
        return None
    if equation.params["reverse"] or not length:
        return None

    def at_once(*operands: Array) -> list[Array]:
        fixed, start, rows = operands[:first], operands[first : first + count], operands[first + count :]
        blanks = [jnp.zeros_like(each) if flag else each for each, flag in zip(operands, flags, strict=True)]

        def count_on(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            return jaxprs.as_function(body)(*blanks[:first], *carry, *row)[:count], carry

        carried = [jnp.broadcast_to(each, (length, *each.shape)) for each in start]
        if steady:
            _, counted = lax.scan(count_on, blanks[first : first + count], blanks[first + count :], length=length)
            carried = [counted[k] if k in steady else each for k, each in enumerate(carried)]
        every_turn = jax.vmap(functools.partial(jaxprs.as_function(body), *fixed), axis_size=length)
        for k in sequence:
            carried[k] = jnp.concatenate([start[k][None], every_turn(*carried, *rows)[k][:-1]])
        results = every_turn(*carried, *rows)
        return [*(each[-1] for each in results[:count]), *results[count:]]

    return at_once


def _inputs_of_each_output(program: Program) -> list[frozenset[int]]:
    def apply(equation: Equation, inputs: list[frozenset[int]]) -> list[frozenset[int]]:
        if call := jaxprs.CALLS.get(equation.primitive.name):
            return jaxprs.interpret(equation.params[call], inputs, apply, lambda _: frozenset())
        return [frozenset().union(*inputs)] * len(equation.outvars)

    return jaxprs.interpret(
        program, [frozenset([i]) for i in range(len(program.in_avals))], apply, lambda _: frozenset()
    )


def _triangular_solve(equation: Equation, varying: list[bool]) -> Simpler:
    """As a product with the inverse, which is worked out row by row if the matrix varies."""
    params, size = equation.params, equation.invars[0].aval.shape[-1]

    def solve(matrix: Array, right: Array) -> list[Array]:
        lower = matrix if params["lower"] else matrix.mT
        identity = np.eye(size, dtype=matrix.dtype)
        if varying[0]:
            rows: list[Array] = []
            for i in range(size):
                row = identity[i] - sum(lower[..., i, j, None] * rows[j] for j in range(i))
                row = jnp.broadcast_to(row, lower.shape[:-1])
                rows.append(row if params["unit_diagonal"] else row / lower[..., i, i, None])
            inverse = jnp.stack(rows, -2)
        else:
            inverse = lax.linalg.triangular_solve(
                lower, jnp.broadcast_to(identity, lower.shape), lower=True, unit_diagonal=params["unit_diagonal"]
            )
        inverse = inverse if params["lower"] != params["transpose_a"] else inverse.mT
        return [inverse @ right if params["left_side"] else right @ inverse]

    return None if varying[0] and size > _LARGEST_UNROLLED else solve


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    """L and U with no pivoting, which a covariance matrix does not need."""
    columns, rows, places = [], [], np.arange(matrix.shape[-1])
    for i in places.tolist():
        rows.append(jnp.where(places >= i, matrix[..., i, :], 0))
        columns.append(jnp.where(places > i, matrix[..., i] / matrix[..., i, i, None], 0))
        matrix = matrix - columns[-1][..., None] * rows[-1][..., None, :]
    return jnp.stack(columns, -1), jnp.stack(rows, -2)


def _cholesky(matrix: Array) -> list[Array]:
    upper = _eliminated(matrix)[1]
    return [upper.mT / jnp.sqrt(jnp.diagonal(upper, axis1=-2, axis2=-1))[..., None, :]]


def _lu(matrix: Array) -> list[Array]:
    unpermuted = jnp.broadcast_to(np.arange(matrix.shape[-1], dtype=np.int32), matrix.shape[:-1])
    return [jnp.add(*_eliminated(matrix)), unpermuted, unpermuted]


def _if_small(factor: Simpler) -> Callable[[Equation, list[bool]], Simpler]:
    return lambda equation, _: factor if equation.invars[0].aval.shape[-1] <= _LARGEST_UNROLLED else None


def _running_product(equation: Equation, varying: list[bool]) -> Simpler:
    """As in breaking a stick."""
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1

    def unrolled(factors: Array) -> list[Array]:
        products = list(itertools.accumulate(jnp.unstack(factors, axis=axis)[::order], jnp.multiply))
        return [jnp.stack(products[::order], axis)]

    return unrolled if 0 < equation.invars[0].aval.shape[axis] <= _LARGEST_UNROLLED else None


def _linear_solve(equation: Equation, varying: list[bool]) -> Simpler:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    solve = jaxprs.as_function(equation.params["jaxprs"].solve)
    return lambda *operands: solve(*operands[first : first + lengths.solve], *operands[sum(lengths) :])


def _sparse_product(equation: Equation, varying: list[bool]) -> Simpler:
    """Of a plain sparse matrix and a vector."""
    (summed, _), (batch, _) = equation.params["dimension_numbers"]

    def product(numbers: Array, indices: Array, vector: Array) -> list[Array]:
        terms = numbers * vector[indices[:, summed[0]]]
        return [jnp.zeros(equation.outvars[0].aval.shape, terms.dtype).at[indices[:, 1 - summed[0]]].add(terms)]

    is_plain = [each.aval.ndim for each in (*equation.invars, *equation.outvars)] == [1, 2, 1, 1]
    return product if is_plain and len(summed) == 1 and not batch else None


_SIMPLER: dict[str, Callable[[Equation, list[bool]], Simpler]] = {
    "bcoo_dot_general": _sparse_product,
    "cholesky": _if_small(_cholesky),
    "cond": _cond,
    "cumprod": _running_product,
    "custom_linear_solve": _linear_solve,
    "lu": _if_small(_lu),
    "scan": _scan,
    "triangular_solve": _triangular_solve,
}
