"""What `smc` and `nested_sampling` start from: the user's reference, or else a converted model's prior."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, first_line
from jaxmc.core.origin import Prior, origin_of
from jaxmc.core.support import real
from jaxmc.core.trees import Position, PyTree
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.steps import chain_of
from jaxmc.driver.engine.target import on_device
from jaxmc.methods.population import Arguments
from jaxmc.methods.replicates import population_shape

Function = Callable[..., Any]


def with_reference(
    logdensity: Function, draw: Function | None, reference: Function | None, init: Position, arguments: Arguments
) -> tuple[Function, Function, Arguments]:
    """`draw`, `reference`, and the other arguments as they need them."""
    origin = origin_of(logdensity)
    if init is not None and origin.natural is None:
        raise JaxmcError(
            "init is only for a converted model. The particles start where `draw` puts them: leave it out."
        )
    if draw is not None and reference is not None:
        return draw, reference, arguments
    if draw is not None or reference is not None or origin.prior is None:
        raise JaxmcError(
            "Expected both draw and reference: draw(key) is one position drawn from the prior, and reference(position) "
            "is its log-density. Both can be left out only for a model of from_numpyro, from_pymc or from_bambi."
        )
    count = math.prod(population_shape(arguments.num_replicates, arguments.num_particles))
    require_room("num_replicates × num_particles", count, origin.start)
    seed = validation.seed_words(arguments.seed)
    positions = _first_positions(origin.prior, seed, count, arguments.data)
    for leaf, values in positions.items():
        if not np.isfinite(values).all():
            raise JaxmcError(
                f"Some draws from the prior of {origin.in_own_names(leaf)!r} are undefined, or round to the edge of "
                "its support. Give it a less extreme prior, or use jaxmc.sample and then jaxmc.log_evidence."
            )
    if origin.coordinates and arguments.support is None:
        arguments = arguments._replace(support={leaf: origin.coordinates.get(leaf, real) for leaf in positions})
    return functools.partial(_own_row, positions, seed), origin.prior.logdensity, arguments


def _first_positions(prior: Prior, seed: np.ndarray, count: int, data: PyTree) -> Position:
    """They are made beforehand, since PyMC can draw from many priors only in NumPy."""
    try:
        return prior.draws(np.random.default_rng(seed).spawn(1)[0], count, on_device(data))
    except Exception as error:
        cause = first_line(error) or type(error).__name__
        raise JaxmcError(
            f"The particles start as draws from the model's prior, and it gives none: {cause}. Give each variable a "
            "proper prior that can be drawn from, or use jaxmc.sample and then jaxmc.log_evidence."
        ) from error


def _own_row(positions: Position, seed: np.ndarray, key: Array) -> Position:
    """The remainder keeps any other key in range, such as that with which the shapes are found."""
    return jax.tree.map(lambda rows: jnp.asarray(rows)[chain_of(key, seed) % len(rows)], positions)
