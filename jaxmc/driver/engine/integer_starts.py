"""Integers in a start that is given to a continuous kernel: `{"mu": 0}` means 0.0, but a label or a count does not."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxmc.core.trees import Position, is_float, leaves_by_name, with_names
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Atom, Equation, Program

_STEPWISE = frozenset({"floor", "ceil", "round", "sign"})


def integer_leaves(position: Position) -> list[str]:
    """The names of those that hold integers or booleans."""
    return [name for name, leaf in with_names(position) if not is_float(leaf)]


def kernel_call(position: Position, discrete: list[str]) -> str:
    """The argument that samples these leaves as discrete ones, and the others as the default does."""
    leaves = leaves_by_name(position)
    gibbs = {
        name: f"jaxmc.discrete_gibbs({'[False, True]' if np.result_type(leaves[name]) == np.bool_ else 'values'})"
        for name in discrete
    }
    if len(leaves) == 1:
        return f"kernel={gibbs[discrete[0]]}"

    def key(name: str) -> str:
        return name if isinstance(position, Mapping) else name.removeprefix("x.")

    entries = [f"{key(name)!r}: {kernel}" for name, kernel in gibbs.items()]
    if rest := tuple(key(name) for name in leaves if name not in discrete):
        entries.append(f"{rest if len(rest) > 1 else rest[0]!r}: jaxmc.microcanonical()")
    return f"kernel=jaxmc.blocks({{{', '.join(entries)}}})"


def advice(position: Position, discrete: list[str]) -> str:
    return (
        f"A discrete leaf needs a discrete kernel, given with jaxmc.blocks: {kernel_call(position, discrete)}. "
        "If it is continuous, start it at a float (0.0, not 0)."
    )


def is_smooth_in(program: Program, place: int) -> bool:
    """False if the input at `place`, counted from the end, reaches the result only by comparisons and rounding."""

    def apply(equation: Equation, inputs: list[bool]) -> list[bool]:
        name = equation.primitive.name
        if any(inputs) and name in jaxprs.CALLS:
            return reached(equation.params[jaxprs.CALLS[name]], inputs)
        passes = any(inputs) and name not in _STEPWISE
        return [passes and _holds_floats(output) for output in equation.outvars]

    def reached(program: Program, flags: list[bool]) -> list[bool]:
        return jaxprs.interpret(program, flags, apply, lambda constant: False)

    constants, names, _, _ = jaxprs.parts(program)
    count = len(names) - len(constants)
    return any(reached(program, [index == count + place for index in range(count)]))


def _holds_floats(output: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(output.aval, "dtype", float), np.inexact)
