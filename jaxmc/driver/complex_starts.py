"""A position with complex leaves, as one that kernels can move: each such leaf gets a last axis of its two parts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core.density import with_data
from jaxmc.core.trees import Position, PyTree


def in_real_numbers(logdensity: Callable[..., Any], init: Position, track: Any) -> tuple[Callable[..., Any], Any, Any]:
    """The three arguments of `sample`, unchanged unless `init` has a complex leaf."""
    if not any(map(np.iscomplexobj, jax.tree.leaves(init))):
        return logdensity, init, track

    def parts(leaf: Any) -> Any:
        return np.stack([np.real(leaf), np.imag(leaf)], axis=-1) if np.iscomplexobj(leaf) else leaf

    def whole(like: Any, leaf: Any) -> Any:
        return jax.lax.complex(leaf[..., 0], leaf[..., 1]) if np.iscomplexobj(like) else leaf

    def real_logdensity(position: Position, *data: PyTree) -> Any:
        return logdensity(jax.tree.map(whole, init, position), *data)

    def real_track(position: Position, data: PyTree = None) -> Any:
        position = jax.tree.map(whole, init, position)
        return position if track is None else with_data(track, data)(position)

    return real_logdensity, jax.tree.map(parts, init), real_track
