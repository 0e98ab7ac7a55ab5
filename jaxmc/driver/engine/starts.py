"""Where the chains begin."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from jaxmc.core import numerics, validation
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import KernelState
from jaxmc.core.trees import Position, PyTree, is_float, leaf_names, ravel, stacked, with_names
from jaxmc.core.xla.compilation import compile_in_background, run_once
from jaxmc.driver.engine import rounding
from jaxmc.driver.engine.target import Model, host_position

SPREADS = [4.0**-power for power in range(14)] + [0.0]
# An exponential wall, as of a raw covariate on a log link, takes an iteration of the climb for each factor of e. So a
# start that has lost this much is tried again nearer by, if a quarter of its move loses that many times less.
_STEEP_DROP = 1e13  # more than a normal of the narrowest ordinary scale loses
_WALL = 4.0**8
_CPU_CHAINS, _ACCELERATOR_CHAINS = 16, 1024

Begun = tuple[KernelState, np.ndarray]
"""The first states of some chains, and their log-densities."""


@dataclasses.dataclass(frozen=True)
class PerChain:
    """Starts with the chains on the first axis of every leaf."""

    positions: Position

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.positions)[0])


@validation.strict_keywords
def per_chain(positions: Position) -> PerChain:
    """Give each chain its own start, which is taken as it is.

    Args:
        positions: one pytree whose leaves have a leading chain axis, or a list of positions, one for each chain.

    Returns:
        What to pass as the `init` of `sample` or `anneal`. It sets the number of chains. Such starts are not dispersed,
        and warm-up moves no chain to another's position.

    Example:
        >>> import jaxmc, numpy as np
        >>> starts = jaxmc.per_chain(np.array([-2.0, -1.0, 1.0, 2.0]))
        >>> jaxmc.sample(lambda x: -0.5 * x**2, starts).draws.shape[0]
        4
    """
    with numerics.precision(float64=True):  # only the method that takes them knows its precision
        if isinstance(positions, list) and positions:
            each = [host_position(np.asarray(p) if isinstance(p, list) else p) for p in positions]
            try:
                positions = stacked(each)
            except ValueError as error:
                raise JaxmcError(f"per_chain needs positions of one structure and shape: {error}") from error
        positions = host_position(positions)
    lengths = {name: leaf.shape[:1] for name, leaf in with_names(positions)}
    if len(set(lengths.values())) != 1 or () in lengths.values():
        raise JaxmcError(f"per_chain needs every leaf to begin with the same chain axis, got leading shapes {lengths}.")
    return PerChain(positions)


def chain_count(asked: int | None, init: Position, platform: str) -> int:
    """The `num_chains` that was asked for, or that of `per_chain` starts, or the platform's default."""
    asked = validation.whole_number("num_chains", asked)
    if not isinstance(init, PerChain):
        return asked or (_CPU_CHAINS if platform == "cpu" else _ACCELERATOR_CHAINS)
    if asked not in (None, len(init)):
        raise JaxmcError(f"num_chains is {asked}, but per_chain holds {len(init)} starts. Leave num_chains out.")
    return len(init)


def check_values(positions: Position, support: PyTree, *, shared: bool) -> None:
    """Refuse starts, which have a chain axis, that are not finite or lie outside their supports."""
    for name, leaf, own in zip(leaf_names(positions), *map(jax.tree.leaves, (positions, support)), strict=True):
        if np.isfinite(leaf).all() and own.accepts(leaf):
            continue
        chain = next(index for index, value in enumerate(leaf) if not (np.isfinite(value).all() and own.accepts(value)))
        wanted = f"strictly inside its support, {own}" if np.isfinite(leaf[chain]).all() else "at a finite value"
        raise JaxmcError(f"{_who(chain, shared)} starts leaf {name!r} at {_show(leaf[chain])}. Start it {wanted}.")


def initial_states(
    begin: Callable[[int, np.ndarray], Begun], chains: int, *, shared: bool, explain: Callable[[int], NoReturn]
) -> KernelState:
    """Every chain's first state. `begin(attempt, spreads)` gives states for starts dispersed by those spreads."""
    states = begin(0, np.zeros(chains, np.float32))
    if not (possible := usable(states)).all():
        explain(int(np.argmin(possible)))
    state, waiting = states[0], np.full(chains, shared)
    for attempt, spread in enumerate(SPREADS, 1):
        if not waiting.any():
            break
        trial = begin(attempt, np.full(chains, spread, np.float32))
        drops = np.where(usable(trial), states[1] - trial[1], 0)
        is_on_a_wall = waiting & (drops > _STEEP_DROP)
        if is_on_a_wall.any():
            is_on_a_wall &= drops > _WALL * (states[1] - begin(attempt, np.full(chains, spread / 4, np.float32))[1])
        state = where_usable(trial, state, waiting & ~is_on_a_wall)
        waiting &= ~usable(trial) | is_on_a_wall
    return state


def where_usable(trial: Begun, states: KernelState, wanted: np.ndarray | bool = True) -> KernelState:
    """`states`, overwritten by the `trial` states of those `wanted` chains whose density and gradient are finite."""
    taken = wanted & usable(trial)
    for old, new in zip(jax.tree.leaves(states), jax.tree.leaves(trial[0]), strict=True):
        old[taken] = new[taken]
    return states


def usable(begun: Begun) -> np.ndarray:
    state, logdensity = begun
    finite = np.isfinite(logdensity)
    for name, leaf in with_names(state):
        if name.endswith(("gradient", "position")):
            finite &= np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1)
    return finite


def explain_bad_start(model: Model, position: Position, chain: int, *, shared: bool) -> NoReturn:
    """Raise the error for a start whose density or gradient is not finite, with the leaves at fault."""
    leaves, structure = jax.tree.flatten(position)
    names, density = leaf_names(position), compile_in_background(model.density(), position).result()
    value = float(density(position))
    if np.isfinite(value) and numerics.current().may_guard:
        raise numerics.UndefinedGradient
    if np.isfinite(value):
        real = [index for index, leaf in enumerate(leaves) if is_float(leaf)]

        def gradients(floats: list[Array]) -> PyTree:
            def of_vector(x: Array) -> Array:
                moved = dict(zip(real, unravel(x), strict=True))
                return model.density()(
                    jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
                )

            vector, unravel = ravel(floats)
            return unravel(value_and_gradient(of_vector, vector)[1])

        found = run_once(gradients, [leaves[index] for index in real]) if real else []
        guilty = [index for index, gradient in zip(real, found, strict=True) if not np.isfinite(gradient).all()]
        fault = "a gradient that is not finite"
        fix = "Start away from that point, and guard the argument of a sqrt, log or norm, not only its result."
    else:

        def mended_by(index: int) -> bool:
            leaf = leaves[index]
            trials = [np.full_like(leaf, each) for each in (0.5, 1, 0, -1, 10)] + [np.asarray(np.abs(leaf))]
            changed = (
                jax.tree.unflatten(structure, [*leaves[:index], trial, *leaves[index + 1 :]]) for trial in trials
            )
            for each in changed:
                with contextlib.suppress(Exception):  # a black box may refuse a value outside its support
                    if np.isfinite(density(each)):
                        return True
            return False

        guilty = [index for index in range(min(len(leaves), 200)) if mended_by(index)]
        fault = f"a log-density of {value}"
        fix = "Start where the density is positive and finite, and declare constraints with `support`."
    if any(is_float(array) and np.isnan(array).any() for array in model.arrays):
        fix = "The data hold NaN: drop or fill the missing values."
    overflow = rounding.out_of_range(model)
    chosen = (guilty or range(len(leaves)))[:6]
    shown = ", ".join(f"leaf {names[i]!r} = {_show(leaves[i])}" for i in chosen)
    if natural := model.origin.natural:
        values, own = run_once(with_data(natural, model.data), position), model.origin.in_own_names
        shown = ", ".join(f"{own(names[i])!r} = {_show(values.get(own(names[i]), leaves[i]))}" for i in chosen)
    kind = numerics.NeedsFloat64 if overflow else JaxmcError
    raise kind(f"{_who(chain, shared)} starts with {fault}, at {shown}. {overflow or fix}")


def _who(chain: int, shared: bool) -> str:
    return "Every chain, from chain 0 on," if shared else f"The start is bad: chain {chain}"


def _show(value: np.ndarray) -> str:
    return np.array2string(np.asarray(value), threshold=8, edgeitems=3, precision=6, separator=", ")
