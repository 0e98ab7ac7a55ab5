"""Tempering: the densities (1 − β) · reference + β · target, in logs, that lead from an easy density to a hard one."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.density import Density, LogDensity, as_density, as_scalar
from jaxmc.core.trees import Position, is_float


def temper(logdensity: LogDensity, beta: Array | float, reference: LogDensity | None = None) -> Density:
    """The density at inverse temperature `beta`, which may be traced.

    With a `reference` it is exactly the reference at 0 and the target at 1, whatever the other's value or gradient.
    With none it is `beta` times the target, and what is impossible stays impossible at 0.
    """
    target = as_density(logdensity)

    def tempered(position: Position) -> Array:
        if reference is None:
            return blend(beta, target(_frozen_if(beta == 0, position)))
        base = as_scalar("The reference", reference(_frozen_if(beta == 1, position)))
        return blend(beta, target(_frozen_if(beta == 0, position)), base)

    if target.beta is None:
        return dataclasses.replace(target, function=tempered, beta=beta, reference=reference)
    combined = _combined_reference(target, beta, reference)
    return dataclasses.replace(target, function=tempered, beta=beta * target.beta, reference=combined)


def blend(beta: Array | float, target: Array, reference: Array | None = None) -> Array:
    """The tempered log-density, from the values of the target and of the reference."""
    beta = jnp.asarray(beta, target.dtype)
    if reference is None:
        return jnp.where(jnp.isinf(target), target, beta * target)
    reference = reference.astype(target.dtype)
    between = jnp.where(reference == -jnp.inf, reference, (1 - beta) * reference + beta * target)
    return jnp.where(beta == 0, reference, jnp.where(beta == 1, target, between))


def _frozen_if(condition: Array | bool, position: Position) -> Position:
    # A weight of zero does not cancel an infinite derivative; cutting the path to the position does.
    def freeze(leaf: Array) -> Array:
        return jnp.where(condition, lax.stop_gradient(leaf), leaf) if is_float(leaf) else leaf

    return jax.tree.map(freeze, position)


def _combined_reference(inner: Density, beta: Array | float, outer: LogDensity | None) -> LogDensity | None:
    """The one reference that tempering twice amounts to."""
    terms = [(beta * (1 - inner.beta), inner.reference), (1 - beta, outer)]
    given = [(weight, function) for weight, function in terms if function is not None]
    total = jnp.where(beta * inner.beta == 1, 1, 1 - beta * inner.beta) if given else 1

    def combined(position: Position) -> Array | float:
        return sum(jnp.where(weight == 0, 0, weight / total * function(position)) for weight, function in given)

    return combined if given else None
