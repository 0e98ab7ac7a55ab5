"""A NumPyro model's prior on the unconstrained scale, and the Jacobian that takes it there."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.converters.discrete_latents import Latents
from jaxmc.converters.numpyro.posterior import Data, Posterior
from jaxmc.converters.numpyro.sites import Sites, checked_terms, coordinates, latent_sites, log_terms, masked_entries
from jaxmc.converters.numpyro.transforms import is_jacobian
from jaxmc.converters.valid_start import Point
from jaxmc.core.betainc import with_derivatives
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position
from jaxmc.core.xla.compilation import run_once


def prior_draws(posterior: Posterior, generator: np.random.Generator, count: int, data: Data) -> Position:
    from numpyro import handlers

    def draw(words: Array) -> Position:
        model = posterior.traced()
        arguments, keywords = posterior.arguments.filled(data)
        handlers.seed(model, jax.random.wrap_key_data(words, impl="threefry2x32"))(*arguments, **keywords)
        _require_plain(model.trace)
        point = coordinates(model.trace)
        return posterior.latents.position(point) if posterior.latents else point

    return run_once(jax.vmap(draw), generator.integers(2**32, size=(count, 2), dtype=np.uint32))


def _require_plain(sites: Sites) -> None:
    """A mask or a scale changes a site's density, and not its draws."""
    for name, site in latent_sites(sites).items():
        if site["scale"] is not None or masked_entries(site, jnp.ndim(site["value"])) is not None:
            raise JaxmcError(f"the latent site {name!r} is masked or scaled")


def prior_density(posterior: Posterior, position: Position, data: Data) -> Array:
    """A factor counts as likelihood."""

    def joint(point: Point, data: Data) -> tuple[list[Array], dict]:
        sites = posterior.sites(point, data)
        own = {name for name, site in sites.items() if name in point or is_jacobian(site)}
        names = [name for name, site in sites.items() if site["type"] == "sample"]
        terms = zip(names, checked_terms(sites, plain=posterior.plain), strict=True)
        return [term if name in own else jnp.zeros_like(term) for name, term in terms], {}

    def total() -> Array:
        latents = dataclasses.replace(posterior.latents, joint=joint) if posterior.latents else Latents(joint, (), ())
        return latents.logdensity(position, data)

    return with_derivatives(total) if posterior.needs_betainc else total()


def log_jacobian(posterior: Posterior, position: Position, data: Data) -> Array:
    point = posterior.latents.completed(position, data) if posterior.latents else position
    sites = posterior.sites(point, data)
    terms = log_terms({name: site for name, site in sites.items() if is_jacobian(site)})
    return sum(map(jnp.sum, terms.values()), jnp.zeros(()))
