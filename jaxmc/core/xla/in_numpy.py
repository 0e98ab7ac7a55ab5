"""JAX's operations in NumPy, for analyses of a traced program. Run one by one in JAX, each would be compiled."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Equation

Shape = tuple[int, ...]

ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in "abs add ceil cos cosh exp exp2 expm1 floor log log1p sign".split()},  # noqa: SIM905
    **{name: getattr(np, name) for name in "acos asin asinh atan atan2 atanh sin sinh sqrt square tan tanh".split()},  # noqa: SIM905
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "is_finite": np.isfinite},
    **{"add_any": np.add, "sub": np.subtract, "neg": np.negative, "mul": np.multiply, "div": np.true_divide},
    **{"pow": np.power, "rem": np.fmod, "max": np.maximum, "min": np.minimum},
    **{"erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln, "logistic": special.expit},
    "rsqrt": lambda x: x**-0.5,
    "clamp": lambda low, x, high: np.clip(x, low, high),
}
_REDUCTIONS = {"sum": np.sum, "prod": np.prod, "max": np.max, "min": np.min, "and": np.all, "or": np.any}

_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda p, x: np.broadcast_to(
        np.expand_dims(x, [axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"]]),
        p["shape"],
    ),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "convert_element_type": lambda p, x: x,
    "copy": lambda p, x: x,
    "dynamic_slice": lambda p, x, *starts: x[_window(x.shape, starts, p["slice_sizes"])],
    "dynamic_update_slice": lambda p, x, new, *starts: _put(x, _window(x.shape, starts, new.shape), new),
    "pad": lambda p, x, value: _padded(x, value, p["padding_config"]),
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "select_n": lambda p, which, *xs: np.choose(which.astype(int), xs, mode="clip"),
    "slice": lambda p, x: x[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))],
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
}
MOVES = frozenset([*_MOVES, "gather", "scatter"])
"""The operations that only move elements."""


def is_inexact(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fc"


def evaluate(equation: Equation, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The equation's results. JAX computes those that have no rule here."""
    forms = [output.aval for output in equation.outvars]
    is_plain = all(isinstance(each.dtype, np.dtype) for each in (*arrays, *forms))
    results = _evaluated(equation, arrays) if is_plain else None
    if results is None:
        given = [
            np.asarray(a, name.aval.dtype) if is_plain else a for a, name in zip(arrays, equation.invars, strict=True)
        ]
        results = jaxprs.bind(equation, given)
    pairs: Any = zip(results, forms, strict=True)
    return [np.asarray(each, form.dtype) if isinstance(form.dtype, np.dtype) else each for each, form in pairs]


def _evaluated(equation: Equation, arrays: Sequence[np.ndarray]) -> list[Any] | None:
    name, params = equation.primitive.name, equation.params
    if name in MOVES:
        return _moved(equation, arrays)
    if name in ELEMENTWISE:
        return [ELEMENTWISE[name](*arrays)]
    if name == "integer_pow":
        return [arrays[0] ** params["y"]]
    if name.removeprefix("reduce_") in _REDUCTIONS:
        return [_REDUCTIONS[name.removeprefix("reduce_")](arrays[0], tuple(params["axes"]))]  # type: ignore[operator]
    if name == "iota":
        return [np.indices(params["shape"])[params["dimension"]]]
    if name == "cumsum" and not params["reverse"]:
        return [arrays[0].cumsum(params["axis"])]
    if name == "dot_general":
        first, second = as_matrices(equation, arrays)
        return [(first @ second).reshape(equation.outvars[0].aval.shape)]
    if name == "scatter-add":
        places, inside = scattered(equation, arrays[1])
        sums = np.bincount(places[inside], arrays[2][inside], arrays[0].size)
        return [arrays[0] + sums.reshape(arrays[0].shape)]
    return None


def moved_operands(equation: Equation) -> Sequence[int]:
    """Of an operation that moves elements. The others are its indices."""
    count = len(equation.invars)
    special = {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2]}
    return (special | {"select_n": range(1, count)}).get(equation.primitive.name, range(count))


def sources(equation: Equation, indices: Sequence[Any]) -> list[np.ndarray]:
    """For each element of each result, its place among the moved operands, laid flat and end to end."""
    arrays, first = list(indices), 0
    for place in moved_operands(equation):
        shape = equation.invars[place].aval.shape
        arrays[place] = np.arange(first, first + math.prod(shape)).reshape(shape)
        first += math.prod(shape)
    return [np.ravel(each) for each in _moved(equation, arrays)]


def _moved(equation: Equation, arrays: Sequence[Any]) -> list[np.ndarray]:
    name = equation.primitive.name
    if name == "gather":
        numbers, shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape
        return [arrays[0].ravel()[_places(arrays[0].shape, arrays[1], shape, *numbers)[0]]]
    if name == "scatter":
        places, inside = scattered(equation, arrays[1])
        return [_put(arrays[0].ravel(), places[inside], arrays[2][inside]).reshape(arrays[0].shape)]
    results = _MOVES[name](equation.params, *arrays)
    return results if equation.primitive.multiple_results else [results]


def scattered(equation: Equation, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat place that each of a scatter's updates goes to, and whether its index was in range."""
    operand, _, updates = (each.aval.shape for each in equation.invars)
    return _places(operand, indices, updates, *equation.params["dimension_numbers"])


def _places(
    operand: Shape,
    indices: np.ndarray,
    shape: Shape,
    window_axes: Shape,
    collapsed: Shape,
    indexed: Shape,
    operand_batch: Shape,
    indices_batch: Shape,
) -> tuple[np.ndarray, np.ndarray]:
    """A gather's and a scatter's dimension numbers have these fields, in this order."""
    grid = np.indices(shape, sparse=True)
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]
    coordinates: list[Any] = [0] * len(operand)
    for axis, along in zip(spanned, window_axes, strict=True):
        coordinates[axis] = grid[along]
    for axis, along in zip(operand_batch, indices_batch, strict=True):
        coordinates[axis] = grid[batch_axes[along]]
    inside = np.ones(shape, bool)
    for column, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., column].astype(int), tuple(window_axes))
        nearest = np.clip(start, 0, operand[axis] - 1 - np.max(coordinates[axis], initial=0))
        inside &= start == nearest
        coordinates[axis] = coordinates[axis] + nearest
    flat = functools.reduce(lambda sofar, axis: sofar * operand[axis] + coordinates[axis], range(len(operand)), 0)
    return np.broadcast_to(flat, shape), inside


def as_matrices(equation: Equation, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A `dot_general`'s operands as (batch, row, summed) and (batch, summed, column)."""
    sides = []
    for array, summed, batch in zip(arrays, *equation.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        sides.append(array.transpose(*batch, *free, *summed).reshape(sizes))
    return sides[0], sides[1].mT


def _window(shape: Shape, starts: Sequence[np.ndarray], sizes: Shape) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _put(array: np.ndarray, where: Any, values: np.ndarray) -> np.ndarray:
    changed = array.copy()
    changed[where] = values
    return changed


def _padded(array: np.ndarray, value: np.ndarray, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (before, after, between) in enumerate(config):
        places = before + (between + 1) * np.arange(array.shape[axis])
        length = places.max(initial=before - 1) + 1 + after
        kept = (places >= 0) & (places < length)
        rows = np.moveaxis(array, axis, 0)
        array = np.moveaxis(_put(np.full((length, *rows.shape[1:]), value), places[kept], rows[kept]), 0, axis)
    return array
