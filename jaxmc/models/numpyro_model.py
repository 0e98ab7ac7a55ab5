"""A NumPyro model as keywords for `sample`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core import checks
from jaxmc.core.errors import JaxmcError
from jaxmc.driver.model import Model, plain_data, tracing


def from_numpyro(model: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """The posterior of `model(*arguments, **keywords)`, for `jaxmc.sample(**jaxmc.from_numpyro(model, x, y=y))`.

    The chains move on NumPyro's unconstrained scale. The draws are on the natural scale, under the names of the
    model's latent and deterministic sites. Array arguments become `data`, so new ones of the same shape compile
    nothing, unless the model needs their values. A discrete latent site is an error.
    """
    try:
        from numpyro import handlers
        from numpyro.distributions import biject_to
        from numpyro.infer import init_to_feasible
        from numpyro.infer.util import constrain_fn, potential_energy
    except ImportError as error:
        raise JaxmcError(f"from_numpyro needs NumPyro ({error}). Run: pip install 'jaxmc[numpyro]'") from error

    checks.function("model", model, "model(*arguments, **keywords)")
    given = _pandas_as_arrays((arguments, keywords))
    with tracing("The NumPyro model"):
        feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
        sites = handlers.trace(feasible).get_trace(*given[0], **given[1])
        latent = _latent_sites(sites)
        init = {name: np.asarray(biject_to(site["fn"].support).inv(site["value"])) for name, site in latent.items()}

    leaves, structure = jax.tree.flatten(given)
    arrays = {
        str(index): leaf
        for index, leaf in enumerate(leaves)
        if isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "biuf"
    }

    def filled(data: dict[str, Any]) -> Any:
        return jax.tree.unflatten(structure, [data.get(str(index), leaf) for index, leaf in enumerate(leaves)])

    def logdensity(position: Any, data: dict[str, Any]) -> Any:
        return -potential_energy(model, *filled(data), position)

    def track(position: Any, data: dict[str, Any]) -> Any:
        return constrain_fn(model, *filled(data), position, return_deterministic=True)

    try:
        traced = Model.of(logdensity, arrays, init).data
        jax.eval_shape(lambda position, data: (logdensity(position, data), track(position, data)), init, traced)
    except Exception:  # The model reads the values, as in len(np.unique(group)), so they stay constants.
        arrays = {}
    return {"logdensity": logdensity, "init": init, "data": arrays, "track": track}


def _pandas_as_arrays(given: Any) -> Any:
    return jax.tree.map(lambda leaf: plain_data(leaf) if type(leaf).__name__ == "Series" else leaf, given)


def _latent_sites(sites: dict[str, Any]) -> dict[str, Any]:
    latent = {}
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise JaxmcError(f"The plate {name!r} subsamples, so the density is not exact. Remove subsample_size.")
        if site["type"] in ("param", "mutable"):
            raise JaxmcError(
                f"The site {name!r} is a numpyro.{site['type']}, which has no prior and would stay at its start. Make "
                "it a numpyro.sample, or a plain constant."
            )
        if site["type"] == "sample" and not site["is_observed"]:
            if site["fn"].support.is_discrete:
                raise JaxmcError(
                    f"The latent site {name!r} is discrete. Give it obs= if it is data; or sum it out, as "
                    "MixtureSameFamily does; or write the density by hand and use jaxmc.blocks with discrete_gibbs."
                )
            latent[name] = site
    if not latent:
        raise JaxmcError("The NumPyro model has no latent site. Expected a numpyro.sample without obs=.")
    return latent
