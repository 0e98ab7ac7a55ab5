"""Metropolis–Hastings by small edits to a large state, at a cost that need not grow with the state.

A move that supplies its change in log-density is decided first and then made in place. The running log-density is
replaced by a full evaluation about once a sweep, which removes rounding and exposes a change that is wrong.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.accept import accept_given, decide, metropolis
from jaxmc.core.density import Density, LogDensity, as_density, as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, Restricted, Traits
from jaxmc.core.struct import static
from jaxmc.core.tempering import blend
from jaxmc.core.trees import Position, select
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.loops import when

_CHECKED_MOVES = 256
_MOST_DISPERSING_MOVES = 128
_FEWEST_STEPS_BETWEEN_AUDITS = 64


class LocalState(NamedTuple):
    position: Position
    logdensity: Array
    lookup: Any
    """Whatever the moves keep up to date beside the position, such as a permutation's inverse."""
    age: Array
    """Steps since the last audit."""
    slack: Array
    """A bound on the rounding error that those steps have added."""


class Noise(NamedTuple):
    choices: Any
    log_u: Array


class Proposal(NamedTuple):
    move: Any
    log_correction: Any = 0.0
    """log q(x | y) − log q(y | x); −inf if there is no move to make."""


class LocalKernel(Kernel):
    """A subclass writes `propose` and `apply`, and `difference` if it is `incremental`."""

    incremental: bool = static(default=False)

    def traits(self) -> Traits:
        return super().traits()._replace(small_steps=True, draws_ahead=True)

    def draw(self, key: Array) -> Noise:
        """A move's randomness: three words. It needs no state, so that many moves' can be drawn at once."""
        words = [lax.index_in_dim(pair, index, keepdims=False) for pair in random.bits(key, (2,)) for index in (0, 1)]
        return Noise(tuple(words[:3]), random.log_of_word(words[3]))

    def propose(self, choices: Any, density: Density, state: LocalState) -> Proposal:
        raise NotImplementedError

    def apply(self, density: Density, state: LocalState, move: Any, wanted: Any) -> LocalState:
        """`state` with its position and lookup edited by `move`, if that is `wanted`."""
        raise NotImplementedError

    def difference(self, density: Density, state: LocalState, move: Any) -> Any:
        """What `move` adds to the model's log-density, before any tempering."""
        raise NotImplementedError

    def lookup(self, position: Position) -> Any:
        return ()

    def init(self, logdensity: LogDensity, position: Position) -> LocalState:
        position = jax.tree.map(jnp.asarray, position)
        value = as_density(logdensity)(position)
        return LocalState(position, value, self.lookup(position), jnp.int32(0), jnp.zeros_like(value))

    def refresh(self, logdensity: LogDensity, state: LocalState, position: Position = None) -> LocalState:
        # Blocks and tempering refresh before every step, and must not put the audit off for ever.
        return super().refresh(logdensity, state, position)._replace(age=state.age)

    def step(self, key: Array, logdensity: LogDensity, state: LocalState) -> tuple[LocalState, Info]:
        return self.step_with(self.draw(key), as_density(logdensity), state)

    def step_with(self, noise: Noise, density: Density, state: LocalState) -> tuple[LocalState, Info]:
        (move, log_correction), log_u = self.propose(noise.choices, density, state), noise.log_u
        possible = log_correction != -jnp.inf
        if not self._trusts_change(density):
            proposed = self._evaluated(density, state, move, possible)
            return accept_given(
                log_u, metropolis(proposed.logdensity - state.logdensity + log_correction), proposed, state
            )
        change, precision = self._change(density, state, move)
        change = jnp.where(possible, change, 0)
        accepted, info = decide(log_u, metropolis(change + log_correction), state.logdensity + change)
        change = jnp.where(accepted, change, 0)
        state = self.apply(density, state, move, accepted)._replace(
            logdensity=state.logdensity + change,
            age=state.age + 1,
            slack=state.slack + jnp.where(accepted, 2 * precision * (abs(state.logdensity) + abs(change)), 0),
        )
        state, invalid = self._audited(density, state, precision)
        return state, info | {"invalid": invalid}

    def prepare(self, position: Position, support: Any) -> Kernel:
        prepared = super().prepare(position, support)
        if isinstance(prepared, Restricted):  # a supplied change knows nothing of the supports' edges
            return prepared.replace(kernels=(self.replace(incremental=False),))
        return prepared

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        density = as_density(logdensity)

        def wander(number: Array, state: LocalState) -> LocalState:
            move, log_correction = self.propose(self.draw(random.fold_in(key, number)).choices, density, state)
            moved = self._evaluated(density, state, move, log_correction != -jnp.inf)
            return select(jnp.isfinite(moved.logdensity) & (spread > 0.01), moved, state)

        moves = min(4 * _size(position), _MOST_DISPERSING_MOVES)
        return lax.fori_loop(0, moves, wander, self.init(density, position)).position

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        density = as_density(logdensity)
        if not self._trusts_change(density):
            return

        def compare(state: LocalState, key: Array) -> tuple[LocalState, Any]:
            move, log_correction = self.propose(self.draw(key).choices, density, state)
            possible = log_correction != -jnp.inf
            moved = self._evaluated(density, state, move, possible)
            supplied, precision = self._change(density, state, move)
            actual = moved.logdensity - state.logdensity
            allowed = 64 * precision * (abs(state.logdensity) + abs(moved.logdensity)) + precision**0.5 * 1e-2
            agree = jnp.where(jnp.isfinite(actual), abs(supplied - actual) <= allowed, ~jnp.isfinite(supplied))
            seen = (possible & ~agree, move, supplied, actual)
            return select(jnp.isfinite(moved.logdensity), moved, state), seen

        def walk(start: Position) -> Any:
            return lax.scan(compare, self.init(density, start), random.split(jax.random.key(0), _CHECKED_MOVES))[1]

        wrong, moves, supplied, actual = run_once(walk, position)
        if wrong.any():
            first = int(wrong.argmax())
            move = ", ".join(str(part[first]) for part in jax.tree.leaves(moves))
            raise JaxmcError(
                f"The supplied change in log-density is wrong for {wrong.sum()} of {_CHECKED_MOVES} moves tried on a "
                f"walk from the start. For the move ({move}) it is {supplied[first]:.10g}, but full evaluations differ "
                f"by {actual[first]:.10g}. It must be the value after the move minus the value before, with -inf for "
                "a forbidden state; when anneal minimises, the log-density is minus the objective."
            )

    @property
    def chains_last(self) -> bool:
        return False

    def _trusts_change(self, density: Density) -> bool:
        return self.incremental and density.reference is None

    def _evaluated(self, density: Density, state: LocalState, move: Any, wanted: Any) -> LocalState:
        moved = self.apply(density, state, move, wanted)
        return moved._replace(logdensity=density(moved.position))

    def _change(self, density: Density, state: LocalState, move: Any) -> tuple[Array, float]:
        """The change in `density`, and the relative precision to which it can be known."""
        change = as_scalar("change", self.difference(density, state, move))
        precision = max(float(jnp.finfo(each.dtype).eps) for each in (change, state.logdensity))
        tempered = change if density.beta is None else blend(density.beta, change)
        return tempered.astype(state.logdensity.dtype), precision

    def _audited(self, density: Density, state: LocalState, precision: float) -> tuple[LocalState, Array]:
        due = state.age >= max(4 * _size(state.position), _FEWEST_STEPS_BETWEEN_AUDITS)
        value = when(due, lambda _: density(state.position), state.logdensity)
        scale = 1.0 if density.beta is None else jnp.maximum(density.beta, 1.0)
        allowed = state.slack + 64 * precision * abs(value) + precision**0.5 * scale
        invalid = due & ~(jnp.isfinite(value) & (abs(value - state.logdensity) <= allowed))
        fresh = state._replace(logdensity=value, age=jnp.where(due, 0, state.age), slack=jnp.where(due, 0, state.slack))
        return fresh, invalid


def _size(position: Position) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(position))
