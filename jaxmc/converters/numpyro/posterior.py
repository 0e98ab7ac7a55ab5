"""A NumPyro model as functions of an unconstrained position."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.converters.discrete_latents import Latents
from jaxmc.converters.numpyro.arguments import Arguments
from jaxmc.converters.numpyro.padding import log_filler, log_mass
from jaxmc.converters.numpyro.sites import (
    Sites,
    bounds,
    checked_terms,
    invalid_entries,
    log_terms,
    masked_entries,
    partly_observed,
)
from jaxmc.converters.numpyro.transforms import natural_value
from jaxmc.converters.valid_start import Point
from jaxmc.core.betainc import with_derivatives
from jaxmc.core.errors import JaxmcError
from jaxmc.core.numerics import NeedsFloat64, is_float64
from jaxmc.core.trees import Numbers, Position, PyTree, is_float

Data = Mapping[str, PyTree]


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """A point has all the latent variables. A position lacks those that `latents` sums out.

    Attributes:
        fixed: the values of the `param` and `mutable` sites.
        unwrapped: for each site that `CircularReparam` added, its angle.
        plain: whether it has NumPyro's own transforms, and no check of the parameters.
        needs_betainc: whether it takes derivatives of `betainc` that JAX lacks.
        needs_int64: whether its arithmetic on the integers of `data` overflows in 32 bits.
        padded: latent sites whose masked entries have no effect on anything.
        anchor: a point at which to count the padding.
    """

    model: Callable[..., object]
    arguments: Arguments
    fixed: Mapping[str, PyTree] = dataclasses.field(default_factory=dict)
    unwrapped: Mapping[str, str] = dataclasses.field(default_factory=dict)
    plain: bool = False
    needs_betainc: bool = False
    needs_int64: bool = False
    padded: tuple[str, ...] = ()
    anchor: Point = dataclasses.field(default_factory=dict)
    latents: Latents | None = None

    def logdensity(self, position: Position, data: Data) -> jax.Array:
        def normalised() -> jax.Array:
            if self.latents or not all(map(is_float, position.values())):
                return (self.latents or Latents(self.joint, (), ())).logdensity(position, data)
            sites = self.sites(position, data)
            terms = [*log_terms(sites).values(), *(log_filler(sites, name, position) for name in self.padded)]
            total = sum(map(jnp.sum, terms), 0.0)
            for site in sites.values():
                for flags in invalid_entries(site) if site["type"] == "sample" and not self.plain else ():
                    total = jnp.where(flags.any(), -jnp.inf, total)
            return jnp.asarray(total)

        total = with_derivatives(normalised) if self.needs_betainc else normalised()
        return total + self._padding_mass(data) if self.padded else total

    def joint(self, point: Point, data: Data) -> tuple[list[jax.Array], dict[str, tuple[Numbers, Numbers]]]:
        """See `discrete_latents.Joint`."""
        sites = self.sites(point, data)
        terms = [*(log_filler(sites, name, point) for name in self.padded), *checked_terms(sites, plain=self.plain)]
        limits = {name: bounds(sites[name]) for name, leaf in point.items() if not is_float(leaf)}
        return terms, {name: pair for name, pair in limits.items() if all(each is not None for each in pair)}

    def track(self, position: Position, data: Data) -> dict[str, PyTree]:
        point = jax.tree.map(jnp.asarray, position)
        if self.latents:  # compiled, since a start is validated outside any trace
            point = jax.jit(functools.partial(self.latents.completed, data=data), inline=True)(point)
        sites = self.sites(point, data, jacobian=False)
        values = _recorded(sites, point)
        imputed = partly_observed(sites)
        for name in self.padded:
            if name in imputed or is_float(point[name]):
                shown = values[imputed[name]] if name in imputed else 0
                values[name] = jnp.where(masked_entries(sites[name], jnp.ndim(values[name])), shown, values[name])
        return values | {name: values[angle] for name, angle in self.unwrapped.items()}

    def excess(self, position: Position, data: Data) -> Numbers:
        """See `Origin.excess`."""
        for name in self.unwrapped:
            raise JaxmcError(
                f"CircularReparam gives {name!r} a density with no finite integral. Leave it out: jaxmc passes the cut "
                "of a von Mises site by itself."
            )
        return self._padding_mass(data) if self.padded else 0

    def _padding_mass(self, data: Data) -> jax.Array:
        """A constant that leaves the density NumPyro's own where the padding is 0. Stored runs are known by that."""
        sites = self.sites(self.anchor, data, jacobian=False)
        return sum((log_mass(sites, name, self.anchor).sum() for name in self.padded), jnp.zeros(()))

    def sites(self, point: Point, data: Data, *, jacobian: bool = True) -> Sites:
        """With `jacobian`, each transform's is among them as a factor."""
        from numpyro import handlers

        if self.needs_int64 and not is_float64() and any(isinstance(each, jax.Array) for each in data.values()):
            raise NeedsFloat64(
                "The model's arithmetic on its integer arguments overflows JAX's 32 bits. Make them floats, or pass "
                'dtype="float64".'
            )
        continuous, discrete = _by_kind(point)
        value = functools.partial(
            natural_value, continuous, jacobian=jacobian, tails=not self.plain, padded=self.padded
        )
        arguments, keywords = self.arguments.filled(data)
        model = self.traced(discrete)
        handlers.substitute(model, substitute_fn=value)(*arguments, **keywords)
        return model.trace

    def sites_at(self, values: Point, data: Data) -> Sites:
        """At these natural values of the latent sites."""
        arguments, keywords = self.arguments.filled(data)
        return self.traced(values).get_trace(*arguments, **keywords)

    def quantities(self, point: Point, data: Data) -> dict[str, Numbers]:
        """Each site's value and term, to compare with `numpyros_quantities`."""
        return _described(self.sites(point, data), point)

    def numpyros_quantities(self, point: Point, data: Data) -> dict[str, Numbers]:
        """The same, from the function that NumPyro's samplers follow."""
        from numpyro.infer.util import potential_energy

        continuous, discrete = _by_kind(jax.tree.map(jnp.asarray, point))
        model = self.traced(discrete)
        potential_energy(model, *self.arguments.filled(data), continuous)
        return _described(model.trace, point)

    def traced(self, values: Point | None = None) -> Any:
        """The model as NumPyro's samplers run it, at these natural `values`. A call leaves the sites in `trace`."""
        from numpyro import handlers

        pandas = sys.modules.get("pandas")

        class WithKey(handlers.Messenger):
            def process_message(self, message: dict[str, Any]) -> None:
                if message["type"] == "sample" and pandas and isinstance(message["value"], pandas.Series):
                    message["value"] = message["value"].to_numpy()
                # NumPyro checks a NumPy observation against its bounds in NumPy, which fails if they are latent.
                if message["type"] == "sample" and isinstance(message["value"], int | float | np.ndarray):
                    limits = jax.tree.leaves(message["fn"].support)
                    if any(isinstance(each, jax.core.Tracer) for each in limits):
                        message["value"] = jnp.asarray(message["value"])
                if message["type"] == "prng_key" and message["value"] is None:
                    message["value"] = jax.random.key(0)

        given = jax.tree.map(_on_device, {**self.fixed, **(values or {})})
        return handlers.trace(WithKey(handlers.substitute(self.model, given) if given else self.model))


def _on_device(leaf: PyTree) -> PyTree:
    """A module's other leaves, such as its activation, stay as they are."""
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def _recorded(sites: Sites, point: Point) -> dict[str, PyTree]:
    values = {name: site["value"] for name, site in sites.items() if name in point or site["type"] == "deterministic"}
    return jax.tree.map(lambda leaf: leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf, values)


def _described(sites: Sites, point: Point) -> dict[str, Numbers]:
    values = jax.tree.leaves_with_path(_recorded(sites, point))
    terms = {f"the log-density of {name!r}": term for name, term in log_terms(sites).items()}
    return terms | {f"the value of {jax.tree_util.keystr(path, simple=True)!r}": leaf for path, leaf in values}


def _by_kind(point: Point) -> tuple[Point, Point]:
    """The continuous variables and the discrete ones."""
    continuous = {name: leaf for name, leaf in point.items() if is_float(leaf)}
    return continuous, {name: leaf for name, leaf in point.items() if name not in continuous}
