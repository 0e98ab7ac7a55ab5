"""A NumPyro model's names, observations and pointwise log-likelihood."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.converters.angles import AngleCoordinate
from jaxmc.converters.coordinates import CovarianceCoordinates
from jaxmc.converters.numpyro.posterior import Data, Posterior
from jaxmc.converters.numpyro.prior import log_jacobian, prior_density, prior_draws
from jaxmc.converters.numpyro.sites import Sites, axis_names, is_angle, latent_sites, observed_sites, plain_support
from jaxmc.converters.valid_start import Point
from jaxmc.core.origin import Origin, Prior, data_groups_of, require_variables
from jaxmc.core.trees import KeyPath
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.jaxprs import replayed

Observe = Callable[[Point, Data], tuple[Point, Point]]


def numpyro_origin(
    posterior: Posterior,
    sites: Sites,
    start: Point,
    arrays: Data,
    paths: Mapping[str, tuple[str, KeyPath]],
) -> Origin:
    """`arrays` are the model's arguments, by their keys."""
    latent, observed = latent_sites(sites), observed_sites(sites)
    # A likelihood that is written as factors has no observed site.
    scored = observed or [name for name, site in sites.items() if site.get("is_observed")]

    at_zero = {name: sites[name]["value"] for name in latent}

    def observations(draw: Point, data: Data) -> tuple[Point, Point]:
        """The pointwise log-densities, and the observed values."""
        found = posterior.sites_at(draw, data)
        terms = {name: found[name]["fn"].log_prob(found[name]["value"]) for name in (*scored, *latent)}
        return terms, {name: jnp.asarray(found[name]["value"]) for name in observed}

    def pointwise(group: str, names: list[str], observe: Observe, draw: Point, data: Data) -> Point:
        require_variables(group, draw, latent, names)
        terms = observe({name: draw[name] for name in latent}, data)[0]
        return {name: terms[name] for name in names}

    def data_groups(observe: Observe, data: Data) -> dict[str, Point]:
        values = run_once(lambda draw: observe(draw, data)[1], jax.tree.map(np.asarray, at_zero))
        seen = {name: values[name] for name in observed}
        given = {
            ".".join(
                [paths[key][0], *(jax.tree_util.keystr((each,), simple=True) for each in paths[key][1])]
            ): np.asarray(data.get(key, array))
            for key, array in arrays.items()
        }
        constant = {
            name: array for name, array in given.items() if not any(_same(array, each) for each in seen.values())
        }
        return data_groups_of(seen, constant)

    def using(observe: Observe) -> dict[str, Any]:
        return {
            "log_likelihood": functools.partial(pointwise, "log_likelihood", scored, observe),
            "log_prior": functools.partial(pointwise, "log_prior", list(latent), observe),
            "data_groups": functools.partial(data_groups, observe),
        }

    def fixed(origin: Origin, data: Data) -> Origin:
        observe = replayed(observations, jax.tree.map(np.asarray, at_zero), data)
        is_padded = posterior.padded and not posterior.unwrapped
        excess = replayed(posterior.excess, start, data) if is_padded else posterior.excess
        return dataclasses.replace(origin, excess=excess, **using(observe))

    circles = [name for name, site in latent.items() if is_angle(site)]
    kinds = {name: type(plain_support(site["fn"].support)).__name__ for name, site in latent.items()}
    covariances = [name for name, kind in kinds.items() if kind in ("_PositiveDefinite", "_LowerCholesky")]
    unwrapped = [each for pair in posterior.unwrapped.items() for each in pair]
    dims = {
        name: axis_names(site)
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape")
    }
    return Origin(
        natural=posterior.track,
        variables=tuple(name for name, site in sites.items() if name in latent or site["type"] == "deterministic"),
        dims=dims,
        data_labels={
            f"data['{key}']": f"the argument {name}{jax.tree_util.keystr(path)}" for key, (name, path) in paths.items()
        },
        excess=posterior.excess,
        start=copy.deepcopy(start),
        angles=(*circles, *unwrapped),
        coordinates=dict.fromkeys(circles, AngleCoordinate(logit=True)),
        smoother=dict.fromkeys(covariances, CovarianceCoordinates(diagonal_last=True)),
        prior=Prior(functools.partial(prior_draws, posterior), functools.partial(prior_density, posterior)),
        log_jacobian=functools.partial(log_jacobian, posterior),
        fixed=fixed,
        **using(observations),
    )


def _same(given: np.ndarray, seen: np.ndarray) -> bool:
    return given.shape == seen.shape and np.allclose(given, seen, rtol=1e-6, atol=0, equal_nan=True)
