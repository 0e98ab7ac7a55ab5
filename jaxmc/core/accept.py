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
    """The Metropolis–Hastings accept test, as jaxmc's own kernels make it.

    A proposal whose density is −inf is an ordinary rejection. One whose density is NaN or +inf, or whose ratio is NaN,
    is rejected and counted, so that `sample` reports it.

    Args:
        key: a JAX key, used for nothing else.
        log_ratio: log f(y) q(x | y) − log f(x) q(y | x), for a move from x to y drawn from q.
        proposed, current: the states at y and at x, each with a `logdensity`.
        rule: "metropolis" accepts with probability min(1, r), and "barker" with r / (1 + r).

    Returns:
        What a kernel's step returns: the chosen state, and a dict of "accepted", "acceptance_rate" and "nonfinite".

    Example:
        >>> import jax, jaxmc
        >>> current, proposed = jaxmc.State(0.0, 0.0), jaxmc.State(1.0, -0.5)
        >>> state, info = jaxmc.accept(jax.random.key(0), -0.5, proposed, current)
        >>> print(f"{info['acceptance_rate']:.3f}")
        0.607

    References:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    log_probability = RULES[validation.one_of("rule", rule, RULES)](log_ratio)
    return accept_given(random.log_uniform(key), log_probability, jax.tree.map(jnp.asarray, proposed), current)
