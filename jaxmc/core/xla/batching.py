"""One chain's function, traced once and then run on many chains."""

import contextlib
import math
from collections.abc import Callable, Iterable

import jax
from jax import Array

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import chains_last, jaxprs, lean_gradient, platform
from jaxmc.core.xla.jaxprs import Equation, abstract


class ChainFunction:
    """`function(shared, own)`, traced on example arguments. `shapes` describes one chain's result."""

    def __init__(self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, own: PyTree) -> None:
        self.arguments = abstract(shared), abstract(own)
        self._blocked: list[int] = []
        with platform.full_precision(), lean_gradient.only_to_run(self._blocked):
            program, self.shapes = jax.make_jaxpr(function, return_shape=True)(*self.arguments)
        self.program = jaxprs.snapshot(program)

    def of_one(self, shared: PyTree, own: PyTree) -> PyTree:
        """The function for one chain, with no batching at all."""
        results = jaxprs.as_function(self.program)(*jax.tree.leaves((shared, own)))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def __call__(self, shared: PyTree, own: PyTree, axis: int, *, in_turn: bool = False) -> PyTree:
        """Map over `axis` (0 or -1) of every leaf of `own`. The results have their chains on the same axis.

        With `in_turn`, the chains run one after another.
        """
        results = self._map(jax.tree.leaves(shared), jax.tree.leaves(own), axis, in_turn)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def _map(self, shared: list[Array], own: list[Array], axis: int, in_turn: bool) -> list[Array]:
        """By the fastest way that can run the whole program. Only the last way's errors are the program's own."""

        def one(own: list[Array]) -> list[Array]:
            return jaxprs.as_function(self.program)(*shared, *own)

        if not in_turn:
            if axis == -1 and chains_last.handles(self.program):
                with contextlib.suppress(Exception):
                    return chains_last.evaluate(self.program, shared, own)
            with contextlib.suppress(NotImplementedError):  # no batching rule, as for a callback with no `vmap_method`
                return _traced_apart(jax.vmap(one, axis, axis), own)
        results = jax.lax.map(one, [jax.numpy.moveaxis(leaf, axis, 0) for leaf in own])
        return [jax.numpy.moveaxis(result, 0, axis) for result in results]

    def largest_array(self) -> int:
        """The number of elements in the largest array that one chain computes."""
        return max([_largest(jaxprs.equations(self.program)), *self._blocked])

    def footprint(self) -> int:
        """The same, but of an array that goes by blocks of rows only a block counts."""
        if not self._blocked:
            return self.largest_array()
        shared, own = map(jax.tree.leaves, self.arguments)
        found = []

        def apply(equation: Equation, of_the_chain: list[bool]) -> list[bool]:
            if any(of_the_chain):
                found.append(equation)
                found.extend(each for inner in jaxprs.inner_programs(equation) for each in jaxprs.equations(inner))
            return [any(of_the_chain)] * len(equation.outvars)

        jaxprs.interpret(self.program, [False] * len(shared) + [True] * len(own), apply, lambda _: False)
        return _largest(found)

    def all_bytes(self) -> int:
        """Of every array that one chain computes, were none fused away or overwritten."""
        shapes = (output.aval for equation in jaxprs.equations(self.program) for output in equation.outvars)
        return sum(shape.size * shape.dtype.itemsize for shape in shapes if hasattr(shape, "dtype"))

    def largest_factor(self) -> int:
        """The number of elements in the largest operand of a matrix product."""
        products = (each for each in jaxprs.equations(self.program) if each.primitive.name == "dot_general")
        return max((math.prod(operand.aval.shape) for each in products for operand in each.invars), default=0)


def _largest(equations: Iterable[Equation]) -> int:
    # A matrix that is only cut, converted or turned on its way into a product is data that the chains share.
    made = (
        each for each in equations if each.primitive.name not in ("dynamic_slice", "transpose", "convert_element_type")
    )
    return max((math.prod(getattr(output.aval, "shape", ())) for each in made for output in each.outvars), default=1)


def _traced_apart(function: Callable[[list[Array]], list[Array]], own: list[Array]) -> list[Array]:
    """`function(own)`, such that a failure half-way leaves none of its side effects in the caller's program."""
    return jax.jit(function, inline=True)(own)
