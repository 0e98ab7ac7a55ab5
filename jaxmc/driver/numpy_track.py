"""Beside a black box, `track` too may be a function that JAX cannot trace."""

import contextlib
from collections.abc import Callable

import jax

from jaxmc.core.black_box import black_boxes
from jaxmc.core.density import with_data
from jaxmc.core.on_host import on_host
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.core.xla.callbacks import in_double
from jaxmc.driver.engine.setup import Setup


def traceable(track: Callable[..., PyTree] | None, setup: Setup) -> Callable[..., PyTree] | None:
    if track is None or not black_boxes(setup.inspection.program):
        return track

    def tracked(arrays: list[Numbers], position: Position) -> PyTree:
        return with_data(track, setup.model.assemble(arrays))(position)

    arguments = setup.model.arrays, setup.position(0)
    with contextlib.suppress(Exception):  # if it is no fault of tracing, the call below raises it again
        jax.eval_shape(tracked, *arguments)
        return track
    return on_host(track, tracked(*jax.tree.map(lambda leaf: in_double(leaf)[()], arguments)))
