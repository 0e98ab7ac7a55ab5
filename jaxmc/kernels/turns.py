"""Giving a kernel its turn: bringing its state up to date, and stepping it only if it was chosen."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxmc.core.density import Density
from jaxmc.core.kernel import EVENTS, RATES, Info, Kernel, Restricted, State
from jaxmc.core.trees import Position, conform, is_float
from jaxmc.kernels.continuous import Unconstrained


def refreshed(kernel: Kernel, density: Density, state: Any, position: Position, logdensity: Array) -> Any:
    """`state` moved to `position`, where `density` is known to be `logdensity`. It is evaluated only for more."""
    if caches_only_logdensity(kernel, state):
        density = density.with_function(lambda _: logdensity)
    return kernel.refresh(density, state, position)


def caches_only_logdensity(kernel: Kernel, state: Any) -> bool:
    """Whether all that `kernel.refresh` asks of the density is its value at the position."""
    if isinstance(kernel, Restricted | Unconstrained):
        return caches_only_logdensity(kernel.kernels[0], state.inner[0])
    return type(state) is State or getattr(kernel, "refreshes_lazily", False)


def step_if(condition: Array, step: Callable[[Any], tuple[Any, Info]], state: Any) -> tuple[Any, Info]:
    """`step(state)` if `condition` holds; else `state`, with NaN for real statistics and rates and 0 for counts."""

    def uniformly_typed(state: Any) -> tuple[Any, Info]:
        moved, info = step(state)
        as_real = {name: jnp.asarray(info[name], float) for name in info if name.endswith(RATES)}
        return conform("The kernel's step", moved, state), info | as_real

    program, shapes = jax.make_jaxpr(uniformly_typed, return_shape=True)(state)
    idle = {
        name: jnp.full(like.shape, jnp.nan if is_float(like) and not name.endswith(EVENTS) else 0, like.dtype)
        for name, like in shapes[1].items()
    }

    def once(loop: Any) -> Any:
        results = jaxpr_as_fun(program)(*jax.tree.leaves(loop[1][0]))
        return False, jax.tree.unflatten(jax.tree.structure(shapes), results)

    # Across a batch of chains a `cond` always runs, whereas a loop runs only if some chain needs it.
    return lax.while_loop(lambda loop: loop[0], once, (condition, (state, idle)))[1]


def overall_rate(infos: Sequence[Info]) -> Info:
    """The mean acceptance rate of the kernels that ran, if any reports one."""
    rates = [jnp.mean(jnp.asarray(info["acceptance_rate"], float)) for info in infos if "acceptance_rate" in info]
    return {"acceptance_rate": jnp.nanmean(jnp.stack(rates))} if rates else {}


def strongly_typed(position: Position) -> Position:
    """`position` as arrays of definite dtypes, so that a loop can carry it."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), position)
