"""Which operations can take the rows of their operands a block at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.xla.chains_last import ELEMENTWISE
from jaxmc.core.xla.dataflow import Node, Step
from jaxmc.core.xla.jaxprs import bind

Axis = int | None

_TOTALS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.bitwise_and,
    "reduce_or": jnp.bitwise_or,
    "dot_general": jnp.add,
}
# Each acts along the axes that this setting names, and treats all places on any other alike.
_ALONG = {"concatenate": "dimension", "rev": "dimensions", "argmax": "axes", "argmin": "axes", "reduce_prod": "axes"}
_ALONG |= dict.fromkeys(("cumsum", "cumprod", "cumlogsumexp", "split", "unstack"), "axis")
_SIZES = {"broadcast_in_dim": "shape", "reshape": "new_sizes", "slice": "limit_indices"}


class Rule(NamedTuple):
    """How a step runs on a block."""

    step: Step
    axes: Sequence[Axis]
    """For each operand, that of its rows. None if it is taken whole."""
    result: Axis
    """That of the results' rows. None if the step totals over them."""

    def on_block(self, arrays: Sequence[Array], rows: int) -> list[Array]:
        changes = {}
        if setting := _SIZES.get(self.step.name):
            changes[setting] = self._resized(self.step.equation.params[setting], rows)
        results = bind(self.step.equation, arrays, **changes)
        # Each use of a rule is a trial of it too, should JAX come to mean something else by the operation's settings.
        if [each.shape for each in results] != [self._resized(node.shape, rows) for node in self.step.outputs]:
            raise NotImplementedError(f"the rule for {self.step.name} gives other shapes")
        return results

    def added(self, total: Array, arrays: Sequence[Array]) -> Array:
        """The `total` of the earlier blocks, with this one's."""
        if self.step.name == "scatter-add":
            return bind(self.step.equation, [total, *arrays[1:]])[0]
        return _TOTALS[self.step.name](total, bind(self.step.equation, arrays)[0])

    def _resized(self, shape: Sequence[int], rows: int) -> tuple[int, ...]:
        return tuple(rows if axis == self.result else size for axis, size in enumerate(shape))


def axis_of(node: Node, length: int) -> Axis:
    """The only one of that length."""
    return node.shape.index(length) if node.shape.count(length) == 1 else None


def rule_for(step: Step, length: int) -> Rule | None:
    """For rows that number `length`, if no row of a result reads another row of an operand, or the step is a total."""
    if any(node.shape.count(length) > 1 for node in (*step.inputs, *step.outputs)):
        return None
    axes = [axis_of(node, length) for node in step.inputs]
    result, *others = {axis_of(node, length) for node in step.outputs}
    return Rule(step, axes, result) if not others and _keeps_rows_apart(step, axes, result) else None


def _keeps_rows_apart(step: Step, axes: list[Any], result: Axis) -> bool:
    name, params = step.name, step.equation.params
    if name == "dot_general":
        return _is_product_by_rows(params["dimension_numbers"], *axes)
    if name == "scatter-add":
        return _is_indexed_by_rows(step, *axes)
    if name in _TOTALS:
        return axes[0] is not None
    if result is None:
        return False
    if name in ELEMENTWISE or name in ("broadcast_in_dim", "squeeze", "transpose"):
        return True
    if name == "gather":
        return _is_indexed_by_rows(step, axes[0], axes[1], result)
    if name == "pad":
        return axes[0] == result and not any(params["padding_config"][result])
    if None in axes:
        return False
    if name == "reshape":
        shape = step.inputs[0].shape
        order = list(params["dimensions"] or range(len(shape)))
        before = (shape[axis] for axis in order[: order.index(axes[0])])
        return math.prod(before) == math.prod(step.outputs[0].shape[:result])
    if name in _ALONG:
        along = params[_ALONG[name]]
        return len(set(axes)) == 1 and axes[0] not in (along if isinstance(along, tuple) else (along,))
    return name == "stack" or (name == "slice" and axes[0] == result)


def _is_product_by_rows(numbers: Any, left: Axis, right: Axis) -> bool:
    """The rows are those of one factor alone, or the two factors' rows are paired."""
    if left is None or right is None:
        return (left, right) != (None, None)
    return any((left, right) in zip(*pairs, strict=True) for pairs in numbers)


def _is_indexed_by_rows(step: Step, table: Axis, indices: Axis, entries: Axis) -> bool:
    """Each row has its own indices, into a table that has no rows or into its own row of one."""
    window, _, _, table_batch, indices_batch = step.equation.params["dimension_numbers"]
    if indices in (None, len(step.inputs[1].shape) - 1) or entries is None or entries in window:
        return False
    return table is None or (table, indices) in zip(table_batch, indices_batch, strict=True)
