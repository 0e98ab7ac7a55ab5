"""Run a gradient's program over the rows of the data in blocks that stay in a CPU's cache.

XLA makes each long array whole before it begins the next, so a likelihood of many rows waits on memory. Here one loop
takes a block through the terms and their derivatives, and keeps only the totals. The derivatives are JAX's own, taken
beforehand, so nothing changes but the order of the sums.
"""

import collections
import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.trees import Numbers
from jaxmc.core.xla.chains_last import ELEMENTWISE
from jaxmc.core.xla.dataflow import Dataflow, Node, Step, needed
from jaxmc.core.xla.jaxprs import bind
from jaxmc.core.xla.row_rules import Rule, rule_for

_BLOCK = 2048
"""Elements, in one chain's largest array of a block."""
_MOST_WHOLE = 2**13  # elements; shorter arrays stay in the cache as they are
_LONG = 1024
_FEWEST_ROWS = 64  # of a block
_WIDEST_MATRIX = 8  # columns
_MOST_PASSES = 2  # over the rows, each of which begins again from the parameters

Known = dict[Node, Array]


class Rows:
    """The steps that make or total arrays with rows of one length."""

    def __init__(self, length: int, rules: dict[Step, Rule]) -> None:
        self.length = length
        self.rules = rules
        self.totals = [step for step, rule in rules.items() if rule.result is None]
        self.largest = max(math.prod(node.shape) for step in rules for node in step.outputs)
        most = max(_BLOCK * length // self.largest, _FEWEST_ROWS)
        # A remainder needs a second copy of the block's code.
        sizes = range(min(most * 3 // 2, length // 2), most // 2, -1)
        self.size = next((size for size in sizes if length % size == 0), most)

    @classmethod
    def of(cls, graph: Dataflow, length: int) -> "Rows | None":
        """None if some array that varies must have all its rows at once, as when each row has a parameter."""
        if any(length in node.shape for node in (graph.inputs[-1], *graph.outputs)):
            return None
        rules: dict[Step, Rule] = {}
        for step in graph.steps:
            if step.outputs[0].varies and any(length in node.shape for node in (*step.inputs, *step.outputs)):
                if (rule := rule_for(step, length)) is None:
                    return None
                rules[step] = rule
        return cls(length, rules) if rules else None

    def gain_by_blocks(self) -> bool:
        """Not if reading a wide data matrix is most of the work, since XLA copies each block of it."""
        factors = (node for step in self.rules if step.name == "dot_general" for node in step.inputs)
        widest = max((math.prod(node.shape) for node in factors), default=0)
        return self.length >= 2 * self.size and widest <= _WIDEST_MATRIX * self.largest

    def total(self, totals: list[Step], steps: Sequence[Step], known: Known, held: set[Node]) -> None:
        """Add the results of these `totals` to what is `known`."""
        # A constant that is only spread over the rows costs nothing where it is used.
        spread = (step for step in steps if step.name == "broadcast_in_dim" and not step.outputs[0].varies)
        rules = {step: rule for step in spread if (rule := rule_for(step, self.length)) and rule.axes == [None]}
        rules |= {step: rule for step, rule in self.rules.items() if rule.result is not None}
        each_block = needed(list(rules), (node for step in totals for node in step.inputs))

        def operands(start: Numbers, size: int) -> list[list[Array]]:
            block: Known = {}

            def read(rule: Rule) -> Iterator[Array]:
                for node, axis in zip(rule.step.inputs, rule.axes, strict=True):
                    if axis is not None and node not in block:
                        block[node] = lax.dynamic_slice_in_dim(
                            known[node], start, size, axis, allow_negative_indices=False
                        )
                    yield known[node] if axis is None else block[node]

            for step in each_block:
                block.update(_holding(step, rules[step].on_block(list(read(rules[step])), size), held))
            return [list(read(self.rules[step])) for step in totals]

        def add_block(sums: list[Array], start: Numbers, size: int) -> list[Array]:
            triples = zip(totals, sums, operands(start, size), strict=True)
            return [self.rules[step].added(total, arrays) for step, total, arrays in triples]

        blocks, remainder = divmod(self.length, self.size)
        sums = [known[step.inputs[0]] if step.name == "scatter-add" else _of_no_rows(step) for step in totals]
        starts = np.arange(blocks, dtype=np.int32) * np.int32(self.size)
        sums = lax.scan(lambda sums, start: (add_block(sums, start, self.size), None), sums, starts)[0]
        if remainder:
            sums = add_block(sums, self.length - remainder, remainder)
        known.update(zip((step.outputs[0] for step in totals), sums, strict=True))


def run(graph: Dataflow, blocked: Sequence[Rows], *inputs: Array) -> list[Array]:
    """The graph's outputs."""
    in_blocks = {step for rows in blocked for step in rows.rules}
    passes, held = _passes(graph, blocked), _worth_holding(graph)
    known: Known = graph.constants | dict(zip(graph.inputs, inputs, strict=True))  # type: ignore[assignment]
    for number in range(max(passes.values(), default=0) + 1):
        for step in graph.steps:
            if passes[step] == number and step not in in_blocks:
                known.update(_holding(step, bind(step.equation, [known[node] for node in step.inputs]), held))
        for rows in blocked:
            if totals := [step for step in rows.totals if passes[step] == number]:
                rows.total(totals, graph.steps, known, held)
    return [known[node] for node in graph.outputs]


def worth_blocks(graph: Dataflow) -> list[Rows]:
    """The long arrays that can go by blocks, for each length. No step has rows of two of them."""
    shapes = {node.shape for step in graph.steps for node in step.outputs if node.varies}
    lengths = {max(shape) for shape in shapes if math.prod(shape) > _MOST_WHOLE}
    taken: list[Rows] = []
    for length in sorted(lengths, reverse=True):
        rows = Rows.of(graph, length)
        if rows and rows.gain_by_blocks() and not any(rows.rules.keys() & other.rules for other in taken):
            passes = _passes(graph, [*taken, rows])
            if all(len({passes[step] for step in each.totals}) <= _MOST_PASSES for each in (*taken, rows)):
                taken.append(rows)
    return taken


def _passes(graph: Dataflow, blocked: Sequence[Rows]) -> dict[Step, int]:
    """For each step, how many totals over rows must be finished, one after another, before it can run."""
    totals = {step for rows in blocked for step in rows.totals}
    ready: dict[Node, int] = {}
    passes = {}
    for step in graph.steps:
        passes[step] = max((ready.get(node, 0) for node in step.inputs), default=0)
        ready |= dict.fromkeys(step.outputs, passes[step] + (step in totals))
    return passes


def _worth_holding(graph: Dataflow) -> set[Node]:
    """Long elementwise results that several sums or scatters read. XLA would work each out again for every one."""
    readers: dict[Node, set[Step]] = collections.defaultdict(set)
    held = set()
    for step in reversed(graph.steps):
        own = set().union(*(readers[node] for node in step.outputs))
        is_fused = step.name in ELEMENTWISE or step.name in ("broadcast_in_dim", "reshape", "squeeze")
        result = step.outputs[0]
        if step.name in ELEMENTWISE and result.varies and math.prod(result.shape) >= _LONG and len(own) > 2:
            held.add(result)
            is_fused = False
        for node in step.inputs:
            readers[node] |= own if is_fused else {step}
    return held


def _holding(step: Step, results: list[Array], held: set[Node]) -> Iterator[tuple[Node, Array]]:
    for node, array in zip(step.outputs, results, strict=True):
        yield node, lax.optimization_barrier(array) if node in held else array


def _of_no_rows(step: Step) -> Array:
    form = step.equation.outvars[0].aval
    if step.name == "dot_general":
        return jnp.zeros(form.shape, form.dtype)
    # Reduced along an axis of no length, an array gives the reduction's identity.
    return bind(step.equation, [jnp.zeros((0, *form.shape), form.dtype)], axes=(0,))[0]
