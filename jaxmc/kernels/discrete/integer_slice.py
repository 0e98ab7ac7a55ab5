"""Slice sampling on the integers, by shrinking a wide interval. It needs no list of values, and has nothing to tune."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.accept import accept
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.kernel import Info, Kernel, State, Traits
from jaxmc.core.struct import static
from jaxmc.core.trees import PyTree


class IntegerSlice(Kernel):
    """For a position that is one array of integers. The first interval holds `width` of them.

    It begins at `low`, or if that is None is placed at random around the current value. `conditionals(whole, data)`
    gives the log-density of each element given the rest of the model, if they are independent of each other given it.
    All then move at once, and that move is accepted on the whole density, so a mistake there could only slow the chain.
    """

    low: int | None = static()
    width: int = static()
    conditionals: Callable[..., Array] | None = static(default=None)

    default_warmup = 300

    def traits(self) -> Traits:
        return super().traits()._replace(space="discrete")

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        density = as_density(logdensity)
        return self._in_turn(key, density, state) if self.conditionals is None else self._at_once(key, density, state)

    def _in_turn(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        places = np.arange(state.position.size).reshape(state.position.shape)

        def update(place: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            (x, level), here = carry[0], places == place
            value, level, nonfinite = self._slice(
                random.fold_in(key, place), lambda value: density(jnp.where(here, value, x)), x.ravel()[place], level
            )
            return State(jnp.where(here, value, x), level), carry[1] | nonfinite

        state, nonfinite = lax.fori_loop(0, places.size, update, (state, jnp.zeros((), bool)))
        return state, {"nonfinite": nonfinite}

    def _at_once(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        def levels(x: Array) -> Array:
            assert self.conditionals is not None
            own = self.conditionals(density.whole(x), density.data)
            return own if density.beta is None else jnp.where(own == -jnp.inf, own, density.beta * own)

        (slice_key, accept_key), before = random.split(key), levels(state.position)
        y, after, nonfinite = self._slice(slice_key, levels, state.position, before)
        proposed = State(y, density(y))
        state, info = accept(
            accept_key, proposed.logdensity - state.logdensity - jnp.sum(after - before), proposed, state
        )
        return state, info | {"nonfinite": info["nonfinite"] | nonfinite}

    def _slice(
        self, key: Array, levels: Callable[[Array], Array], x: Array, level: Array
    ) -> tuple[Array, Array, Array]:
        """For independent elements: their new values and levels, and whether any level was NaN or +inf."""
        height_key, place_key, draw_key = random.split(key, 3)
        height = level + random.log_uniform(height_key, x.shape)
        low = x - random.integers(place_key, self.width, x.shape) if self.low is None else jnp.full_like(x, self.low)

        def shrink(loop: PyTree) -> PyTree:
            attempt, done, y, reached, low, high, nonfinite = loop
            y = jnp.where(done, y, low + random.integers(random.fold_in(draw_key, attempt), high - low + 1, x.shape))
            found = levels(y).astype(level.dtype)
            inside = (y == x) | ((found > height) & (found < jnp.inf))
            low, high = jnp.where(y < x, y + 1, low), jnp.where(y > x, y - 1, high)
            reached, nonfinite = jnp.where(done, reached, found), nonfinite | ~(found < jnp.inf).all()
            return attempt + 1, done | inside, y, reached, low, high, nonfinite

        # A value outside the bounds, as in a start that is about to be refused, would never be drawn again.
        outside = (x < low) | (x >= low + self.width)
        start = 0, outside, x, level, low, low + (self.width - 1), jnp.zeros((), bool)
        _, _, y, reached, _, _, nonfinite = lax.while_loop(lambda loop: ~loop[1].all(), shrink, start)
        return y, reached, nonfinite
