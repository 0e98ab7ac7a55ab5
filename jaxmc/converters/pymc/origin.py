"""A PyMC model's names, labels, data and pointwise densities, as they are when it is converted."""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxmc.converters.angles import AngleCoordinate
from jaxmc.converters.coordinates import CovarianceCoordinates, SimplexCoordinates
from jaxmc.converters.discrete_latents import Latents
from jaxmc.converters.pymc.graphs import as_numpy_function
from jaxmc.converters.pymc.prior import log_jacobian, prior_density, prior_draws
from jaxmc.converters.pymc.snapshot import Snapshot
from jaxmc.converters.valid_start import Point
from jaxmc.core.origin import Origin, Prior, data_groups_of
from jaxmc.core.trees import Numbers

if TYPE_CHECKING:
    import pymc


def pymc_origin(
    model: "pymc.Model", track: Callable[..., Point], start: Point, latents: Latents | None, *, plain: bool
) -> Origin:
    from pymc.logprob.transforms import CircularTransform

    frozen = Snapshot(model, plain=plain)
    given = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    coords = {axis: tuple(labels) for axis, labels in model.coords.items() if labels is not None}
    arrays = {
        each.name: np.array(each.get_value(borrow=True) if hasattr(each, "get_value") else each.data)
        for each in model.data_vars
        if each.type.__class__.__name__ != "SparseTensorType"
    }
    as_observed = {
        getattr(each, "name", None) for value in given for each in (value, *getattr(value.owner, "inputs", ()))
    }

    def data_groups(data: None) -> dict[str, dict[str, Numbers]]:
        values = as_numpy_function([], frozen.observations, rewritten=False)() if given else ()
        constant = {name: array.copy() for name, array in arrays.items() if name not in as_observed | set(coords)}
        return data_groups_of(dict(zip(frozen.observed_names, map(np.array, values), strict=True)), constant)

    names = {model.rvs_to_values[rv].name: rv.name for rv in model.free_RVs}
    circles = [rv for rv in model.free_RVs if isinstance(model.rvs_to_transforms.get(rv), CircularTransform)]
    smoother = {
        "cholesky-cov-packed": CovarianceCoordinates(),
        "cholesky-cov": CovarianceCoordinates(),
        "simplex": SimplexCoordinates(),
    }
    transforms = {
        model.rvs_to_values[rv].name: getattr(model.rvs_to_transforms.get(rv), "name", "") for rv in model.free_RVs
    }
    return Origin(
        natural=track,
        variables=tuple(each.name for each in model.unobserved_RVs),
        log_likelihood=frozen.log_likelihood,
        log_prior=frozen.log_prior,
        prior=Prior(functools.partial(prior_draws, frozen, latents), functools.partial(prior_density, frozen, latents)),
        log_jacobian=functools.partial(log_jacobian, frozen, latents),
        data_groups=data_groups,
        dims={name: list(axes) for name, axes in model.named_vars_to_dims.items()},
        coords=coords,
        names={name: own for name, own in names.items() if name != own},
        constants={f"pm.Data({name!r})": array for name, array in arrays.items()},
        start=copy.deepcopy(start),
        angles=tuple(rv.name for rv in circles),
        coordinates={model.rvs_to_values[rv].name: AngleCoordinate() for rv in circles},
        smoother={leaf: smoother[name] for leaf, name in transforms.items() if name in smoother and start[leaf].size},
    )
