"""What every converter takes beside its model: which quantities to record, and a start on the natural scale."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jaxmc.converters.comparison import widened
from jaxmc.converters.valid_start import Point, running
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.origin import origin_of
from jaxmc.core.trees import Keywords, Numbers, Position, PyTree
from jaxmc.core.validation import names_among
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.target import on_device

_ROUNDING = 1e-4  # a start may be a draw that was recorded in float32


def recording(keywords: Keywords, var_names: str | Sequence[str] | None) -> Keywords:
    """A converter's `keywords`, with a "track" of only these among its `Origin`'s variables."""
    if var_names is None:
        return keywords
    origin = origin_of(keywords["logdensity"])
    natural = origin.natural
    assert natural is not None
    names = names_among("var_names", var_names, origin.variables)

    def track(position: Position, data: PyTree = None) -> dict[str, PyTree]:
        return {name: value for name, value in with_data(natural, data)(position).items() if name in names}

    angles = tuple(name for name in origin.angles if name in names)
    dataclasses.replace(origin, track=track, angles=angles).attached(keywords["logdensity"])
    return keywords | {"track": track}


def starting(
    keywords: Keywords, init: Mapping[str, Numbers] | None, moved: Callable[[Point, Point], Point]
) -> Keywords:
    """A converter's `keywords`, with an "init" at which the model's own variables have these values.

    `moved(position, values)` is `position` with new coordinates for the latent variables among the `values`.
    """
    if init is None:
        return keywords
    if not isinstance(init, Mapping):
        raise JaxmcError(f"init must be a dict of the model's variables, as in {{'sigma': 1.0}}, got {init!r}.")
    origin = origin_of(keywords["logdensity"])
    assert origin.natural is not None
    names_among("init", init or None, origin.variables)
    natural = with_data(origin.natural, on_device(keywords.get("data")))
    with running("Starting the model at init"), np.errstate(all="ignore"):
        shapes = jax.eval_shape(natural, keywords["init"])
        values = {name: _fitted(name, value, shapes[name]) for name, value in init.items()}
        position = widened(moved(keywords["init"], values))
        reached = run_once(natural, position)
    for name, value in values.items():
        is_summed_out = name not in position and value.dtype.kind == "i"
        if not is_summed_out and not np.allclose(reached[name], value, rtol=_ROUNDING, atol=_ROUNDING):
            raise JaxmcError(
                f"The model cannot start with {name!r} at {init[name]!r}. A latent variable must be strictly inside "
                "its support. A deterministic one must agree with the rest, or be left out."
            )
    for leaf, coordinates in position.items():
        if not np.isfinite(coordinates).all():
            raise JaxmcError(f"init puts {origin.in_own_names(leaf)!r} on the edge of its support. Start it inside.")
    return keywords | {"init": position}


def _fitted(name: str, value: Numbers, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """`value` in the variable's shape and type."""
    array = np.asarray(value)
    is_discrete = like.dtype.kind in "biu"
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all() or (is_discrete and (array % 1).any()):
        raise JaxmcError(f"init[{name!r}] must be {'whole' if is_discrete else 'finite'} numbers, got {value!r}.")
    try:
        return np.broadcast_to(array, like.shape).astype(like.dtype)
    except ValueError:
        raise JaxmcError(
            f"init[{name!r}] must have the shape {like.shape}, or be one number for all, got the shape {array.shape}."
        ) from None
