"""One inner kernel's part of a step: bringing its state up to date, and stepping it only if it was chosen."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.combinator import Combinator, Restricted, prefixed
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.kernel import EVENTS, RATES, Info, Kernel, KernelState, State
from jaxmc.core.trees import Numbers, Position, PyTree, conform, is_float
from jaxmc.core.xla import jaxprs
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.compose.parts import Part

Step = Callable[[KernelState], tuple[KernelState, Info]]
NOBODY: Numbers = np.int32(-1)


class SubstepState(NamedTuple):
    position: Position
    logdensity: Array
    inner: tuple[KernelState, ...]
    """Each kernel's state as it was after its last step."""
    latest: Array
    """The one kernel whose state is still up to date, or `NOBODY`."""


class Substepping(Combinator):
    """A combinator with a `SubstepState`. It refreshes a kernel only just before that kernel steps."""

    def refresh(self, logdensity: LogDensity, state: SubstepState, position: Position = None) -> SubstepState:
        position = state.position if position is None else strongly_typed(position)
        return SubstepState(position, as_density(logdensity)(position), state.inner, NOBODY)


def step_part(
    kernel: Kernel, part: Part, index: int, key: Array, logdensity: LogDensity, state: SubstepState, *, may_repeat: bool
) -> tuple[SubstepState, Info]:
    """One step of kernel number `index` on its part. `may_repeat` says that it may have taken the last one too."""
    density, inner = part.conditional(logdensity, state.position), state.inner[index]

    def refresh(inner: KernelState) -> tuple[KernelState, Info]:
        return refreshed(kernel, density, inner, part.of(state.position), state.logdensity), {}

    with part.named_in_errors(state.position):
        if may_repeat and not caches_only_logdensity(kernel, inner):
            inner, _ = step_if(state.latest != index, refresh, inner)
        else:
            inner, _ = refresh(inner)
        inner, info = kernel.step(key, density, inner)
    return SubstepState(
        part.put(state.position, inner.position),
        jnp.asarray(inner.logdensity, state.logdensity.dtype),
        (*state.inner[:index], inner, *state.inner[index + 1 :]),
        jnp.int32(index),
    ), info


def refreshed(
    kernel: Kernel, density: Density, state: KernelState, position: Position, logdensity: Array
) -> KernelState:
    """`state` moved to `position`, where `density` is known to be `logdensity`. Only other caches cost a call."""
    if caches_only_logdensity(kernel, state):
        density = density.with_function(lambda _: logdensity)
    return kernel.refresh(density, state, position)


def caches_only_logdensity(kernel: Kernel, state: KernelState) -> bool:
    """Whether all that `kernel.refresh` asks of the density is its value at the position."""
    if isinstance(kernel, Restricted | Unconstrained):
        return caches_only_logdensity(kernel.kernels[0], state.inner[0])
    return type(state) is State or isinstance(kernel, Substepping)


def step_if(condition: Array, step: Step, state: KernelState) -> tuple[KernelState, Info]:
    """`step(state)` if `condition` holds; else `state`, with NaN for real statistics and rates and 0 for counts."""

    def uniformly_typed(state: KernelState) -> tuple[KernelState, Info]:
        moved, info = step(state)
        as_real = {name: jnp.asarray(info[name], float) for name in info if name.endswith(RATES)}
        return conform("The kernel's step", moved, state), info | as_real

    program, shapes = jax.make_jaxpr(uniformly_typed, return_shape=True)(state)
    idle = {
        name: jnp.full(like.shape, jnp.nan if is_float(like) and not name.endswith(EVENTS) else 0, like.dtype)
        for name, like in shapes[1].items()
    }

    def once(loop: PyTree) -> PyTree:
        results = jaxprs.as_function(program)(*jax.tree.leaves(loop[1][0]))
        return False, jax.tree.unflatten(jax.tree.structure(shapes), results)

    # Across a batch of chains a `cond` always runs, whereas a loop runs only if some chain needs it.
    return lax.while_loop(lambda loop: loop[0], once, (condition, (state, idle)))[1]


def report(names: Sequence[str], infos: Sequence[Info]) -> Info:
    """Each kernel's statistics under its name, and the mean acceptance rate of those that ran."""
    named = {k: v for name, info in zip(names, infos, strict=True) for k, v in prefixed(name, info).items()}
    rates = [jnp.mean(jnp.asarray(info["acceptance_rate"], float)) for info in infos if "acceptance_rate" in info]
    return named | ({"acceptance_rate": jnp.nanmean(jnp.stack(rates))} if rates else {})


def choose(index: Array, trees: Sequence[PyTree]) -> PyTree:
    """`trees[index]`, for a traced index."""
    return jax.tree.map(lambda *leaves: lax.select_n(index, *leaves), *trees)


def num_scalars(tree: PyTree) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


def strongly_typed(position: Position) -> Position:
    """`position` as arrays of definite dtypes, so that a loop can carry it."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), position)
