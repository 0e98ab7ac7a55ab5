"""Which elements of one input each element of a program's outputs can depend on.

The answer is a span of their flat indices. It may be too wide, and is never too narrow: an operation with no rule here
makes every element of its results depend on all that its operands do. One with an effect, such as a read of a
`jax.Ref`, depends too on all that has gone into any effect so far.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.ref import AbstractRef

from jaxmc.core.trees import Numbers
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.chains_last import ELEMENTWISE
from jaxmc.core.xla.jaxprs import Equation, Program

_NONE = np.iinfo(np.int32).max
_REDUCTIONS = frozenset("argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split())  # noqa: SIM905
# These only move elements. For each, which operands are moved; the others are indices.
_MOVED: dict[str, Sequence[int] | None] = {
    "dynamic_slice": [0],
    "dynamic_update_slice": [0, 1],
    "gather": [0],
    "scatter": [0, 2],
}
_MOVED |= dict.fromkeys(("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"))
_MOVED |= dict.fromkeys(("stack", "transpose", "unstack"))


class _Value(NamedTuple):
    span: np.ndarray | None = None
    """With a last axis of the first index and minus the last, so that a minimum joins two spans."""
    constant: Callable[[], Numbers] | None = None
    """Computes the value, if no input affects it."""


class Span(NamedTuple):
    """For each element of an output; −1 where it depends on none."""

    first: np.ndarray
    last: np.ndarray


def spans(program: Program, place: int) -> list[Span]:
    """Of each output, in the input at `place`."""
    _, names, _, outputs = jaxprs.parts(program)
    inputs = _unknown_inputs(program)
    shape = names[len(names) - len(inputs) + place].aval.shape
    inputs[place] = _Value(np.arange(math.prod(shape)).reshape(*shape, 1) * np.array([1, -1]))
    found = [_span(value, name.aval.shape) for value, name in zip(_run(program, inputs, []), outputs, strict=True)]
    return [Span(*(np.where(each[..., 0] == _NONE, -1, abs(each[..., side])) for side in (0, 1))) for each in found]


def constants(program: Program) -> list[Callable[[], Numbers] | None]:
    """For each output that no input affects, a function that computes it."""
    return [value.constant for value in _run(program, _unknown_inputs(program), [])]


def _unknown_inputs(program: Program) -> list[_Value]:
    values, names, _, _ = jaxprs.parts(program)
    return [_Value()] * (len(names) - len(values))


def _run(program: Program, inputs: Sequence[_Value], stored: list[np.ndarray]) -> list[_Value]:
    """`stored` gathers the span of all that has gone into an effect."""
    apply = functools.partial(_apply, stored=stored)
    return jaxprs.interpret(program, inputs, apply, lambda constant: _Value(None, lambda: constant))


def _apply(equation: Equation, inputs: list[_Value], stored: list[np.ndarray]) -> Sequence[_Value]:
    name, shapes = equation.primitive.name, [getattr(output.aval, "shape", ()) for output in equation.outvars]
    if name in jaxprs.CALLS:
        return _run(equation.params[jaxprs.CALLS[name]], inputs, stored)
    given = [value.span for value in inputs if value.span is not None]
    if equation.effects or any(isinstance(each.aval, AbstractRef) for each in (*equation.invars, *equation.outvars)):
        stored[:] = [_whole([*given, *stored])] if given or stored else []
        return [_Value(np.broadcast_to(stored[0], (*shape, 2)) if stored else None) for shape in shapes]
    if not given:
        if not all(value.constant for value in inputs):
            return [_Value()] * len(shapes)
        results = functools.cache(lambda: jaxprs.bind(equation, [value.constant() for value in inputs]))  # type: ignore[misc]
        return [_Value(None, lambda place=place: results()[place]) for place in range(len(shapes))]  # type: ignore[misc]
    if name in ELEMENTWISE:
        return [_Value(np.broadcast_to(functools.reduce(np.minimum, given), (*shapes[0], 2)))]
    if name in _REDUCTIONS:
        return [_Value(given[0].min(axis=tuple(equation.params["axes"]), initial=_NONE))]
    rule = _moved if name in _MOVED else {"dot_general": _product, "scan": _scan}.get(name)
    with contextlib.suppress(Exception):
        if rule and (outputs := rule(equation, inputs)):
            return outputs
    return [_Value(np.broadcast_to(_whole(given), (*shape, 2))) for shape in shapes]


def _whole(spans: list[np.ndarray]) -> np.ndarray:
    return np.min([span.reshape(-1, 2).min(axis=0, initial=_NONE) for span in spans], axis=0)


def _span(value: _Value, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(_NONE if value.span is None else value.span, (*shape, 2))


def _operands(equation: Equation, inputs: list[_Value]) -> list[np.ndarray]:
    return [_span(value, name.aval.shape) for value, name in zip(inputs, equation.invars, strict=True)]


def _moved(equation: Equation, inputs: list[_Value]) -> list[_Value] | None:
    """Run the operation on the elements' numbers, to see where each goes."""
    name, operands = equation.primitive.name, _operands(equation, inputs)
    moved = _MOVED[name] or range(len(inputs))
    if not all(value.constant for place, value in enumerate(inputs) if place not in moved):
        return _gathered(equation, inputs) if name == "gather" else None
    if (
        name == "scatter"
        and equation.params.get("update_jaxpr") is not None
        and jaxprs.parts(equation.params["update_jaxpr"])[2]
    ):
        return None
    table, arrays = [np.full((1, 2), _NONE)], []
    for place, (value, span) in enumerate(zip(inputs, operands, strict=True)):
        if place in moved:
            first = sum(map(len, table))
            table.append(span.reshape(-1, 2))
            arrays.append(np.arange(first, first + len(table[-1]), dtype=np.int32).reshape(span.shape[:-1]))
        else:
            arrays.append(value.constant())  # type: ignore[misc]
    if name == "scatter":
        results = [
            lax.scatter(
                arrays[0], arrays[1], arrays[2], equation.params["dimension_numbers"], mode=equation.params["mode"]
            )
        ]
    else:
        results = jaxprs.bind(equation, arrays, **({"fill_value": 0} if name == "gather" else {}))
    return [_Value(np.concatenate(table)[np.asarray(result)]) for result in results]


def _gathered(equation: Equation, inputs: list[_Value]) -> list[_Value]:
    """At unknown indices: each slice depends on its own index, and on all of the operand that the index could reach."""
    (operand, indices), numbers = _operands(equation, inputs), equation.params["dimension_numbers"]
    batch = [
        axis for _, axis in sorted(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    ]
    sizes = [size if axis in numbers.start_indices_batching_dims else 1 for axis, size in enumerate(indices.shape[:-2])]
    reached = np.moveaxis(operand, batch, range(len(batch))).reshape(*sizes, -1, 2).min(axis=-2)
    own = np.expand_dims(np.minimum(indices.min(axis=-2), reached), tuple(numbers.offset_dims))
    return [_Value(np.broadcast_to(own, (*equation.outvars[0].aval.shape, 2)))]


def _product(equation: Equation, inputs: list[_Value]) -> list[_Value]:
    sides = []
    for span, summed, batch in zip(_operands(equation, inputs), *equation.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(span.ndim - 1) if axis not in (*summed, *batch)]
        span = span.transpose(*summed, *batch, *free, -1).min(axis=tuple(range(len(summed))), initial=_NONE)
        sides.append(span.reshape(math.prod(span.shape[: len(batch)]), -1, 2))
    return [_Value(np.minimum(sides[0][:, :, None], sides[1][:, None]).reshape(*equation.outvars[0].aval.shape, 2))]


def _scan(equation: Equation, inputs: list[_Value]) -> list[_Value]:
    (first, carried), length = jaxprs.scan_inputs(equation), equation.params["length"]
    fixed, carry, rows = inputs[:first], inputs[first : first + carried], inputs[first + carried :]
    stacks = [np.full((*output.aval.shape, 2), _NONE) for output in equation.outvars[carried:]]

    def row(value: _Value, step: int) -> _Value:
        whole = value.constant
        return _Value(None if value.span is None else value.span[step], whole and (lambda: np.asarray(whole())[step]))

    for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
        outputs = _run(equation.params["jaxpr"], [*fixed, *carry, *(row(value, step) for value in rows)], [])
        carry = outputs[:carried]
        for stack, output in zip(stacks, outputs[carried:], strict=True):
            stack[step] = _span(output, stack.shape[1:-1])
    return [*carry, *map(_Value, stacks)]
