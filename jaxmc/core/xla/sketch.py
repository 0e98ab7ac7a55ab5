"""Run a short program in NumPy, for a check that would take far longer to compile.

NumPy need not round, underflow or fail as XLA does. So a sketch may pass a check, but only the compiled program may
fail one.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from jaxmc.core.trees import Numbers
from jaxmc.core.xla import in_numpy, jaxprs, shortcuts
from jaxmc.core.xla.jaxprs import CALLS, Equation, Program
from jaxmc.core.xla.work import work

_MOST_WORK = 2**24
_MOST_STEPS, _STEPS_OF_A_COMPILATION = 6000, 800
_IDENTITIES = ("optimization_barrier", "stop_gradient")
_IN_NUMPY = {*in_numpy.MOVES, *in_numpy.ELEMENTWISE, "cumsum", "dot_general", "integer_pow", "iota", "scatter-add"}
_IN_NUMPY |= {f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum")} | {*_IDENTITIES}


def is_quick(program: Program) -> bool:
    return shortcuts.are_allowed() and _steps(program) <= _MOST_STEPS and work(program) <= _MOST_WORK


def sketch(program: Program, inputs: Sequence[Numbers]) -> list[np.ndarray] | None:
    """The outputs. None if they would not come quickly, or if any index is out of range."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _run(program, inputs) if is_quick(program) else None
    except Exception:
        return None


def _steps(program: Program) -> float:
    total = 0.0
    for equation in jaxprs.parts(program)[2]:
        name, inner = equation.primitive.name, list(jaxprs.inner_programs(equation))
        if name in CALLS or name == "scan":
            total += equation.params.get("length", 1) * sum(map(_steps, inner))
        elif equation.effects or (inner and name not in _IN_NUMPY) or jaxprs.package_of(equation.primitive) != "jax":
            return math.inf
        else:
            total += 1 if name in _IN_NUMPY else _STEPS_OF_A_COMPILATION
    return total


def _run(program: Program, inputs: Sequence[Numbers]) -> list[np.ndarray]:
    return jaxprs.interpret(program, list(map(np.asarray, inputs)), _apply, np.asarray)


def _apply(equation: Equation, operands: list[np.ndarray]) -> list[np.ndarray]:
    name = equation.primitive.name
    arrays = [np.asarray(array, each.aval.dtype) for array, each in zip(operands, equation.invars, strict=True)]
    if name in CALLS:
        return _run(equation.params[CALLS[name]], arrays)
    if name == "scan":
        return _scan(equation, arrays)
    if any(np.any(starts < 0) or np.any(starts > last) for starts, last in _windows(equation, arrays)):
        raise IndexError
    return arrays if name in _IDENTITIES else in_numpy.evaluate(equation, arrays)


def _windows(equation: Equation, arrays: list[np.ndarray]) -> list[tuple[np.ndarray, int]]:
    """For each axis that it indexes: where its windows start, and the last place where one fits."""
    name, params = equation.primitive.name, equation.params
    if name.startswith("scatter"):
        return [(~in_numpy.scattered(equation, arrays[1])[1], 0)]
    if name == "gather":
        last = np.subtract(arrays[0].shape, params["slice_sizes"])
        return [(arrays[1][..., k], last[axis]) for k, axis in enumerate(params["dimension_numbers"].start_index_map)]
    if name in ("dynamic_slice", "dynamic_update_slice"):
        sizes = params["slice_sizes"] if name == "dynamic_slice" else arrays[1].shape
        return list(zip(arrays[len(arrays) - len(sizes) :], np.subtract(arrays[0].shape, sizes), strict=True))
    return []


def _scan(equation: Equation, arrays: list[np.ndarray]) -> list[np.ndarray]:
    (first, count), params = jaxprs.scan_inputs(equation), equation.params
    fixed, carry, rows = arrays[:first], arrays[first : first + count], arrays[first + count :]
    stacked = [np.empty(each.aval.shape, each.aval.dtype) for each in equation.outvars[count:]]
    for turn in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = _run(params["jaxpr"], [*fixed, *carry, *(row[turn] for row in rows)])
        carry = results[:count]
        for whole, result in zip(stacked, results[count:], strict=True):
            whole[turn] = result
    return [*carry, *stacked]
