"""A whole position as one unconstrained vector."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxmc.core import random
from jaxmc.core.support import Shape, Support
from jaxmc.core.trees import Position, PyTree, pack, unpack

_LOG_STEP = 16  # long enough for rounding not to matter, and too short to leave the values that count as 0


@dataclasses.dataclass(frozen=True)
class Transform:
    """The map between positions of one structure and unconstrained vectors. It is hashable."""

    structure: PyTreeDef
    supports: tuple[Support, ...]
    free_shapes: tuple[Shape, ...]
    given_dtypes: tuple[np.dtype, ...]
    units: tuple[float, ...] | None = None
    """What 1 in each entry of the vector stands for. Their constant Jacobian is left out."""

    @classmethod
    def of(cls, position: Position, support: PyTree) -> "Transform":
        """For a floating-point `position` and its resolved `support`."""
        leaves, structure = jax.tree.flatten(position)
        supports = tuple(jax.tree.leaves(support))
        shapes = tuple(each.free_shape(jnp.shape(leaf)) for each, leaf in zip(supports, leaves, strict=True))
        return cls(structure, supports, shapes, tuple(map(jnp.result_type, leaves)))

    def in_units(self) -> "Transform":
        """With the units that the supports offer, if they do."""
        pairs = list(zip(self.supports, map(math.prod, self.free_shapes), strict=True))
        units = tuple(unit for each, size in pairs for unit in each.units or (1.0,) * size)
        return dataclasses.replace(self, units=units) if set(units) - {1.0} else self

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        """In the precision of the moment, since a kernel that was tuned in float64 may be stepped in float32."""
        return tuple(map(jax.dtypes.canonicalize_dtype, self.given_dtypes))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.free_shapes))

    @property
    def has_radii(self) -> bool:
        """Whether many vectors stand for one position, as for an angle."""
        return any(each.has_radius for each in self.supports)

    def with_new_radii(self, key: Array, vector: Array) -> Array:
        """A vector for the same position, drawn from its distribution given that."""
        units = np.array(self.units or 1.0, vector.dtype)
        keys, pieces = random.split(key, len(self.supports)), unpack(vector * units, self.free_shapes)
        triples = zip(self.supports, keys, pieces, strict=True)
        return pack([support.with_new_radius(own, free) for support, own, free in triples], vector.dtype) / units

    def constrain(self, vector: Array) -> tuple[Position, Array | float]:
        """The position on its natural scale, and the log of the Jacobian determinant."""
        if self.units:
            vector = vector * np.array(self.units, vector.dtype)
        pieces = zip(self.supports, unpack(vector, self.free_shapes), self.dtypes, strict=True)
        pairs = [support.constrain(lax.convert_element_type(free, dtype)) for support, free, dtype in pieces]
        return self.structure.unflatten(value for value, _ in pairs), sum(log_jacobian for _, log_jacobian in pairs)

    def extended(self, density: Callable[[Position], Array], position: Position) -> Array:
        """`density`, carried on as a power law to entries that are too small for a float.

        A Dirichlet(0.001) has half of its mass there. The exponent takes a second evaluation, which is in a loop so
        that a batch of chains skips it unless one of them needs it.
        """
        value = density(position)
        if not any(each.may_underflow for each in self.supports):
            return value
        held, leaves = lax.stop_gradient((value, jax.tree.leaves(position)))
        shortfalls = [each.shortfall(leaf) for each, leaf in zip(self.supports, leaves, strict=True)]
        steps = jnp.max(jnp.array([each.max(initial=0) for each in shortfalls])) / _LOG_STEP

        def extrapolate(_: object) -> tuple[Array, Array]:
            raised = [
                leaf * jnp.exp(each / steps).astype(leaf.dtype) for leaf, each in zip(leaves, shortfalls, strict=True)
            ]
            rise = steps * (held - density(self.structure.unflatten(raised)))
            return jnp.zeros((), bool), rise.astype(held.dtype)

        waiting = (steps > 0) & jnp.isfinite(held)
        _, rise = lax.while_loop(lambda carry: carry[0], extrapolate, (waiting, jnp.zeros_like(held)))
        return value + lax.stop_gradient(rise)

    def unconstrain(self, position: Position) -> Array:
        """The inverse of `constrain`."""
        pieces = zip(self.supports, jax.tree.leaves(position), self.dtypes, strict=True)
        free = [support.unconstrain(lax.convert_element_type(leaf, dtype)) for support, leaf, dtype in pieces]
        vector = pack(free, jnp.result_type(*self.dtypes))
        return vector / np.array(self.units, vector.dtype) if self.units else vector
