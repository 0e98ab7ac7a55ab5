"""Metropolis–Hastings by small edits to a large state, at a cost that need not grow with the state.

A move that supplies its change in log-density is decided first and then made in place. The running log-density is
replaced by a full evaluation about once a sweep, which removes rounding and exposes a change that is wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.accept import accept_given, decide, metropolis
from jaxmc.core.combinator import Restricted
from jaxmc.core.density import Density, LogDensity, as_density, as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import LEAST_SPREAD, Info, Kernel, Traits
from jaxmc.core.struct import static
from jaxmc.core.tempering import blend
from jaxmc.core.trees import Numbers, Position, PyTree, select
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.loops import when
from jaxmc.kernels.compose.substeps import num_scalars

_CHECKED_MOVES = 256
_MOST_DISPERSING_MOVES = 128
_FEWEST_STEPS_BETWEEN_CHECKS = 64


class LocalState(NamedTuple):
    position: Position
    logdensity: Array
    lookup: PyTree
    """Whatever the moves keep up to date beside the position, such as a permutation's inverse."""
    age: Array
    """Steps since the log-density was last checked against a full evaluation."""
    slack: Array
    """A bound on the rounding error that those steps have added."""


class Noise(NamedTuple):
    choices: PyTree
    log_u: Array


class Proposal(NamedTuple):
    move: PyTree
    log_correction: Numbers = 0.0
    """log q(x | y) − log q(y | x); −inf if there is no move to make."""


class LocalKernel(Kernel):
    """A subclass writes `propose` and `apply`, and `difference` if it is `incremental`."""

    incremental: bool = static(default=False)

    chains_last = False
    _change_advice = (
        "It must be the value after the move minus the value before, with -inf for a forbidden state; when anneal "
        "minimises, the log-density is minus the objective."
    )

    def traits(self) -> Traits:
        return super().traits()._replace(small_steps=True, draws_ahead=True)

    def draw(self, key: Array) -> Noise:
        """A move's randomness: three words. It needs no state, so that many moves' can be drawn at once."""
        words = [lax.index_in_dim(pair, index, keepdims=False) for pair in random.bits(key, (2,)) for index in (0, 1)]
        return Noise(tuple(words[:3]), random.log_of_word(words[3]))

    def propose(self, choices: PyTree, density: Density, state: LocalState) -> Proposal:
        raise NotImplementedError

    def apply(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        """`state` with its position and lookup edited by `move`, if that is `wanted`."""
        raise NotImplementedError

    def difference(self, density: Density, state: LocalState, move: PyTree) -> Numbers:
        """What `move` adds to the model's log-density, before any tempering."""
        raise NotImplementedError

    def lookup(self, position: Position) -> PyTree:
        return ()

    def init(self, logdensity: LogDensity, position: Position) -> LocalState:
        position = jax.tree.map(jnp.asarray, position)
        value = as_density(logdensity)(position)
        return LocalState(position, value, self.lookup(position), jnp.int32(0), jnp.zeros_like(value))

    def refresh(self, logdensity: LogDensity, state: LocalState, position: Position = None) -> LocalState:
        # Blocks and tempering refresh before every step, and must not put off the full evaluation for ever.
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
        change, epsilon = self._change(density, state, move)
        change = jnp.where(possible, change, 0)
        accepted, info = decide(log_u, metropolis(change + log_correction), state.logdensity + change)
        change = jnp.where(accepted, change, 0)
        state = self.apply(density, state, move, accepted)._replace(
            logdensity=state.logdensity + change,
            age=state.age + 1,
            slack=state.slack + jnp.where(accepted, 2 * epsilon * (abs(state.logdensity) + abs(change)), 0),
        )
        state, invalid = self._rechecked(density, state, epsilon)
        return state, info | {"invalid": invalid}

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = super().prepare(position, support)
        if isinstance(prepared, Restricted):  # a supplied change knows nothing of the supports' edges
            return prepared.replace(kernels=(self.replace(incremental=False),))
        return prepared

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        density = as_density(logdensity)

        def wander(number: Array, state: LocalState) -> LocalState:
            move, log_correction = self.propose(self.draw(random.fold_in(key, number)).choices, density, state)
            moved = self._evaluated(density, state, move, log_correction != -jnp.inf)
            return select(jnp.isfinite(moved.logdensity) & (spread > LEAST_SPREAD), moved, state)

        moves = min(4 * num_scalars(position), _MOST_DISPERSING_MOVES)
        return lax.fori_loop(0, moves, wander, self.init(density, position)).position

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        density = as_density(logdensity)
        if not self._trusts_change(density):
            return

        def compare(state: LocalState, key: Array) -> tuple[LocalState, PyTree]:
            move, log_correction = self.propose(self.draw(key).choices, density, state)
            possible = log_correction != -jnp.inf
            moved = self._evaluated(density, state, move, possible)
            supplied, epsilon = self._change(density, state, move)
            actual = moved.logdensity - state.logdensity
            allowed = 64 * epsilon * (abs(state.logdensity) + abs(moved.logdensity)) + epsilon**0.5 * 1e-2
            agree = jnp.where(jnp.isfinite(actual), abs(supplied - actual) <= allowed, ~jnp.isfinite(supplied))
            seen = (possible & ~agree, move, supplied, actual)
            return select(jnp.isfinite(moved.logdensity), moved, state), seen

        def walk(start: Position) -> PyTree:
            return lax.scan(compare, self.init(density, start), random.split(jax.random.key(0), _CHECKED_MOVES))[1]

        wrong, moves, supplied, actual = run_once(walk, position)
        if wrong.any():
            first = int(wrong.argmax())
            move = ", ".join(str(part[first]) for part in jax.tree.leaves(moves))
            raise JaxmcError(
                f"The supplied change in log-density is wrong for {wrong.sum()} of {_CHECKED_MOVES} moves tried on a "
                f"walk from the start. For the move ({move}) it is {supplied[first]:.10g}, but full evaluations differ "
                f"by {actual[first]:.10g}. {self._change_advice}"
            )

    def _trusts_change(self, density: Density) -> bool:
        return self.incremental and density.reference is None

    def _evaluated(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        moved = self.apply(density, state, move, wanted)
        return moved._replace(logdensity=density(moved.position))

    def _change(self, density: Density, state: LocalState, move: PyTree) -> tuple[Array, float]:
        """The change in `density`, and the machine epsilon of the coarsest dtype that went into it."""
        change = as_scalar("change", self.difference(density, state, move))
        epsilon = max(float(jnp.finfo(each.dtype).eps) for each in (change, state.logdensity))
        tempered = change if density.beta is None else blend(density.beta, change)
        return tempered.astype(state.logdensity.dtype), epsilon

    def _rechecked(self, density: Density, state: LocalState, epsilon: float) -> tuple[LocalState, Array]:
        due = state.age >= max(4 * num_scalars(state.position), _FEWEST_STEPS_BETWEEN_CHECKS)
        value = when(due, lambda _: density(state.position), state.logdensity)
        scale = 1.0 if density.beta is None else jnp.maximum(density.beta, 1.0)
        allowed = state.slack + 64 * epsilon * abs(value) + epsilon**0.5 * scale
        invalid = due & ~(jnp.isfinite(value) & (abs(value - state.logdensity) <= allowed))
        fresh = state._replace(logdensity=value, age=jnp.where(due, 0, state.age), slack=jnp.where(due, 0, state.slack))
        return fresh, invalid
