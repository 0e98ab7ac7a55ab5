"""The generalized Markov sampler (Keith, Kroese and Bryant, 2004), on the joint density f(x) q(y | x).

The Q-step draws y ~ q(· | x). The R-step moves the pair (x, y) and keeps that joint density, and y is then forgotten.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.density import Density, LogDensity, UserDensity, UserFunction, as_density, as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State
from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import Position, PyTree, conform, is_float, pack, ravel, select, taken
from jaxmc.core.xla.compilation import run_once
from jaxmc.kernels.compose import substeps
from jaxmc.kernels.compose.substeps import SubstepState
from jaxmc.kernels.discrete.discrete_gibbs import metropolized_choice
from jaxmc.kernels.tempering.ladder import require_no_replicas
from jaxmc.kernels.transdimensional import bijections

Pair = tuple[Position, PyTree]  # (x, y)
_LARGEST_JACOBIAN = 500


class QStep(Struct):
    propose: UserFunction = static()
    log_proposal: UserDensity = static()

    def draw(self, key: Array, density: Density, x: Position) -> PyTree:
        return substeps.strongly_typed(density.supply(self.propose, x)(key, x))

    def log_q(self, density: Density, y: PyTree, x: Position) -> Array:
        return as_scalar("log_proposal", density.supply(self.log_proposal, x)(y, x))

    def any_draw(self, density: Density, x: Position) -> PyTree:
        """A draw of y with a fixed key, for the calls outside a step, which need only its structure."""
        return self.draw(jax.random.key(0), density, substeps.strongly_typed(x))


class AmongNeighbours(Kernel):
    """The R-step draws from a finite neighbourhood of (x, y), in proportion to the joint density."""

    q: QStep
    neighbours: UserFunction = static()
    metropolized: bool = static()

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        density, (q_key, r_key) = as_density(logdensity), random.split(key)
        pair = (state.position, self.q.draw(q_key, density, state.position))
        members = self._members(density, pair)
        log_f = jax.vmap(density)(members[0])
        log_q = jax.vmap(lambda x, y: self.q.log_q(density, y, x))(*members)

        rows = _rows(members)
        repeated = jnp.tril((rows[:, None] == rows).all(axis=-1), -1).any(axis=1)
        current = (rows == pack(jax.tree.leaves(pair), rows.dtype)).all(axis=1) & ~repeated
        log_p = jnp.where(repeated | (log_f == -jnp.inf), -jnp.inf, log_f + log_q)
        broken = ~(log_p < jnp.inf)
        log_p = jnp.where(broken, -jnp.inf, log_p)
        if self.metropolized:
            chosen, moves, rate = metropolized_choice(r_key, log_p, current, toss_ties=False)
        else:
            chosen = random.categorical(r_key, log_p)
            moves, rate = ~current[chosen], 1 - jnp.sum(jnp.where(current, jax.nn.softmax(log_p), 0))

        reached = taken(members, chosen)
        symmetric = _same_set(rows, _rows(self._members(density, reached)))
        valid = (current & (log_p > -jnp.inf)).any() & symmetric
        info = {"accepted": moves & valid, "acceptance_rate": rate, "nonfinite": broken.any(), "invalid": ~valid}
        return select(moves & valid, State(reached[0], log_f[chosen]), state), info

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        density = as_density(logdensity)
        if not any(map(is_float, jax.tree.leaves(position))) or ravel(position)[0].size > _LARGEST_JACOBIAN:
            return

        def log_jacobians(position: Position) -> Array:
            pair = (position, self.q.any_draw(density, position))
            count = len(self._listed(density, pair))
            maps = [lambda pair, index=index: self._listed(density, pair)[index] for index in range(count)]
            return jnp.stack([bijections.log_jacobian(to_neighbour, pair) for to_neighbour in maps])

        logs = run_once(log_jacobians, position)
        if (stretched := np.flatnonzero(np.isfinite(logs) & (np.abs(logs) > 1e-3))).size:
            raise JaxmcError(
                f"The map from (x, y) to each neighbour must keep volumes, but neighbour {stretched[0]} has a Jacobian "
                f"of {np.exp(logs[stretched[0]]):.3g}. Write it as a jaxmc.jump from a model to itself."
            )

    def _listed(self, density: Density, pair: Pair) -> list[Pair]:
        listed = density.supply(self.neighbours, pair[0])(*pair)
        if not isinstance(listed, list) or not listed or not all(isinstance(each, tuple) for each in listed):
            raise JaxmcError(
                f"r_step must return a list of (x, y) pairs, such as [(x, y), (y, x)], got {type(listed).__name__}."
            )
        return [conform("Each neighbour", each, pair) for each in listed]

    def _members(self, density: Density, pair: Pair) -> Pair:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *self._listed(density, pair))


def _rows(members: Pair) -> Array:
    return jax.vmap(lambda pair: pack(jax.tree.leaves(pair), jnp.result_type(float)))(members)


def _same_set(rows: Array, others: Array) -> Array:
    near = (jnp.abs(rows[:, None] - others) <= bijections.rounding(rows)).all(axis=-1)
    return near.any(axis=0).all() & near.any(axis=1).all()


class GivenAuxiliary(substeps.Substepping):
    """The R-step is a kernel that moves x with y held fixed."""

    q: QStep

    def step(self, key: Array, logdensity: LogDensity, state: SubstepState) -> tuple[SubstepState, Info]:
        density, (q_key, r_key), x = as_density(logdensity), random.split(key), state.position
        y = self.q.draw(q_key, density, x)
        joint, log_q = self._given(density, y), self.q.log_q(density, y, x).astype(state.logdensity.dtype)
        inner = substeps.refreshed(self.kernels[0], joint, state.inner[0], x, state.logdensity + log_q)
        inner, info = self.kernels[0].step(r_key, joint, inner)
        valid = jnp.isfinite(log_q)
        moved = SubstepState(inner.position, density(inner.position), (inner,), state.latest)
        return select(valid, moved, state), info | {"invalid": info.get("invalid", False) | ~valid}

    def init(self, logdensity: LogDensity, position: Position) -> SubstepState:
        position = substeps.strongly_typed(self.cast(logdensity, position))
        inner = self.kernels[0].init(self._given_any_y(logdensity, position), position)
        return SubstepState(position, as_density(logdensity)(position), (inner,), substeps.NOBODY)

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        return super().cast(self._given_any_y(logdensity, position), position)

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        return super().disperse(key, self._given_any_y(logdensity, position), position, spread)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        super().check_start(self._given_any_y(logdensity, position), position)

    def conditionals(self, logdensity: LogDensity, position: Position) -> Iterator[tuple[Kernel, LogDensity, Position]]:
        return super().conditionals(self._given_any_y(logdensity, position), position)

    def _given_any_y(self, logdensity: LogDensity, position: Position) -> Density:
        density = as_density(logdensity)
        return self._given(density, self.q.any_draw(density, position))

    def _given(self, density: Density, y: PyTree) -> Density:
        def times_q(function: LogDensity) -> LogDensity:
            def joint(x: Position) -> Array:
                value = as_scalar("The log-density", function(x))
                return jnp.where(value == -jnp.inf, value, value + self.q.log_q(density, y, x).astype(value.dtype))

            return joint

        # Tempering does not flatten q, which therefore belongs to the reference.
        reference = None if density.beta is None else times_q(density.reference or (lambda x: 0.0))
        return dataclasses.replace(
            density, function=times_q(density), whole=lambda x: (density.whole(x), y), reference=reference
        )


@validation.strict_keywords
def generalized_markov(
    propose: UserFunction,
    log_proposal: UserDensity,
    r_step: UserFunction | Kernel,
    *,
    metropolized: bool = False,
) -> Kernel:
    """Draw an auxiliary variable y given x (the Q-step), then move on their joint density (the R-step).

    Metropolis–Hastings, Gibbs sampling, slice sampling and data augmentation are all cases of this sampler.

    Args:
        propose: `propose(key, x)` draws y, which may be any pytree. It, `log_proposal` and a function `r_step` may
            also have parameters named `data`, `beta` and `whole`.
        log_proposal: `log_proposal(y, x)` is log q(y | x), with every term that depends on x.
        r_step: a function `r_step(x, y)` that lists the neighbourhood of (x, y) as pairs, itself included; one is
            drawn in proportion to f(x) q(y | x). Every member must have the same neighbourhood. Or a kernel, which
            moves x given y, and for which the whole position is the tuple (x, y); not an ensemble or
            `parallel_tempering`.
        metropolized: draw only among the other neighbours, and accept or reject. On the neighbourhood
            `[(x, y), (y, x)]` that is Metropolis–Hastings; without it, Barker's rule.

    Returns:
        A `Kernel`. Its statistics are "invalid", and either those of the kernel `r_step` or "accepted",
        "acceptance_rate" and "nonfinite".

    Example:
        >>> import jax, jaxmc
        >>> barker = jaxmc.generalized_markov(
        ...     propose=lambda key, x: x + 2 * jax.random.normal(key),
        ...     log_proposal=lambda y, x: -((y - x) ** 2) / 8,
        ...     r_step=lambda x, y: [(x, y), (y, x)],
        ... )
        >>> run = jaxmc.sample(lambda x: -0.5 * x**2, 0.0, kernel=barker, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Keith, Kroese and Bryant (2004), A generalized Markov sampler.
    """
    q = QStep(
        propose=validation.function("propose", propose, "propose(key, x)"),
        log_proposal=validation.function("log_proposal", log_proposal, "log_proposal(y, x)"),
    )
    metropolized = validation.flag("metropolized", metropolized)
    if not isinstance(r_step, Kernel):
        neighbours = validation.function("r_step, unless it is a kernel,", r_step, "r_step(x, y)")
        return AmongNeighbours(q=q, neighbours=neighbours, metropolized=metropolized)
    if metropolized:
        raise JaxmcError("metropolized applies to a listed neighbourhood, but r_step is a kernel. Leave it out.")
    require_no_replicas(r_step, "be the r_step of generalized_markov")
    return GivenAuxiliary(q=q, kernels=(r_step,), names=("",))
