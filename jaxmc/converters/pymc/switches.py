"""Keep the branch that a `switch` does not take out of the gradient.

PyMC's formulas switch between forms that each overflow where the other is used, as for a normal's far tail. PyTensor
leaves the idle form out of its gradient. JAX multiplies that form's slope by 0, which gives NaN. So the inputs of
each branch pass through a gate that lets a gradient through only where the branch is taken.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jax import Array
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import EQ, Exp, Sigmoid, Switch
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.special import Softmax

_DEEPEST = 12  # operations; without a limit, each step of an unrolled recurrence would copy all those before it


class Gate(Op):
    """`value`, with a gradient only where `condition` is `taken`."""

    __props__ = ("taken",)

    def __init__(self, taken: bool) -> None:
        self.taken = taken

    def make_node(self, *inputs: Variable) -> Apply:
        condition, value = inputs
        return Apply(self, inputs, [pt.switch(condition, value, value).type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list[np.ndarray | None]]) -> None:
        output_storage[0][0] = np.where(inputs[0], inputs[1], inputs[1])


def gate_in_jax(op: Gate, **_: object) -> Callable[..., Array]:
    def gate(condition: Array, value: Array) -> Array:
        idle = jax.lax.stop_gradient(value)
        return jnp.where(condition, value, idle) if op.taken else jnp.where(condition, idle, value)

    return gate


def ignore_underflow(graph: FunctionGraph) -> None:
    """Never take the branch for 0 of a variable that is positive or on a simplex, in a graph that has been rewritten.

    The other branch has the variable's logarithm from its unconstrained value, and stays exact when the variable
    underflows. A Gamma(0.001, 0.001) has half of its mass there.
    """
    simplexes = {each for each in graph.inputs if (each.name or "").endswith("_simplex__")}

    def is_positive(node: Apply) -> bool:
        if isinstance(node.op, Softmax):
            return all(each in simplexes or isinstance(each, Constant) for each in graph_inputs(node.inputs))
        return isinstance(getattr(node.op, "scalar_op", None), Exp | Sigmoid) and node.inputs[0] in graph.inputs

    for node in graph.toposort():
        if isinstance(getattr(node.op, "scalar_op", None), EQ):
            value, other = node.inputs
            if isinstance(other, Constant) and not other.data.any() and value.owner and is_positive(value.owner):
                graph.replace(node.outputs[0], pt.lt(value, other), reason="ignore_underflow")


def gate_switches(graph: Any) -> None:
    """Put gates into a `FunctionGraph` that has had its last rewrite."""
    varying = set(graph.inputs)
    for node in graph.toposort():
        if varying.isdisjoint(node.inputs):
            continue
        varying.update(node.outputs)
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Switch) and not _is_check(*node.inputs):
            condition, first, second = node.inputs
            gated = node.op(
                condition, _gated(first, condition, True, varying), _gated(second, condition, False, varying)
            )
            varying.add(gated)
            graph.replace(node.outputs[0], gated, reason="gate_switches")


def _is_check(condition: Variable, *branches: Variable) -> bool:
    """Whether the switch only makes a whole term −∞, where no gradient is needed."""
    is_zero = any(isinstance(branch, Constant) and np.all(branch.data == -np.inf) for branch in branches)
    return is_zero and all(condition.type.broadcastable)


def _gated(branch: Variable, condition: Variable, taken: bool, varying: set[Any]) -> Any:
    copies: dict[Variable, Any] = {}

    def copy(variable: Variable, depth: int) -> Variable:
        if variable not in varying or not variable.type.dtype.startswith("float"):
            return variable
        if variable not in copies:
            node, axes = variable.owner, zip(variable.type.broadcastable, condition.type.broadcastable, strict=True)
            # What is computed once for many elements, such as a scale's logarithm, stays that way.
            is_shared = any(in_value and not in_condition for in_value, in_condition in axes)
            if node and isinstance(node.op, Elemwise) and len(node.outputs) == 1 and depth and not is_shared:
                copies[variable] = node.op(*(copy(each, depth - 1) for each in node.inputs))
            else:
                copies[variable] = variable if variable is branch else Gate(taken)(condition, variable)
            varying.add(copies[variable])
        return copies[variable]

    return copy(branch, _DEEPEST)
