"""A PyMC model's prior on the unconstrained scale, and the Jacobian that takes it there."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.converters.discrete_latents import Latents
from jaxmc.converters.pymc.graphs import in_python
from jaxmc.converters.pymc.snapshot import Snapshot
from jaxmc.converters.valid_start import Point
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position

_BATCH = 1000
_LEAST_KEPT = 0.01  # of the draws, each of which takes Python about 100 µs


def prior_draws(
    model: Snapshot, latents: Latents | None, generator: np.random.Generator, count: int, data: None
) -> Position:
    """A transform such as `ordered` cuts down its variable's support, and the draws outside that are rejected."""
    import pymc

    graphs = _forward_graphs(model)
    batches: list[list[np.ndarray]] = []
    missing = count
    while missing > 0:
        with in_python(rewritten=True) as mode:
            inside, *leaves = pymc.draw(graphs, _BATCH, random_seed=generator, mode=mode)
        if inside.mean() < _LEAST_KEPT:
            raise JaxmcError(f"under {_LEAST_KEPT:.0%} of them are in the range of a transform, such as ordered")
        batches.append([leaf[inside] for leaf in leaves])
        missing -= inside.sum()
    columns = zip(model.values, zip(*batches, strict=True), strict=True)
    points = {value.name: np.concatenate(parts)[:count] for value, parts in columns}
    return latents.position(points) if latents else points


def _forward_graphs(model: Snapshot) -> list[Any]:
    """Whether a draw is in the range of every transform that the user chose, and then each variable's coordinates."""
    import pytensor.tensor as pt
    from pymc.distributions.transforms import _default_transform
    from pymc.logprob.utils import replace_rvs_by_values

    inside = pt.as_tensor(np.array(True))
    leaves = []
    for name, rv, transform in zip(model.free_names, model.free, model.transforms, strict=True):
        if type(rv.owner.op).__name__ == "PartialObservedRV":  # PyMC puts all its density in the observed part
            raise JaxmcError(f"{name!r} is the missing part of an observed vector")
        leaves.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
        if transform and type(transform) is not type(_default_transform(rv.owner.op, rv)):
            inside &= pt.allclose(transform.backward(leaves[-1], *rv.owner.inputs), rv)
    observations = dict(zip(model.observed, model.observations, strict=True))
    return replace_rvs_by_values([inside, *leaves], rvs_to_values=observations)


def prior_density(model: Snapshot, latents: Latents | None, position: Position, data: None = None) -> Array:
    """A potential counts as likelihood."""
    if latents is None:
        return model.prior_at(position, jacobian=True)
    whole = latents.joint

    def joint(point: Point, data: None) -> tuple[list[Array], dict]:
        terms = whole(point, data)[0]  # the free variables' come first
        return [*terms[: len(model.free)], *map(jnp.zeros_like, terms[len(model.free) :])], {}

    return dataclasses.replace(latents, joint=joint).logdensity(position)


def log_jacobian(model: Snapshot, latents: Latents | None, position: Position, data: None = None) -> Array:
    point = latents.completed(position) if latents else position
    return model.prior_at(point, jacobian=True) - model.prior_at(point, jacobian=False)
