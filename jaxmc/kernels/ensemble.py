"""Affine-invariant moves on an ensemble of walkers, each half of which moves by the other (Foreman-Mackey and others).

    stretch (Goodman and Weare, 2010):          y = c + z (x − c),  z ∝ 1/√z on (1/a, a),  r = zᵈ⁻¹ f(y) / f(x)
    differential evolution (ter Braak, 2006):   y = x + γ (c − c′),                        r = f(y) / f(x)

The ensemble is one chain's state, and its target is the product of f over the walkers. The chain's `position` is one
walker, picked at random after each step, so that the draws use them all and the usual diagnostics apply.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.accept import accept
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Info, Kernel, State, Traits, tuned
from jaxmc.core.metric import Metric
from jaxmc.core.struct import Fields, static
from jaxmc.core.trees import Position, ravel, select, taken
from jaxmc.kernels.base.vector import VectorKernel, aiming_at, random_walk_acceptance

_FIRST_RADIUS = 1e-3
_PLACING_ATTEMPTS = 60
_FULL_JUMPS = 0.1  # the share of moves with γ = 1, which can carry a walker from one mode to another


class EnsembleState(NamedTuple):
    position: Position
    logdensity: Array
    others: State
    """The other walkers, as rows."""
    displaced: Array
    """Whether the density has changed under them since the last step."""


class Ensemble(VectorKernel):
    num_walkers: int | None = static()
    target_acceptance: float | None = static()

    chains_last = False
    default_warmup = 2000

    def propose(self, key: Array, x: Array, partners: Array) -> tuple[Array, Array | float]:
        """A proposal for one walker, and the log of its Hastings factor."""
        raise NotImplementedError

    def best_acceptance(self, size: int) -> float:
        return random_walk_acceptance(size)

    def traits(self) -> Traits:
        return aiming_at(self, self.best_acceptance)._replace(scale_free=True, fixed_density=True)

    def move(self, key: Array, density: Density, state: EnsembleState) -> tuple[EnsembleState, Info]:
        walkers = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), State(*state[:2]), state.others)
        count = len(walkers.position)

        def update(key: Array, walker: State, partners: Array) -> tuple[State, Info]:
            proposal_key, accept_key = random.split(key)
            y, log_factor = self.propose(proposal_key, walker.position, partners)
            proposed = State(y, density(y))
            log_ratio = proposed.logdensity - walker.logdensity + log_factor
            return accept(accept_key, log_ratio, proposed, walker)

        def update_half(halves: tuple[State, State], key: Array) -> tuple[tuple[State, State], Info]:
            moved, info = jax.vmap(update, (0, 0, None))(random.split(key, count // 2), halves[0], halves[1].position)
            return (halves[1], moved), info

        halves = taken(walkers, slice(count // 2)), taken(walkers, slice(count // 2, None))
        halves, info = lax.scan(update_half, halves, random.split(key))
        walkers = jax.tree.map(lambda *each: jnp.concatenate(each), *halves)
        # Exchanging the first walker with a random one also reshuffles the halves, little by little.
        picked, numbers = random.integers(key, count), jnp.arange(1, count, dtype=np.int32)
        others = taken(walkers, jnp.where(numbers == picked, 0, numbers))
        return EnsembleState(walkers.position[picked], walkers.logdensity[picked], others, jnp.array(False)), {
            "acceptance_rate": info["acceptance_rate"].mean(),
            "nonfinite": info["nonfinite"].any(),
            "displaced_rate": state.displaced,
            "step_size": self.step_size,
        }

    def evaluate(self, density: Density, x: Array) -> EnsembleState:
        """Walkers in a small ball around `x`, the same for every `x`. One that falls off the support tries again."""
        count, value = self._count(x.size) - 1, density(x)

        def place(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
            attempt, others, placed = carry
            noise = random.normal(random.fold_in(jax.random.key(0), attempt), (count, x.size), x.dtype)
            # Odd attempts give all coordinates one sign, in case the start is in a corner of the support.
            noise = jnp.where(attempt % 2 == 1, jnp.abs(noise) * jnp.where(attempt % 4 == 1, 1, -1), noise)
            rows = x + _FIRST_RADIUS * 0.7 ** attempt.astype(x.dtype) * (1 + jnp.abs(x)) * noise
            trial = State(rows, jax.vmap(density)(rows))
            usable = ~placed & jnp.isfinite(trial.logdensity)
            return attempt + 1, jax.vmap(select)(usable, trial, others), placed | usable

        copies = State(jnp.broadcast_to(x, (count, x.size)), jnp.broadcast_to(value, count))
        start = jnp.int32(0), copies, jnp.broadcast_to(~jnp.isfinite(value), count)
        others = lax.while_loop(lambda carry: (carry[0] < _PLACING_ATTEMPTS) & ~carry[2].all(), place, start)[1]
        return EnsembleState(x, value, others, jnp.array(False))

    def refresh(self, logdensity: LogDensity, state: EnsembleState, position: Position = None) -> EnsembleState:
        x, unravel = ravel(state.position if position is None else position)
        density, (rows, old) = as_density(logdensity).through(unravel), state.others
        new = jax.vmap(density)(rows)
        rounding = 1e-3 + 100 * jnp.finfo(new.dtype).eps * jnp.abs(new).max()
        displaced = state.displaced | (jnp.ptp(new - old) > rounding)
        return EnsembleState(unravel(x), density(x), State(rows, new), displaced)

    def _count(self, size: int) -> int:
        if self.num_walkers is not None and self.num_walkers < 2 * size + 2:
            raise JaxmcError(
                f"num_walkers must be at least {2 * size + 2} for a position of {size} scalars, so that each half of "
                f"the ensemble spans the space, got {self.num_walkers}."
            )
        return self.num_walkers or max(32, 4 * size)

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        # The first step may follow warm-up's last change to a ladder, which does no lasting harm.
        displaced = stats["displaced_rate"][:, 1:] > 0
        if displaced.sum() <= 0.01 * displaced.size:
            return []
        message = (
            "The density kept changing under an ensemble, whose walkers lag behind it, so the draws are biased. Use "
            "jaxmc.slice_sampler() or jaxmc.random_walk() here."
        )
        return [Problem("invalid_move", message)]


class Stretch(Ensemble):
    def propose(self, key: Array, x: Array, partners: Array) -> tuple[Array, Array | float]:
        partner_key, factor_key = random.split(key)
        centre, step = partners[random.integers(partner_key, len(partners))], tuned(self, "step_size")
        z = (1 + step * random.uniform(factor_key, (), x.dtype)) ** 2 / (1 + step)
        return centre + z * (x - centre), (x.size - 1) * jnp.log(z)

    def best_acceptance(self, size: int) -> float:
        return 0.234 + 0.3 / size**0.5


class DifferentialEvolution(Ensemble):
    def propose(self, key: Array, x: Array, partners: Array) -> tuple[Array, Array | float]:
        first_key, second_key, factor_key = random.split(key, 3)
        first, second = random.integers(first_key, len(partners)), random.integers(second_key, len(partners) - 1)
        choice, jitter = random.uniform(factor_key, (2,), x.dtype)
        gamma = jnp.where(choice < _FULL_JUMPS, 0.99 + 0.02 * jitter, tuned(self, "step_size") * (0.8 + 0.4 * jitter))
        return x + gamma * (partners[first] - partners[second + (second >= first)]), 0.0


def _fields(step_size: float | None, num_walkers: int | None, target_acceptance: float | None) -> Fields:
    num_walkers = validation.whole_number("num_walkers", num_walkers, least=4)
    if num_walkers is not None and num_walkers % 2:
        raise JaxmcError(f"num_walkers must be even, as the ensemble moves in halves, got {num_walkers}.")
    return {
        "step_size": validation.positive_number("step_size", step_size),
        "num_walkers": num_walkers,
        "target_acceptance": validation.positive_number("target_acceptance", target_acceptance, below=1),
        "metric": Metric(),
    }


@validation.strict_keywords
def stretch(
    step_size: float | None = None, *, num_walkers: int | None = None, target_acceptance: float | None = None
) -> Kernel:
    """The affine-invariant ensemble sampler, by emcee's stretch move. It needs no gradient and no preconditioning.

    Each chain is an ensemble, begun in a small ball around its start. A step moves every walker and records one. The
    density must stay the same between steps, so an ensemble cannot be one of several `blocks`.

    Args:
        step_size: a − 1, for stretches between 1/a and a; emcee's default is 1.0 here. None tunes it.
        num_walkers: the even number of walkers in each chain, at least 2 + 2 × the scalars of the position. By default
            four for each scalar, and at least 32.
        target_acceptance: the acceptance rate that tuning aims at; by default 0.53 in one dimension, falling to 0.234.

    Returns:
        A `Kernel` for real positions. Its statistics are "acceptance_rate" (the mean over the walkers), "nonfinite",
        "step_size" and "displaced_rate" (whether the density changed under the walkers).

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.stretch()
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Goodman and Weare (2010), Ensemble samplers with affine invariance.
        Foreman-Mackey, Hogg, Lang and Goodman (2013), emcee: the MCMC hammer.
    """
    return Stretch(**_fields(step_size, num_walkers, target_acceptance))


@validation.strict_keywords
def differential_evolution(
    step_size: float | None = None, *, num_walkers: int | None = None, target_acceptance: float | None = None
) -> Kernel:
    """Differential evolution MCMC: an affine-invariant ensemble whose walkers step by the difference of two others.

    It needs no gradient, and can change modes.

    Each chain is an ensemble, begun in a small ball around its start. A step moves every walker and records one. The
    density must stay the same between steps, so an ensemble cannot be one of several `blocks`.

    Args:
        step_size: the multiple of the difference, jittered by a fifth. One move in ten takes it whole. None tunes it.
        num_walkers: the even number of walkers in each chain, at least 2 + 2 × the scalars of the position. By default
            four for each scalar, and at least 32.
        target_acceptance: the acceptance rate that tuning aims at; by default 0.44 in one dimension, falling to 0.234.

    Returns:
        A `Kernel` for real positions. Its statistics are "acceptance_rate" (the mean over the walkers), "nonfinite",
        "step_size" and "displaced_rate" (whether the density changed under the walkers).

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.differential_evolution()
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        ter Braak (2006), A Markov chain Monte Carlo version of the genetic algorithm Differential Evolution.
    """
    return DifferentialEvolution(**_fields(step_size, num_walkers, target_acceptance))
