"""A kernel's transition matrix on a few states, by counting its steps."""

import jax
import jax.numpy as jnp
import numpy as np

STEPS = 40_000


def assert_transitions(kernel, logdensity, values, expected):
    """One step from each of `values` has the probabilities in that row of `expected`, within binomial error."""

    def step(key, start):
        return kernel.step(key, logdensity, kernel.init(logdensity, start))[0].position

    starts = jnp.repeat(jnp.array(values), STEPS)
    ends = np.asarray(jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(0), starts.size), starts))
    observed = (ends.reshape(len(values), STEPS, 1) == np.array(values)).mean(axis=1)
    expected = np.clip(expected, 0, 1)
    assert (np.abs(observed - expected) <= 4.5 * np.sqrt(expected * (1 - expected) / STEPS) + 1e-9).all(), observed


def completed(moves):
    """The transition matrix that has these entries off its diagonal."""
    moves = moves * (1 - np.eye(len(moves)))
    return moves + np.diag(1 - moves.sum(axis=1))
