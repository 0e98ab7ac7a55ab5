"""A PyMC model's names, labels, data and pointwise log-likelihood, as they are when it is converted."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.converters.angles import AngleCoordinate
from jaxmc.converters.pymc.graphs import as_jax_function, as_numpy_function, snapshot
from jaxmc.converters.valid_start import Point
from jaxmc.core.origin import Origin, data_groups_of, require_variables
from jaxmc.core.trees import Numbers

if TYPE_CHECKING:
    import pymc


def pymc_origin(model: "pymc.Model", track: Callable[..., Point], start: Point, *, plain: bool) -> Origin:
    from pymc.logprob.basic import conditional_logp
    from pymc.logprob.transforms import CircularTransform

    free_names = [rv.name for rv in model.free_RVs]
    observed_names = [rv.name for rv in model.observed_RVs]
    given = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    copies = iter(snapshot([*model.free_RVs, *model.observed_RVs, *given]))
    free, observed, observations = ([next(copies) for _ in each] for each in (free_names, given, given))
    check_bounds = model.check_bounds
    coords = {axis: tuple(labels) for axis, labels in model.coords.items() if labels is not None}
    arrays = {
        each.name: np.array(each.get_value(borrow=True) if hasattr(each, "get_value") else each.data)
        for each in model.data_vars
        if each.type.__class__.__name__ != "SparseTensorType"
    }
    as_observed = {
        getattr(each, "name", None) for value in given for each in (value, *getattr(value.owner, "inputs", ()))
    }

    @functools.cache
    def pointwise() -> Callable[..., Sequence[Array]]:
        inputs = [rv.type() for rv in free]
        values = [value.copy() for value in observations]
        terms = conditional_logp(dict(zip([*free, *observed], [*inputs, *values], strict=True)), warn_rvs=False)
        with jax.ensure_compile_time_eval():  # it is first wanted inside a trace, and makes its constants now
            return as_jax_function(inputs, [terms[value] for value in values], check_bounds=check_bounds, plain=plain)

    def log_likelihood(draw: Point) -> dict[str, Numbers]:
        require_variables(draw, free_names, observed_names)
        terms = pointwise()(*(jnp.asarray(draw[name]) for name in free_names))
        return dict(zip(observed_names, terms, strict=True))

    def data_groups(data: None) -> dict[str, dict[str, Numbers]]:
        values = as_numpy_function([], observations, rewritten=False)() if observations else ()
        constant = {name: array.copy() for name, array in arrays.items() if name not in as_observed | set(coords)}
        return data_groups_of(dict(zip(observed_names, map(np.array, values), strict=True)), constant)

    names = {model.rvs_to_values[rv].name: rv.name for rv in model.free_RVs}
    circles = [rv for rv in model.free_RVs if isinstance(model.rvs_to_transforms.get(rv), CircularTransform)]
    return Origin(
        natural=track,
        log_likelihood=log_likelihood,
        data_groups=data_groups,
        dims={name: list(axes) for name, axes in model.named_vars_to_dims.items()},
        coords=coords,
        names={name: own for name, own in names.items() if name != own},
        constants={f"pm.Data({name!r})": array for name, array in arrays.items()},
        start=copy.deepcopy(start),
        angles=tuple(rv.name for rv in circles),
        coordinates={model.rvs_to_values[rv].name: AngleCoordinate() for rv in circles},
    )
