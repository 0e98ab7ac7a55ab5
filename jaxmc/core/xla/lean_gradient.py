"""Gradients for the engine's own programs on a CPU, with nothing computed twice and long sums in blocks."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array, lax

from jaxmc.core.xla import callbacks, chains_last, jaxprs, platform, row_blocks
from jaxmc.core.xla.dataflow import Dataflow
from jaxmc.core.xla.shortcuts import Trial

_blocked: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("arrays in blocks", default=None)


@contextlib.contextmanager
def only_to_run(blocked: list[int] | None) -> Iterator[None]:
    """For tracing what nobody will differentiate. `blocked` gets the sizes of the arrays that go by blocks."""
    token = _blocked.set(blocked)
    try:
        yield
    finally:
        _blocked.reset(token)


def lean(function: Callable[[Array], Sequence[Array]], x: Array) -> Sequence[Array]:
    """`function(x)`, whose derivatives have all been taken."""
    if (sizes := _blocked.get()) is None or not platform.on_cpu() or not _WORKS:
        return function(x)
    with only_to_run(None):  # a gradient inside it is differentiated again
        program = jax.make_jaxpr(function)(x)
    if chains_last.handles(program) and not callbacks.calls_back(program):
        with contextlib.suppress(Exception):
            blocked = row_blocks.worth_blocks(graph := Dataflow(program))
            results = row_blocks.run(graph, blocked, x)
            sizes += [rows.largest for rows in blocked]
            return results
    return jaxprs.as_function(program)(x)


def _sums_in_blocks() -> bool:
    def total(x: Array) -> Array:
        return lax.reduce_sum(lax.broadcast(x, (2**14,)), (0,))

    graph = Dataflow(jax.make_jaxpr(total)(np.float32(0)))
    program = jax.make_jaxpr(lambda x: row_blocks.run(graph, row_blocks.worth_blocks(graph), x))(np.float32(0))
    return any(equation.primitive.name == "scan" for equation in jaxprs.equations(program))


_WORKS = Trial("lean gradients", _sums_in_blocks)
