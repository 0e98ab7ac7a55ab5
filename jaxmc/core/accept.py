"""The accept/reject step, in log space."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.kernel import Info
from jaxmc.core.trees import select

S = TypeVar("S")


def metropolis(log_ratio: Array) -> Array:
    """log min(1, r)."""
    return jnp.minimum(log_ratio, 0.0)


def barker(log_ratio: Array) -> Array:
    """log r / (1 + r)."""
    return jax.nn.log_sigmoid(log_ratio)


def decide(log_u: Array, log_probability: Array, logdensity: Array) -> tuple[Array, dict[str, Array]]:
    """Whether to accept a proposal whose log-density is `logdensity`, and the statistics of that decision.

    A density of −inf is an ordinary rejection. A density of NaN or +inf, or a NaN probability, rejects and is counted.
    """
    impossible = logdensity == -jnp.inf
    nonfinite = ~(logdensity < jnp.inf) | (jnp.isnan(log_probability) & ~impossible)
    log_probability = jnp.where(nonfinite | impossible, -jnp.inf, log_probability)
    accepted = log_u < log_probability
    return accepted, {"accepted": accepted, "acceptance_rate": jnp.exp(log_probability), "nonfinite": nonfinite}


def accept_given(log_u: Array, log_probability: Array, proposed: S, current: S) -> tuple[S, Info]:
    """The `proposed` state with probability exp(`log_probability`), or else the `current` one."""
    accepted, info = decide(log_u, log_probability, proposed.logdensity)  # type: ignore[attr-defined]
    return select(accepted, proposed, current), info


RULES = {"metropolis": metropolis, "barker": barker}


@validation.strict_keywords
def accept(key: Array, log_ratio: Array, proposed: S, current: S, *, rule: str = "metropolis") -> tuple[S, Info]:
    """The Metropolis–Hastings test."""
    return accept_given(
        random.log_uniform(key), RULES[validation.one_of("rule", rule, RULES)](log_ratio), proposed, current
    )
