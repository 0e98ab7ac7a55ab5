"""Chains that run one after another under `vmap`, for moves whose amount of work differs from chain to chain.

Side by side, every chain waits for the slowest. From jax 0.12, XLA compiles a loop over small arrays whole on a CPU,
and one chain after another is then the faster way. Before that, and on an accelerator, each operation is dispatched on
its own, which costs more than the waiting.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core.xla import platform
from jaxmc.core.xla.whole_loop import whole_if_allowed

T = TypeVar("T")

_LONGEST_VECTOR = 32  # beyond it, the products with the metric gain more from a batch than waiting loses


def runs_sequentially(size: int) -> bool:
    """Whether chains whose positions have this many scalars should run one after another."""
    return size <= _LONGEST_VECTOR and platform.on_cpu() and jax.__version_info__ >= (0, 12)


def sequential_vmap(size: int, compute: Callable[[], T]) -> T:
    """`compute()`, which `vmap` turns into a loop over the chains if they should run one after another."""
    return _in_turn(compute) if runs_sequentially(size) else compute()


def sequential_loop(goes_on: Callable[[T], ArrayLike], body: Callable[[T], T], start: T, key: jax.Array) -> T:
    """`lax.while_loop`, for lengths so uneven that on a CPU waiting loses more than any batch gains.

    `key` is the step's. No random number is drawn from it.
    """
    loop = functools.partial(lax.while_loop, goes_on, body, start)
    return _in_turn(lambda: whole_if_allowed(loop, key)) if platform.on_cpu() else loop()


def _in_turn(compute: Callable[[], T]) -> T:
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run(inputs: Sequence[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, inputs)

    looped = jax.custom_batching.custom_vmap(run)

    @looped.def_vmap
    def _(chains: int, batched: Sequence[Sequence[bool]], inputs: Sequence[Array]) -> tuple[list[Array], list[bool]]:
        own = {index: value for index, value in enumerate(inputs) if batched[0][index]}
        outputs = lax.map(lambda own: run([own.get(index, value) for index, value in enumerate(inputs)]), own)
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), looped(list(program.consts)))
