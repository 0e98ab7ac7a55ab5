"""One chain's function, traced once and then run on many chains."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jaxmc.core import chains_last


def abstract(tree: Any) -> Any:
    """The shapes and dtypes of a pytree's leaves."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jax.numpy.shape(leaf), jax.numpy.result_type(leaf)), tree)


class ChainFunction:
    """`function(shared, own)`, traced on example arguments. `shapes` describes one chain's result."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any, own: Any) -> None:
        self.program, self.shapes = jax.make_jaxpr(function, return_shape=True)(abstract(shared), abstract(own))

    def __call__(self, shared: Any, own: Any, axis: int, *, in_turn: bool = False) -> Any:
        """Map over `axis` (0 or -1) of every leaf of `own`. The results have their chains on the same axis.

        With `in_turn`, chains on axis 0 run one after another.
        """
        shared, own = jax.tree.leaves(shared), jax.tree.leaves(own)
        if axis == -1:
            results = chains_last.evaluate(self.program, shared, own)
        elif in_turn:
            results = jax.lax.map(lambda own: jaxpr_as_fun(self.program)(*shared, *own), own)
        else:
            results = jax.vmap(lambda own: jaxpr_as_fun(self.program)(*shared, *own))(own)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def largest_array(self) -> int:
        """The number of elements in the largest array that one chain computes."""
        return max(_sizes(self.program.jaxpr), default=1)


def _sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        # A matrix that is only converted or turned on its way into a product is data that the chains share.
        if equation.primitive.name not in ("transpose", "convert_element_type"):
            yield from (math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from _sizes(inner)
