"""The loop of a sparse factorisation and its solves, with its structure held in arrays."""

from typing import Any

import jax
from jax import Array, lax

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def at(array: Array, places: Array) -> Array:
    """`array[places]`, for places that are in range."""
    return array.at[places].get(**_IN_BOUNDS)


def added(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].add(values, **_IN_BOUNDS)


@jax.custom_vjp
def narrow_product(fixed: Array, vector: Array) -> Array:
    """Of a tall matrix that is never differentiated. As a sum it fuses with what follows, where a product would not."""
    return (fixed * vector).sum(axis=1)


def _product_backwards(fixed: Array, slopes: Array) -> tuple[None, Array]:
    return None, lax.dot(slopes, fixed, precision="highest")  # a GPU's default would round to 10 bits


narrow_product.defvjp(lambda fixed, vector: (narrow_product(fixed, vector), fixed), _product_backwards)


def sweep(work: Array, operations: Array) -> Array:
    """`work` after `work[t] -= work[a] * work[b] / work[d]` for each (t, a, b, d), which are (batch, 4, operation).

    The structure is held in arrays, so one small loop serves scalars, blocks, bands and sparse fields alike.
    No entry may change in or after a batch that reads it. So the result is all that the gradient needs.
    """
    return _sweep(work, operations) if operations.size else work


@jax.custom_vjp
def _sweep(work: Array, operations: Array) -> Array:
    def apply(work: Array, batch: Array) -> tuple[Array, None]:
        # Fused with its gathers and its scatter, the arithmetic is not vectorised, and takes twice as long.
        first, second, pivot = lax.optimization_barrier([at(work, places) for places in batch[1:]])
        return added(work, batch[0], lax.optimization_barrier(-first * second / pivot)), None

    return lax.scan(apply, work, operations)[0]


def _sweep_forwards(work: Array, operations: Array) -> tuple[Array, tuple[Array, Array]]:
    result = _sweep(work, operations)
    return result, (result, operations)


def _sweep_backwards(kept: tuple[Array, Array], slopes: Array) -> tuple[Array, None]:
    result, operations = kept

    def undo(slopes: Array, batch: Array) -> tuple[Array, None]:
        first, second, pivot = at(result, batch[1:])
        slope = lax.optimization_barrier(at(slopes, batch[0]) / pivot)
        changes = -slope * second, -slope * first, slope * first * second / pivot
        for places, change in zip(batch[1:], changes, strict=True):
            slopes = added(slopes, places, change)
        return slopes, None

    return lax.scan(undo, slopes, operations, reverse=True)[0], None


_sweep.defvjp(_sweep_forwards, _sweep_backwards)
