"""A PyMC model's log-density term by term, for its discrete variables."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.converters.discrete_latents import Joint, ruled_out
from jaxmc.converters.valid_start import Point
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers

if TYPE_CHECKING:
    import pymc
    from pytensor.graph import Variable


def pymc_joint(
    model: "pymc.Model", translated: Callable[[list["Variable"]], Callable[[Point], Sequence[Array]]]
) -> Joint:
    """`translated(outputs)` is a function of the model's value variables."""
    discrete = [rv for rv in model.free_RVs if model.rvs_to_values[rv] in model.discrete_value_vars]
    for rv in discrete:
        if getattr(rv.owner.op, "ndim_supp", 0) and "MarkovChain" not in type(rv.owner.op).__name__:
            raise JaxmcError(
                f"The free variable {rv.name!r} is a discrete vector whose elements are tied together, as a "
                "multinomial's are. Write it as a categorical for each trial, or as a binomial for each element given "
                "those before."
            )
    terms = [_unchecked(term) if model.check_bounds else (term, []) for term in model.logp(sum=False)]
    limits = {rv.name: model.replace_rvs_by_values(pair) for rv in discrete if (pair := _bounds(rv))}
    graphs, structure = jax.tree.flatten((terms, limits))
    function = translated(graphs)

    def joint(point: Point, data: None = None) -> tuple[list[Array], dict[str, tuple[Numbers, Numbers]]]:
        terms, limits = jax.tree.unflatten(structure, function(point))
        return [
            functools.reduce(ruled_out, map(jnp.logical_not, conditions), term) for term, conditions in terms
        ], limits

    return joint


def _bounds(rv: Any) -> list[Any] | None:
    import pymc
    import pytensor.tensor as pt

    op = rv.owner.op
    if isinstance(op, pymc.Bernoulli):
        return [pt.constant(0), pt.constant(1)]
    if isinstance(op, pymc.DiscreteUniform):
        return list(op.dist_params(rv.owner))
    if isinstance(op, pymc.Categorical):
        return [pt.constant(0), op.dist_params(rv.owner)[0].shape[-1] - 1]
    if isinstance(op, pymc.Binomial | pymc.BetaBinomial):
        return [pt.constant(0), op.dist_params(rv.owner)[0]]
    return None


def _unchecked(term: Any) -> tuple[Any, list[Any]]:
    """`term` less its outermost checks, and their conditions element by element.

    PyMC's check makes every element −∞ if one parameter is invalid, so each would seem to depend on all the labels.
    """
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.scalar import Add
    from pytensor.tensor.basic import Alloc

    op, inputs = (term.owner.op, term.owner.inputs) if term.owner else (None, [])
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        inner, conditions = _unchecked(inputs[0])
        return inner, conditions + [each for condition in inputs[1:] for each in _conjuncts(condition)]
    if isinstance(op, Alloc):
        inner, conditions = _unchecked(inputs[0])
        return op(inner, *inputs[1:]), conditions
    if isinstance(getattr(op, "scalar_op", None), Add) and type(op).__name__ == "Elemwise":
        parts = [_unchecked(each) for each in inputs]
        return op(*(part for part, _ in parts)), [each for _, conditions in parts for each in conditions]  # type: ignore[misc]
    return term, []


def _conjuncts(condition: Any) -> Iterator[Any]:
    from pytensor.tensor.basic import MakeVector, ScalarFromTensor
    from pytensor.tensor.math import All

    if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
        for each in condition.owner.inputs:
            yield from _conjuncts(each)
    else:
        yield condition
