"""A traced program as a graph with no calls, in which nothing is computed twice or for nothing.

It gives the program's very values. It is for running, not for differentiating, since it drops `stop_gradient` and
custom derivatives.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.core.trees import Numbers
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Equation, Program


@dataclasses.dataclass(eq=False)
class Node:
    """An array."""

    shape: tuple[int, ...]
    varies: bool
    """Whether it depends on the program's last input."""


@dataclasses.dataclass(eq=False)
class Step:
    equation: Equation
    inputs: list[Node]
    outputs: list[Node]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class Dataflow:
    """Of a pure program. Its `steps` are in an order in which they can run."""

    def __init__(self, program: Program) -> None:
        self.constants: dict[Node, Numbers] = {}
        self.inputs = [Node(tuple(each.shape), False) for each in program.in_avals]
        self.inputs[-1].varies = True
        self._nodes: dict[Hashable, Node] = {}
        self._steps: dict[Hashable, Step] = {}
        self.outputs = self._inline(program, self.inputs)
        self.steps = needed(list(self._steps.values()), self.outputs)

    def _inline(self, program: Program, inputs: Sequence[Node]) -> list[Node]:
        return jaxprs.interpret(program, inputs, self._add, self._constant)

    def _constant(self, value: Any) -> Node:
        is_number = isinstance(value, int | float | np.generic | np.ndarray) and np.size(value) == 1
        key = (jax.typeof(value), np.asarray(value).tobytes()) if is_number else id(value)
        if key not in self._nodes:
            self._nodes[key] = Node(np.shape(value), False)
            self.constants[self._nodes[key]] = value
        return self._nodes[key]

    def _add(self, equation: Equation, inputs: list[Node]) -> list[Node]:
        name = equation.primitive.name
        if name in jaxprs.CALLS and name != "remat2":  # which asks for its work to be done twice
            return self._inline(equation.params[jaxprs.CALLS[name]], inputs)
        if name == "stop_gradient" or (name == "select_n" and len(set(inputs[1:])) == 1):
            return inputs[-1:]
        key = equation.primitive, *inputs, *equation.params.items(), *(each.aval for each in equation.outvars)
        if key not in self._steps:
            varies = any(node.varies for node in inputs)
            outputs = [Node(tuple(each.aval.shape), varies) for each in equation.outvars]
            self._steps[key] = Step(equation, inputs, outputs)
        return self._steps[key].outputs


def needed(steps: Sequence[Step], nodes: Iterable[Node]) -> list[Step]:
    """Those of the `steps` that lead to these arrays."""
    wanted, found = set(nodes), []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.outputs):
            wanted.update(step.inputs)
            found.append(step)
    return found[::-1]
