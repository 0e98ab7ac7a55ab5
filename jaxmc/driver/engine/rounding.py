"""Name an array of the model's that float32 cannot hold well enough."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.core.trees import Numbers, Position
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.jaxprs import Program
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.driver.engine.target import Model

USE_FLOAT64 = 'Use dtype="float64", with the start and the data in NumPy'

# Rounding errors, as shares of a column's standard deviation. That of a centred column is about 1e-7.
_SUSPECT, _RUINED = 1e-5, 0.1
_COARSE = 1e-3  # an error that is suspect whatever the spread, as in the phase of a long series
_FELT = 0.4  # sd of the change in the log-density; rounding then moves the posterior by about a tenth of its sd
_TRIALS = 4  # sets of errors, since those of any one may happen to cancel


class _Suspect(NamedTuple):
    name: str
    array: Numbers
    """As the program has it."""
    error: float
    spread: float
    size: float


def rounding_problems(model: Model, program: Program, positions: Callable[[], list[Position]]) -> list[Problem]:
    """Of `program`, which takes the model's arrays and then a position.

    Whether rounding does harm depends on the model: times near 2,460,000 are good to 0.25, which suits a yearly cycle
    and ruins an hourly one. So each suspect array is moved to the neighbouring floats, to see if the log-density feels
    it at these `positions`, which should be draws.
    """
    for suspect in _suspects(model, program):
        changes_at = functools.partial(_changes, model, program, positions(), suspect.array)
        held = np.asarray(suspect.array)
        if held.dtype.kind == "i" and changes_at(held.astype(np.float32).astype(held.dtype)).any():
            continue  # the model works on the integers before it makes floats of them
        changes = [changes_at(_neighbours(held, trial)) for trial in range(_TRIALS)]
        ruined = suspect.error > _RUINED * suspect.spread and any(each.any() for each in changes)
        if ruined or not np.mean([each.var() for each in changes]) < _FELT**2:
            message = (
                f"float32 damages {suspect.name}: values of about {suspect.size:.7g}, with a spread of "
                f"{suspect.spread:.2g}, are off by up to {suspect.error:.2g}, and that changes the result. "
                f"{USE_FLOAT64}; or centre and rescale the array in NumPy before you pass it."
            )
            return [Problem("precision", message)]
    return []


def out_of_range(model: Model) -> str | None:
    """A sentence on a data array that float32 turns into infinities or zeros, if there is one."""
    for name, given, array in zip(model.names, model.given, model.arrays, strict=True):
        if array.dtype == np.float32 and (lost := _beyond_float32(np.asarray(given))).size:
            return f"{name} holds {lost[0]:.3g}, which is beyond the range of float32. {USE_FLOAT64}."
    return None


def _beyond_float32(values: np.ndarray) -> np.ndarray:
    sizes, limits = np.abs(values), np.finfo(np.float32)
    return values[np.isfinite(values) & (sizes > 0) & ((sizes > limits.max) | (sizes < limits.tiny))]


def _suspects(model: Model, program: Program) -> Iterator[_Suspect]:
    closed_over = {id(array): array for array in jaxprs.constants(program) if hasattr(array, "__array__")}
    named = [
        *zip(model.names, model.arrays, model.given, strict=True),
        *((_name_of_constant(model, each), each, None) for each in closed_over.values()),
    ]
    for name, array, given in named:
        if np.size(array) > 1 and (array.dtype == np.float32 or (array.dtype == np.int32 and _floats_ints(program))):
            yield from _worst_column(name, array, given)


def _name_of_constant(model: Model, array: Numbers) -> str:
    held = np.asarray(array) if isinstance(array.dtype, np.dtype) else np.zeros(0)
    for name, given in model.origin.constants.items():
        if given.size == held.size and np.array_equal(given.astype(held.dtype).ravel(), held.ravel()):
            return name
    return f"an array of shape {np.shape(array)} that the model closes over"


def _floats_ints(program: Program) -> bool:
    return any(
        equation.params.get("new_dtype") == np.float32 and equation.invars[0].aval.dtype == np.int32
        for equation in jaxprs.equations(program)
    )


def _worst_column(name: str, array: Numbers, given: Numbers | None) -> Iterator[_Suspect]:
    """By its true errors if the array was `given` in more digits, and otherwise by those that it may have."""
    held = np.asarray(array)
    known = held.dtype.kind == "i" or (given is not None and np.asarray(given).dtype.itemsize > 4)
    true = np.asarray(given if known and given is not None else held)
    with np.errstate(all="ignore"):
        views = [
            true.reshape(1, -1),
            *([true.reshape(-1, true.shape[-1]).T, true.reshape(len(true), -1)] * (true.ndim > 1)),
        ]
        found = []
        for rows in (view for view in views if view.shape[1] >= min(true.size, 8)):
            low, high = (np.asarray(extreme.reduce(rows, axis=1), float) for extreme in (np.fmin, np.fmax))
            size = np.maximum(abs(low), abs(high))
            # Most are cleared by their extremes, without a pass in float64.
            for row in rows[(low < high) & ((size > np.minimum(10 * (high - low), _COARSE * 2**24)) | (size < 1e-30))][
                :100
            ]:
                values = row[np.isfinite(row)].astype(float)
                rounded = np.where(abs(values) < np.finfo(np.float32).tiny, 0, values.astype(np.float32))
                whole = (abs(values) <= 2**24) & (values == np.round(values))
                errors = abs(rounded - values) if known else np.spacing(abs(rounded)) / 2 * (not whole.all())
                found.append(_Suspect(name, array, float(errors.max()), float(values.std()), float(np.median(values))))
    suspects = [each for each in found if each.error > min(_SUSPECT * each.spread, _COARSE)]
    yield from sorted(suspects, key=lambda each: each.spread / each.error)[:1]


def _neighbours(values: np.ndarray, trial: int) -> np.ndarray:
    gaps = np.nan_to_num(np.maximum(np.spacing(abs(values.astype(np.float32))), np.finfo(np.float32).tiny))
    return (values + gaps * np.random.default_rng(trial).choice([-1.0, 1.0], values.shape)).astype(values.dtype)


def _changes(
    model: Model, program: Program, positions: Sequence[Position], array: Numbers, moved: Numbers
) -> np.ndarray:
    """What putting `moved` in the place of `array` does to the log-density at each position."""

    def values(swap: Callable[[Numbers], Numbers]) -> np.ndarray:
        function, arrays = jaxprs.as_function(jaxprs.rewritten(program, constant=swap)), list(map(swap, model.arrays))
        inputs = [[*arrays, *jax.tree.leaves(position)] for position in positions]
        compiled = compile_in_background(function, *inputs[0], options=RUN_ONCE).result()
        return np.array([compiled(*each)[0] for each in inputs], float)

    def swap(replacement: Numbers, value: Numbers) -> Numbers:
        return replacement if value is array else value

    with np.errstate(invalid="ignore"):
        changes = values(functools.partial(swap, moved)) - values(functools.partial(swap, np.asarray(array)))
    # Data on the edge of their support, such as a probability of 1, can be pushed over it.
    return changes[np.isfinite(changes)] if np.isfinite(changes).any() else np.zeros(1)
