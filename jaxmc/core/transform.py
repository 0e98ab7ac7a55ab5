"""A whole position as one unconstrained vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.support import Shape, Support
from jaxmc.core.trees import Position, pack, unpack


@dataclasses.dataclass(frozen=True)
class Transform:
    """The map between positions of one structure and unconstrained vectors. It is hashable."""

    structure: Any
    supports: tuple[Support, ...]
    free_shapes: tuple[Shape, ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, position: Position, support: Any) -> "Transform":
        """For a floating-point `position` and its resolved `support`."""
        leaves, structure = jax.tree.flatten(position)
        supports = tuple(jax.tree.leaves(support))
        shapes = tuple(each.free_shape(jnp.shape(leaf)) for each, leaf in zip(supports, leaves, strict=True))
        return cls(structure, supports, shapes, tuple(map(jnp.result_type, leaves)))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.free_shapes))

    def constrain(self, vector: Array) -> tuple[Position, Any]:
        """The position on its natural scale, and the log of the Jacobian determinant."""
        pieces = zip(self.supports, unpack(vector, self.free_shapes), self.dtypes, strict=True)
        pairs = [support.constrain(lax.convert_element_type(free, dtype)) for support, free, dtype in pieces]
        return self.structure.unflatten(value for value, _ in pairs), sum(log_jacobian for _, log_jacobian in pairs)

    def unconstrain(self, position: Position) -> Array:
        """The inverse of `constrain`."""
        pieces = zip(self.supports, jax.tree.leaves(position), self.dtypes, strict=True)
        free = [support.unconstrain(lax.convert_element_type(leaf, dtype)) for support, leaf, dtype in pieces]
        return pack(free, jnp.result_type(*self.dtypes))
