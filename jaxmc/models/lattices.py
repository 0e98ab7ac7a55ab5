"""Ising and Potts models on a lattice or a graph."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers
from jaxmc.kernels.spins.geometry import Graph, Grid
from jaxmc.kernels.spins.system import SpinSystem
from jaxmc.kernels.spins.values import Colours, Signs, total
from jaxmc.models.couplings import finite_numbers, geometry_of


class SpinModel(SpinSystem):
    """A log-density of spins. Each measurement is of one position, and has an entry for each temperature."""

    def energy(self, spins: ArrayLike) -> Array:
        """The energy per spin of the position `spins`."""
        return self._each(self._total_energy)(self._checked(spins)) / self._size

    def magnetization(self, spins: ArrayLike) -> Array:
        """The mean spin; for a Potts model (q f − 1) / (q − 1), where f is the share of colour 0."""
        return self._each(lambda one: self._orders(one)[0])(self._checked(spins))

    def abs_magnetization(self, spins: ArrayLike) -> Array:
        """The absolute mean spin; for a Potts model (q f − 1) / (q − 1), where f is the commonest colour's share."""
        return self._each(lambda one: jnp.max(self._orders(one)))(self._checked(spins))

    def correlation(self, spins: ArrayLike, distance: int | Sequence[int] = 1) -> Array:
        """The mean of s s′ over pairs this far apart along an axis; for a Potts model, of (q [s = s′] − 1) / (q − 1).

        Several distances add a last axis. A graph has only the distance 1, which is the mean over its edges.
        """
        distances = [validation.whole_number("distance", each, least=0) for each in np.ravel(distance).tolist()]
        if not distances:
            raise JaxmcError(f"distance must be a whole number or a list of at least one, got {distance!r}.")
        each = self._each(lambda one: jnp.stack([self._correlation(one, apart) for apart in distances]))
        result = each(self._checked(spins))
        return result if np.ndim(distance) else result[..., 0]

    def observables(self, spins: ArrayLike) -> dict[str, Array]:
        """For `track`: "energy" and "abs_magnetization", and "magnetization" if a field breaks the symmetry."""
        signed = {"magnetization": self.magnetization(spins)} if self._has_field else {}
        return {"energy": self.energy(spins), "abs_magnetization": self.abs_magnetization(spins), **signed}

    def _excess(self, matches: Array, trials: int) -> Array:
        """0 for as many matches as chance gives, and 1 for all."""
        count = self._values.count
        return (count * matches.astype(float) - trials) / (trials * (count - 1.0))

    def _orders(self, spins: Array) -> Array:
        if isinstance(self._values, Signs):
            return total(spins) * jnp.array([1.0, -1.0]) / self._size
        counts = jnp.sum(self._values.features(spins.ravel()), axis=1, dtype=np.int32)
        return self._excess(counts, self._size)

    def _correlation(self, spins: Array, distance: int) -> Array:
        geometry = self._geometry
        if isinstance(geometry, Graph):
            pairs = [(first, second) for first, second, _ in geometry.bonds(spins) if distance == 1 and first.size]
        else:
            pairs = [
                (line, jnp.roll(line, distance, 0)) if periodic else (line[distance:], line[: len(line) - distance])
                for axis, periodic in enumerate(geometry.periodic)
                if distance < len(line := jnp.moveaxis(spins, axis, 0))
            ]
        if not pairs:
            limit = f"less than {max(geometry.shape)}" if isinstance(geometry, Grid) else "1 on a graph, with edges"
            raise JaxmcError(f"distance must be {limit}, got {distance}.")
        matches = sum(total(first == second) for first, second in pairs)
        return self._excess(jnp.asarray(matches), sum(first.size for first, _ in pairs))


@validation.strict_keywords
def ising(
    shape: int | Sequence[int],
    temperature: Numbers,
    *,
    coupling: Numbers = 1.0,
    field: Numbers = 0.0,
    periodic: bool | Sequence[bool] | None = None,
    edges: Numbers = None,
) -> SpinModel:
    """Spins of ±1 with density ∝ exp((Σ J s s′ + Σ h s) / T), where the first sum takes each bond once.

    The model is the log-density: `sample(model, model.start, kernel=spin_sweep(model), track=model.observables)`.

    Args:
        shape: the sides of a lattice, or the number of sites of a ring or a graph.
        temperature: T, or a vector of them, which adds a leading axis to the spins with one lattice for each.
        coupling: J. On a lattice it is one number, one for each axis, or an array `(axis, *shape)` for the bond from
            each site to the next. With `edges`, it is one number or one for each. A symmetric matrix, dense or
            sparse, with a row for each site, is itself a graph.
        field: h, one number or one for each site.
        periodic: for all axes or for each; by default True. A periodic side of 2 has double bonds.
        edges: pairs of sites, numbered from 0, in place of a lattice.

    Returns:
        The model, which is a log-density of spins. It has a `start`, and the measurements `energy`, `magnetization`,
        `abs_magnetization`, `correlation` and `observables`, each a function of one position.

    Example:
        >>> import jaxmc
        >>> model = jaxmc.models.ising((8, 8), temperature=1.2)
        >>> run = jaxmc.sample(model, model.start, kernel=jaxmc.swendsen_wang(model), track=model.energy)
        >>> print(f"{run.draws.mean():.1f}")  # nearly every bond is satisfied
        -2.0

    References:
        Ising (1925), Beitrag zur Theorie des Ferromagnetismus.
    """
    geometry, ferromagnetic = geometry_of(shape, coupling, periodic, edges)
    field = finite_numbers("field", field)
    if field.shape not in ((), geometry.shape):
        raise JaxmcError(f"field must be one number or have the shape {geometry.shape}, got shape {field.shape}.")
    field = field.reshape(1, *(field.shape or (1,) * len(geometry.shape)))
    return _spin_model(temperature, geometry, field, Signs(), ferromagnetic)


@validation.strict_keywords
def potts(
    shape: int | Sequence[int],
    temperature: Numbers,
    *,
    num_colours: int,
    coupling: Numbers = 1.0,
    field: Numbers = 0.0,
    periodic: bool | Sequence[bool] | None = None,
    edges: Numbers = None,
) -> SpinModel:
    """Spins of colour 0, ..., q − 1 with density ∝ exp((Σ J [s = s′] + Σ h(s)) / T). Two colours are Ising at J / 2.

    The model is the log-density: `sample(model, model.start, kernel=spin_sweep(model), track=model.observables)`.

    Args:
        shape: the sides of a lattice, or the number of sites of a ring or a graph.
        temperature: T, or a vector of them, which adds a leading axis to the spins with one lattice for each.
        num_colours: q, at least 2.
        coupling: J. On a lattice it is one number, one for each axis, or an array `(axis, *shape)` for the bond from
            each site to the next. With `edges`, it is one number or one for each. A symmetric matrix, dense or
            sparse, with a row for each site, is itself a graph.
        field: h. One number favours colour 0. Otherwise it has shape `(q,)` or `(*shape, q)`.
        periodic: for all axes or for each; by default True. A periodic side of 2 has double bonds.
        edges: pairs of sites, numbered from 0, in place of a lattice.

    Returns:
        The model, which is a log-density of spins. It has a `start`, and the measurements `energy`, `magnetization`,
        `abs_magnetization`, `correlation` and `observables`, each a function of one position.

    Example:
        >>> import jaxmc
        >>> model = jaxmc.models.potts((8, 8), temperature=1.0, num_colours=3)
        >>> print(model.energy(model.start), model.magnetization(model.start))  # all of colour 0
        -2.0 1.0

    References:
        Potts (1952), Some generalized order-disorder transformations.
    """
    count = validation.whole_number("num_colours", 0 if num_colours is None else num_colours, least=2)
    geometry, ferromagnetic = geometry_of(shape, coupling, periodic, edges)
    field = finite_numbers("field", field)
    if field.shape not in ((), (count,), (*geometry.shape, count)):
        raise JaxmcError(
            f"field must be one number or have the shape {(count,)} or {(*geometry.shape, count)}, got shape "
            f"{field.shape}."
        )
    field = field if field.ndim else field * (np.arange(count) == 0)
    by_colour = field.reshape(-1, count).T.reshape(count, *(field.shape[:-1] or (1,) * len(geometry.shape)))
    return _spin_model(temperature, geometry, by_colour, Colours(count), ferromagnetic)


def _spin_model(
    temperature: Numbers, geometry: Grid | Graph, field: Numbers, values: Signs | Colours, ferromagnetic: bool
) -> SpinModel:
    temperature = finite_numbers("temperature", temperature)
    if temperature.ndim > 1 or not temperature.size:
        raise JaxmcError(f"temperature must be one number or a vector of them, got shape {temperature.shape}.")
    if not validation.is_traced(temperature) and temperature.min() <= 0:
        raise JaxmcError(
            f"temperature must be above 0, got {temperature.min():g}. For an antiferromagnet make the coupling "
            "negative, and for a ground state anneal."
        )
    return SpinModel(
        temperature=temperature,
        _geometry=geometry,
        _field=field,
        _values=values,
        _has_field=validation.is_traced(field) or bool(field.any()),
        _ferromagnetic=ferromagnetic,
    )
