"""Coupled spins as a log-density, with the structure that their kernels read."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.errors import JaxmcError
from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import Numbers, PyTree
from jaxmc.kernels.spins.geometry import Graph, Grid
from jaxmc.kernels.spins.values import Colours, Signs, total


class SpinSystem(Struct):
    """Calling it gives −energy / temperature. A vector of temperatures makes one independent lattice for each."""

    temperature: Numbers
    _geometry: Grid | Graph
    _field: Numbers
    """Broadcasts to the shape of the spins' features."""
    _values: Signs | Colours = static()
    _has_field: bool = static()
    _ferromagnetic: bool = static()

    @property
    def start(self) -> np.ndarray:
        """A position: every spin +1, or of colour 0."""
        return np.full(self._shape, self._values.of_index(0), np.min_scalar_type(-self._values.count))

    def __call__(self, spins: Numbers) -> Array:
        spins = self._checked(spins)
        logdensity = -jnp.sum(self._each(self._total_energy)(spins) / self.temperature)
        return jnp.where(self._values.valid(spins).all(), logdensity, -jnp.inf)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*jnp.shape(self.temperature), *self._geometry.shape)

    @property
    def _size(self) -> int:
        return math.prod(self._geometry.shape)

    def _each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function of one lattice, mapped over the temperatures if there are several."""
        return jax.vmap(function) if jnp.ndim(self.temperature) else function

    def _checked(self, spins: Numbers) -> Array:
        if getattr(spins, "shape", None) != self._shape:
            got = f"shape {spins.shape}" if hasattr(spins, "shape") else f"a {type(spins).__name__}"
            raise JaxmcError(f"The spins must be an array of shape {self._shape}, got {got}. Start from `model.start`.")
        dtype = np.dtype(spins.dtype)
        last = self._values.of_index(self._values.count - 1)
        if dtype.kind != "f" and not (dtype.kind in "iu" and np.iinfo(dtype).min <= last <= np.iinfo(dtype).max):
            raise JaxmcError(
                f"A spin is {self._values.description}, which {dtype} cannot hold. Start from `model.start`."
            )
        return jnp.asarray(spins)

    def _total_energy(self, spins: Array) -> Array:
        energy = -sum(_dot(self._values.pair(a, b), coupling) for a, b, coupling in self._geometry.bonds(spins))
        return jnp.asarray(energy - _dot(self._values.features(spins), self._field) if self._has_field else energy)


def _dot(terms: Array, weights: Numbers) -> Array:
    """Σ terms × weights. Terms that share a weight are added as integers, which is exact and faster."""
    if jnp.size(weights) == 1:
        return total(terms) * jnp.reshape(weights, ())
    shape = (1,) * (terms.ndim - jnp.ndim(weights)) + jnp.shape(weights)
    shared = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return jnp.sum(jnp.sum(terms.astype(np.int32), shared, np.int32, keepdims=True) * weights)


def require_system(model: object) -> SpinSystem:
    """`model`, which must be an Ising or Potts model."""
    if not isinstance(model, SpinSystem):
        raise JaxmcError(f"model must come from jaxmc.models.ising or jaxmc.models.potts, got {type(model).__name__}.")
    return model
