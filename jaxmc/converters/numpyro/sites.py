"""What the sites in a trace of a NumPyro model mean for sampling it."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.converters.discrete_latents import ruled_out
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint

Site = Mapping[str, Any]
Sites = Mapping[str, Site]


def latent_sites(sites: Sites) -> dict[str, Site]:
    """The sites to sample. One that cannot be sampled exactly is an error."""
    from numpyro.distributions import Delta

    latent = {name: site for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]}
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise JaxmcError(f"The plate {name!r} subsamples, so the density is not exact. Remove subsample_size.")
        if site["type"] in ("param", "mutable") and not _needs_no_prior(name, latent):
            raise JaxmcError(
                f"The site {name!r} is a numpyro.{site['type']}, which has no prior and would stay at its start. Make "
                "it a numpyro.sample, or a plain constant. A module gets priors from random_eqx_module or the like."
            )
    for name, site in latent.items():
        if site["fn"].support.is_discrete and innermost(site["fn"]).event_shape:
            raise JaxmcError(
                f"The latent site {name!r} is a discrete vector whose elements are tied together, as a multinomial's "
                "are. Write it as a categorical for each trial, or as a binomial for each element given those before."
            )
        if any(isinstance(layer, Delta) for layer in _layers(site["fn"])):
            raise JaxmcError(f"The latent site {name!r} is a Delta, which has no density. Use numpyro.deterministic.")
    if not latent:
        raise JaxmcError("The NumPyro model has no latent site. Expected a numpyro.sample without obs=.")
    return latent


def coordinates(sites: Sites) -> dict[str, Numbers]:
    """The latent sites' values on the unconstrained scale."""
    from numpyro.distributions import biject_to

    def coordinate(site: Site) -> Numbers:
        if site["fn"].support.is_discrete:
            return jnp.asarray(site["value"], int)
        return biject_to(site["fn"].support).inv(site["value"])

    return {name: coordinate(site) for name, site in latent_sites(sites).items()}


def _needs_no_prior(name: str, latent: Sites) -> bool:
    """True for the weights of a module that has priors, and for the centring of `LocScaleReparam`."""
    module, dollar, _ = name.rpartition("$")
    if dollar:
        return any(other.startswith(module) and not other[len(module) :][:1].isalnum() for other in latent)
    return name.endswith("_centered") and name.removesuffix("centered") + "decentered" in latent


def partly_observed(sites: Sites) -> dict[str, str]:
    """For each site that has the name of what `obs_mask` adds for the gaps, the name of the whole."""
    wholes = {name: name.removesuffix("_unobserved") for name in sites if name.endswith("_unobserved")}
    return {
        name: whole
        for name, whole in wholes.items()
        if sites.get(f"{whole}_observed", {}).get("is_observed")
        and sites.get(whole, {}).get("type") == "deterministic"
        and jnp.shape(sites[whole]["value"]) == jnp.shape(sites[name]["value"])
    }


def unwrapped_angles(sites: Sites, sites_at: Callable[[dict[str, Numbers]], Sites]) -> dict[str, str]:
    """For each site that `CircularReparam` adds, the name of its angle. A whole turn of it changes nothing."""
    latent = {name: site["value"] for name, site in latent_sites(sites).items()}

    def wraps(name: str, angle: str) -> bool:
        if f"{angle}_factor" not in sites or sites.get(angle, {}).get("type") != "deterministic":
            return False
        turned = sites_at(latent | {name: latent[name] + 1 + 2 * np.pi})[angle]["value"]
        is_flat = type(innermost(sites[name]["fn"])).__name__ == "ImproperUniform"
        return is_flat and np.shape(turned) == np.shape(latent[name]) and np.allclose(turned, latent[name] + 1)

    angles = {name: name.removesuffix("_unwrapped") for name in latent if name.endswith("_unwrapped")}
    return {name: angle for name, angle in angles.items() if wraps(name, angle)}


def log_terms(sites: Sites) -> dict[str, jax.Array]:
    """Each sample site's part of the log-density, entry by entry."""

    def term(site: Site) -> jax.Array:
        unscaled = site["fn"].log_prob(site["value"], *[site["intermediates"]] * bool(site["intermediates"]))
        return unscaled if site["scale"] is None else site["scale"] * unscaled

    return {name: term(site) for name, site in sites.items() if site["type"] == "sample"}


def checked_terms(sites: Sites, *, plain: bool = False) -> list[jax.Array]:
    """Those terms, with −∞ where a discrete value is out of bounds, and unless `plain` where anything else is."""
    terms = []
    for name, term in log_terms(sites).items():
        flags = [*_outside_support(sites[name]), *(() if plain else invalid_entries(sites[name]))]
        terms.append(functools.reduce(ruled_out, flags, term))
    return terms


def masked_entries(site: Site, ndim: int) -> Any:
    """Which entries are masked out, to broadcast against the site's value in `ndim` axes. None without a mask."""
    from numpyro.distributions import MaskedDistribution

    masked = None
    for layer in _layers(site["fn"]):
        if isinstance(layer, MaskedDistribution) and layer._mask is not True:
            event_axes = layer.event_dim + ndim - jnp.ndim(site["value"])
            out = jnp.logical_not(layer._mask).reshape(jnp.shape(layer._mask) + (1,) * event_axes)
            masked = out if masked is None else masked | out
    return masked


def bounds(site: Site) -> tuple[Any, Any]:
    """The least and the greatest value of each entry of a discrete site. Either is None if there is none."""
    from numpyro.distributions import constraints

    support = plain_support(innermost(site["fn"]).support)
    return (0, 1) if isinstance(support, type(constraints.boolean)) else _ends(support)


def _ends(constraint: "Constraint") -> tuple[Numbers | None, Numbers | None]:
    """Of each entry. A multinomial's `upper_bound` is the total of a row."""
    if type(constraint).__name__ == "_Multinomial":
        return None, None
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _outside_support(site: Site) -> Iterator[Numbers]:
    """Flags for the values of a discrete site that are out of its bounds, which its formula need not notice.

    A mask excuses an observation. A latent site keeps its bounds, unless padding has left no value between them.
    """
    if site["is_observed"] and _is_switched_off(site) or not getattr(site["fn"].support, "is_discrete", False):
        return
    low, high = bounds(site)
    value = site["value"]
    masked = masked_entries(site, jnp.ndim(value))
    if masked is not None and low is not None and high is not None:
        high = jnp.where(masked, jnp.maximum(high, low), high)
    for flags in (low is not None and value < low, high is not None and value > high):
        yield flags & ~masked if site["is_observed"] and masked is not None else flags


def _is_switched_off(site: Site) -> bool:
    """By `mask(False)`, under which NumPyro does not even look at the value's shape."""
    return any(getattr(layer, "_mask", True) is False for layer in _layers(site["fn"]))


def is_angle(site: Site) -> bool:
    return type(plain_support(site["fn"].support)).__name__ == "_Circular"


def plain_support(constraint: "Constraint") -> "Constraint":
    """Without the wrapping that `to_event` gives it."""
    from numpyro.distributions import constraints

    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def innermost(distribution: "Distribution") -> "Distribution":
    return [*_layers(distribution)][-1]


def observed_sites(sites: Sites) -> list[str]:
    """The names of those that hold observations, and not a `numpyro.factor` or a Jacobian."""
    return [name for name, site in sites.items() if site.get("is_observed") and not site["infer"].get("is_auxiliary")]


def axis_names(site: Site) -> list[str | None]:
    """Those of its plates, and of `infer={"event_dims": [...]}`."""
    shape, events = jnp.shape(site["value"]), getattr(site.get("fn"), "event_dim", 0)
    plates = {len(shape) - events + plate.dim: plate for plate in site.get("cond_indep_stack", ()) if plate.dim}
    names = [
        plates[axis].name if axis in plates and plates[axis].size == size else None for axis, size in enumerate(shape)
    ]
    given = list(site.get("infer", {}).get("event_dims", ()))
    return names[: len(shape) - events] + given if len(given) == events else names


def invalid_entries(site: Site) -> Iterator[Numbers]:
    """Arrays of flags for what is out of bounds at a sample site, as a negative rate is, and NumPyro would miss.

    It refuses a parameter only outside compiled code, and it checks no observation in a scan. Its formulas then go on
    giving numbers.
    """
    yield from _invalid_parameters(site["fn"])
    inner = innermost(site["fn"])
    unchecked = (
        site["is_observed"] and inner._validate_args is None and _validates(inner) and not _is_switched_off(site)
    )
    if unchecked and (flags := _out_of_bounds(jnp.asarray(site["value"]), inner.support)) is not None:
        masked = masked_entries(site, jnp.ndim(site["value"]))
        yield flags if masked is None else flags & ~masked


def _validates(distribution: "Distribution") -> bool:
    """A distribution that has been flattened, as in a scan, has None in place of NumPyro's default."""
    chosen = distribution._validate_args
    return bool(type(distribution)._validate_args if chosen is None else chosen)


def _invalid_parameters(distribution: "Distribution") -> Iterator[Numbers]:
    """For each bounded parameter, flags over the batch."""
    from numpyro.distributions import Distribution, MaskedDistribution

    def by_batch(flags: jax.Array, event_axes: int) -> jax.Array:
        return jnp.any(flags, axis=tuple(range(-min(event_axes, jnp.ndim(flags)), 0)))

    if isinstance(distribution, MaskedDistribution):
        yield from (flags & distribution._mask for flags in _invalid_parameters(distribution.base_dist))
        return
    # A static field that came through a scan, such as a multinomial's total, holds a tracer of the scan's body.
    static = distribution.gather_pytree_aux_fields()
    held = {name: value for name, value in vars(distribution).items() if name not in static}
    for inner in jax.tree.leaves(list(held.values()), lambda node: isinstance(node, Distribution)):
        if isinstance(inner, Distribution):
            event_axes = len(inner.batch_shape) - len(distribution.batch_shape)
            yield from (by_batch(flags, event_axes) for flags in _invalid_parameters(inner))
    for name, constraint in distribution.arg_constraints.items() if _validates(distribution) else ():
        if isinstance(held.get(name), jax.Array) and (flags := _out_of_bounds(held[name], constraint)) is not None:
            yield by_batch(flags, constraint.event_dim)


def _out_of_bounds(value: Numbers, constraint: "Constraint") -> Numbers:
    """The bounds themselves pass, since a valid value can round to one, or just past it when it is a probability."""
    from numpyro.distributions import constraints

    constraint = plain_support(constraint)
    low, high = (0, 1) if isinstance(constraint, type(constraints.simplex)) else _ends(constraint)
    if low is None and high is None:
        return None
    if low is None or high is None:
        return value > high if low is None else value < low
    slack = 16 * jnp.finfo(jnp.result_type(value, float)).eps
    return (value < low - slack) | (value > high + slack)


def _layers(distribution: "Distribution") -> Iterator["Distribution"]:
    """A distribution, and those that plates, masks and `to_event` have wrapped in it."""
    from numpyro.distributions import ExpandedDistribution, Independent, MaskedDistribution

    yield distribution
    if isinstance(distribution, ExpandedDistribution | Independent | MaskedDistribution):
        yield from _layers(distribution.base_dist)
