"""Discrete hit-and-run (Baumert and others, 2009): the line is two random walks from x to the edge of the box.

A visit to the region is proposed uniformly, repeats counted, and accepted with probability min(1, f(y) / f(x)). Seen
from any of its visits the two-sided walk is as likely, so the proposal is symmetric. The cap on its length is split
between the sides at random, which keeps that so.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import LogDensity, UserFunction, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import LEAST_SPREAD, Info, Kernel, State
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, PyTree, is_float, leaf_names, pack, ravel, select, spans, with_names
from jaxmc.core.xla.sequential_vmap import sequential_vmap
from jaxmc.kernels.base.natural_scale import as_membership, box, numbers

_LARGEST = 2**30
_LONGEST_BY_DEFAULT = 2**20


class _Walk(NamedTuple):
    at: Array
    choice: Array
    visits: Array
    length: Array
    budget: Array
    second_budget: Array
    cut_short: Array


class DiscreteHitAndRun(Kernel):
    low: Numbers
    high: Numbers
    max_steps: Numbers
    inside: UserFunction | None = static()

    def init(self, logdensity: LogDensity, position: Position) -> State:
        return super().init(logdensity, self.cast(logdensity, position))

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        walk_key, accept_key = random.split(key)
        y, info = self._propose(walk_key, logdensity, state.position)
        proposed = State(y, as_density(logdensity)(y))
        log_probability = jnp.where(info["invalid"], -jnp.inf, metropolis(proposed.logdensity - state.logdensity))
        state, decision = accept_given(random.log_uniform(accept_key), log_probability, proposed, state)
        return state, decision | info

    def _propose(self, key: Array, logdensity: LogDensity, position: Position) -> tuple[Position, Info]:
        x, unravel = pack(jax.tree.leaves(position), np.int32), ravel(position)[1]
        in_box, feasible = self._tests(logdensity, position)
        most = self._most_steps(position)
        first = random.integers(key, most + 1)

        def advance(walk: _Walk) -> _Walk:
            move_key, choice_key = random.split(random.fold_in(key, walk.length))
            second = walk.budget == 0
            at, budget, second_budget = select(
                second, (x, walk.second_budget, jnp.int32(0)), (walk.at, walk.budget, walk.second_budget)
            )
            move = random.integers(move_key, 2 * x.size)
            at = at + jnp.where(jnp.arange(x.size) == move >> 1, 2 * (move & 1) - 1, 0)
            within = in_box(at)
            counts = within & feasible(jnp.where(within, at, x))
            visits = walk.visits + counts
            choice = jnp.where(counts & (random.integers(choice_key, visits) == 0), at, walk.choice)
            cut_short = walk.cut_short | (within & (budget == 1))
            budget = jnp.where(within, budget - 1, 0)
            return _Walk(at, choice, visits, walk.length + 1, budget, second_budget, cut_short)

        start = _Walk(x, x, jnp.int32(1), jnp.int32(0), first, most - first, (first == 0) | (first == most))
        walk = sequential_vmap(
            x.size, lambda: lax.while_loop(lambda walk: walk.budget + walk.second_budget > 0, advance, start)
        )
        # A side's share runs out now and then by chance. Only a long walk shows that the cap is too low.
        capped = walk.cut_short & (2 * walk.length > most)
        return unravel(walk.choice), {"n_steps": walk.length, "capped": capped, "invalid": ~(in_box(x) & feasible(x))}

    def _tests(
        self, logdensity: LogDensity, position: Position
    ) -> tuple[Callable[..., Array], Callable[..., Array | bool]]:
        low, high = (jnp.asarray(end, np.int32) for end in box(self.low, self.high, position, flat_sides=True))
        density, unravel = as_density(logdensity), ravel(position)[1]

        def feasible(x: Array) -> Array | bool:
            return True if self.inside is None else as_membership(density.supply(self.inside, unravel(x))(unravel(x)))

        return lambda x: ((low <= x) & (x <= high)).all(), feasible

    def _most_steps(self, position: Position) -> Array:
        if self.max_steps is not None:
            return jnp.asarray(self.max_steps, np.int32)
        low, high = box(self.low, self.high, position, flat_sides=True)
        # A walk survives n steps with probability about exp(−n π² / 2 × the mean of 1 / side²).
        decay = jnp.mean((high - low + 2.0) ** -2)
        return jnp.minimum(16 / decay + 64, _LONGEST_BY_DEFAULT).astype(np.int32)

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        for name, leaf in with_names(position):
            if is_float(leaf):
                raise JaxmcError(
                    f"discrete_hit_and_run moves integers, but leaf {name!r} is {jnp.result_type(leaf)}. Start it at "
                    "an integer (0, not 0.0), or give it a continuous kernel with jaxmc.blocks."
                )
        corners = box(self.low, self.high, position, flat_sides=True)
        if not validation.is_traced(corners):
            _require_room(position, *corners)
        return position

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        moved, info = self._propose(key, logdensity, position)
        return select((spread > LEAST_SPREAD) & ~info["invalid"], moved, position)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        x = pack(jax.tree.leaves(position), np.int32)
        if not all(test(x) for test in self._tests(logdensity, position)):
            raise JaxmcError(
                f"discrete_hit_and_run must start in its region, but {np.asarray(x)} is outside the box or fails "
                "`inside`. Start at a point of the region."
            )


def _require_room(position: Position, low: Numbers, high: Numbers) -> None:
    """Refuse a box whose corners would wrap around in a leaf's dtype."""
    leaves = jax.tree.leaves(position)
    for name, leaf, span in zip(leaf_names(position), leaves, spans(list(map(jnp.shape, leaves))), strict=True):
        dtype = jnp.result_type(leaf)
        least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        if (np.asarray(low)[span] < least).any() or (np.asarray(high)[span] > most).any():
            raise JaxmcError(
                f"Leaf {name!r} is {dtype}, which holds {least} to {most}, and the box is larger. Use a wider dtype."
            )


def _corner(name: str, value: PyTree) -> PyTree:
    value = numbers(name, value, finite=True)
    for leaf in [] if validation.is_traced(value) else jax.tree.leaves(value):
        if (leaf != np.round(leaf)).any() or (np.abs(leaf) >= _LARGEST).any():
            raise JaxmcError(f"{name} must be whole numbers smaller than 2**30 in size, got {leaf}.")
    return jax.tree.map(lambda leaf: leaf.astype(np.int32), value)


@validation.strict_keywords
def discrete_hit_and_run(
    inside: UserFunction | None = None, low: PyTree = None, high: PyTree = None, *, max_steps: int | None = None
) -> Kernel:
    """Hit-and-run on the integer points of a box, with a Metropolis step for the density.

    It crosses gaps in the region that moves to a neighbour cannot. A step costs about the square of the box's side.

    Args:
        inside: `inside(position)` is one boolean; None is the whole box. It may also have parameters named `data` and
            `whole`, which are filled in.
        low, high: the box, both ends included: integers, arrays, or dicts like the position. Both are needed.
        max_steps: the cap on the two walks together. The draws are exact whatever it is, and reaching it is reported.
            By default it follows from the box, up to 2**20.

    Returns:
        A `Kernel` for integer positions. Its statistics are "accepted", "acceptance_rate", "capped", "invalid",
        "n_steps" and "nonfinite".

    Example:
        >>> import jaxmc
        >>> kernel = jaxmc.discrete_hit_and_run(lambda x: x % 2 == 0, low=0, high=8)
        >>> run = jaxmc.sample(lambda x: 0.0, 0, kernel=kernel, num_draws=1000)
        >>> print(f"{(run.draws == 8).mean():.1f}")
        0.2

    References:
        Baumert, Ghate, Kiatsupaibul, Shen, Smith and Zabinsky (2009), Discrete hit-and-run for sampling points from
        arbitrary distributions over subsets of integer hyperrectangles.
    """
    max_steps = validation.whole_number("max_steps", max_steps)
    if isinstance(max_steps, int) and max_steps >= _LARGEST:
        raise JaxmcError(f"max_steps must be below 2**30, got {max_steps}.")
    return DiscreteHitAndRun(
        inside=validation.optional_function("inside", inside, "inside(position)"),
        low=_corner("low", low),
        high=_corner("high", high),
        max_steps=max_steps,
    )
