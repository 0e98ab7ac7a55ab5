"""A NumPyro model's names, observations and pointwise log-likelihood."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.origin import Origin, data_groups_of, require_variables
from jaxmc.models.angles import AngleCoordinate
from jaxmc.models.numpyro_posterior import Posterior
from jaxmc.models.numpyro_sites import Sites, axis_names, is_angle, latent_sites, observed_sites
from jaxmc.models.valid_start import Point


def numpyro_origin(
    posterior: Posterior,
    sites: Sites,
    start: Point,
    arrays: Mapping[str, Any],
    paths: Mapping[str, tuple[str, tuple[Any, ...]]],
) -> Origin:
    """`arrays` are the model's arguments, by their keys."""
    latent, observed = latent_sites(sites), observed_sites(sites)
    # A likelihood that is written as factors has no observed site.
    scored = observed or [name for name, site in sites.items() if site.get("is_observed")]

    def log_likelihood(draw: Point, data: Mapping[str, Any]) -> dict[str, Any]:
        require_variables(draw, latent, scored)
        found = posterior.sites_at({name: draw[name] for name in latent}, data)
        return {name: found[name]["fn"].log_prob(found[name]["value"]) for name in scored}

    def data_groups(data: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        def observations(start: Point) -> dict[str, Any]:
            values = posterior.track(start, data)
            found = posterior.sites_at({name: values[name] for name in latent}, data)
            return {name: jnp.asarray(found[name]["value"]) for name in observed}

        seen = {name: np.asarray(value) for name, value in jax.jit(observations)(start).items()}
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

    circles = [name for name, site in latent.items() if is_angle(site)]
    unwrapped = [each for pair in posterior.unwrapped.items() for each in pair]
    dims = {
        name: axis_names(site)
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape")
    }
    return Origin(
        natural=posterior.track,
        log_likelihood=log_likelihood,
        data_groups=data_groups,
        dims=dims,
        data_labels={
            f"data['{key}']": f"the argument {name}{jax.tree_util.keystr(path)}" for key, (name, path) in paths.items()
        },
        excess=posterior.excess,
        start=copy.deepcopy(start),
        angles=(*circles, *unwrapped),
        coordinates=dict.fromkeys(circles, AngleCoordinate(logit=True)),
    )


def _same(given: np.ndarray, seen: np.ndarray) -> bool:
    return given.shape == seen.shape and np.allclose(given, seen, rtol=1e-6, atol=0, equal_nan=True)
