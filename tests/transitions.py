"""A discrete kernel's empirical transitions, against an exact matrix."""

import jax
import numpy as np
from scipy import stats


def transition_counts(kernel, logdensity, states, trials=4000, seed=1, closed=True):
    """How often one step leads from each of `states` (rows) to each (columns)."""

    def step(key, start):
        return kernel.step(key, logdensity, kernel.init(logdensity, start))[0].position

    starts = np.repeat(states, trials, axis=0)
    ends = np.asarray(jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(seed), len(starts)), starts))
    matches = (ends.reshape(len(states), trials, 1, -1) == states.reshape(len(states), -1)).all(axis=-1)
    assert not closed or matches.any(axis=-1).all(), "a step left the state space"
    return matches.sum(axis=1)


def binomial_p_value(counts, trials, probabilities):
    """The least two-sided p-value of the counts, with Bonferroni's correction."""
    law = stats.binom(trials, np.clip(probabilities, 0, 1))
    return 2 * counts.size * np.minimum(law.cdf(counts), law.sf(counts - 1)).min()


def transition_p_value(kernel, logdensity, states, exact, trials=4000):
    return binomial_p_value(transition_counts(kernel, logdensity, states, trials), trials, exact)


def assert_transitions(kernel, logdensity, values, expected, trials=40_000):
    """One step from each of `values` has the probabilities in that row of `expected`, within binomial error."""
    closed = np.allclose(np.sum(expected, axis=1), 1)
    observed = transition_counts(kernel, logdensity, np.array(values), trials, seed=0, closed=closed) / trials
    expected = np.clip(expected, 0, 1)
    assert (np.abs(observed - expected) <= 4.5 * np.sqrt(expected * (1 - expected) / trials) + 1e-9).all(), observed


def completed(moves):
    """The transition matrix that has these entries off its diagonal."""
    moves = moves * (1 - np.eye(len(moves)))
    return moves + np.diag(1 - moves.sum(axis=1))
