"""A PyMC model's names, labels, data and pointwise log-likelihood, as they are when it is converted."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.origin import Origin, data_groups_of, require_variables
from jaxmc.models.angles import AngleCoordinate
from jaxmc.models.pytensor_graphs import as_jax_function, present_data
from jaxmc.models.valid_start import Point


def pymc_origin(model: Any, track: Callable[..., Point]) -> Origin:
    from pymc.logprob.basic import conditional_logp
    from pymc.logprob.transforms import CircularTransform

    free, observed = list(model.free_RVs), {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    held, check_bounds = present_data([*free, *observed, *observed.values(), *model.data_vars]), model.check_bounds
    coords = {axis: tuple(labels) for axis, labels in model.coords.items() if labels is not None}
    arrays = {
        each.name: np.asarray(held.get(each, each).data)
        for each in model.data_vars
        if each.type.__class__.__name__ != "SparseTensorType"
    }

    @functools.cache
    def pointwise() -> Callable[..., Any]:
        values = {rv: rv.type(name=rv.name) for rv in free} | {rv: value.copy() for rv, value in observed.items()}
        terms = conditional_logp(values, warn_rvs=False)
        inputs, outputs = [values[rv] for rv in free], [terms[values[rv]] for rv in observed]
        with jax.ensure_compile_time_eval():  # it is first wanted inside a trace, and makes its constants now
            return as_jax_function(inputs, outputs, check_bounds=check_bounds, held=held)

    def log_likelihood(draw: Point) -> dict[str, Any]:
        require_variables(draw, [rv.name for rv in free], observed)
        terms = pointwise()(*(jnp.asarray(draw[rv.name]) for rv in free))
        return {rv.name: term for rv, term in zip(observed, terms, strict=True)}

    def data_groups(data: None) -> dict[str, dict[str, Any]]:
        values = as_jax_function([], list(observed.values()), check_bounds=False, held=held)() if observed else ()
        seen = {rv.name: np.asarray(value) for rv, value in zip(observed, values, strict=True)}
        as_observed = {
            getattr(each, "name", None)
            for value in observed.values()
            for each in (value, *getattr(value.owner, "inputs", ()))
        }
        return data_groups_of(
            seen, {name: array for name, array in arrays.items() if name not in as_observed | set(coords)}
        )

    names = {model.rvs_to_values[rv].name: rv.name for rv in free}
    circles = [rv for rv in free if isinstance(model.rvs_to_transforms.get(rv), CircularTransform)]
    return Origin(
        natural=track,
        log_likelihood=log_likelihood,
        data_groups=data_groups,
        dims={name: list(axes) for name, axes in model.named_vars_to_dims.items()},
        coords=coords,
        names={name: own for name, own in names.items() if name != own},
        constants={f"pm.Data({name!r})": array for name, array in arrays.items()},
        angles=tuple(rv.name for rv in circles),
        coordinates={model.rvs_to_values[rv].name: AngleCoordinate() for rv in circles},
    )
