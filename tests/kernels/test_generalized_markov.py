import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import JaxmcError, generalized_markov
from jaxmc.core import random
from tests import harness
from tests.transitions import assert_transitions, completed

F = np.array([0.2, 0.3, 0.5])
Q = np.array([[0.1, 0.6, 0.3], [0.5, 0.2, 0.3], [0.7, 0.1, 0.2]])
RATIO = F * Q.T / (F[:, None] * Q)
NORMALS = np.random.default_rng(0).normal(size=20_000)


def log_f(x):
    return jnp.log(F)[x]


def normal(x):
    return -0.5 * x**2


def from_q(r_step, **options):
    log_q = jnp.log(Q)
    return generalized_markov(
        lambda key, x: random.categorical(key, log_q[x]).astype(x.dtype), lambda y, x: log_q[x, y], r_step, **options
    )


def noisy(r_step, log_proposal=lambda y, x: normal(y - x), **options):
    return generalized_markov(lambda key, x: x + random.normal(key), log_proposal, r_step, **options)


def swap(x, y):
    return [(x, y), (y, x)]


def test_it_reproduces_metropolis_hastings():
    assert_transitions(from_q(swap, metropolized=True), log_f, [0, 1, 2], completed(Q * np.minimum(1, RATIO)))


def test_it_reproduces_barker():
    assert_transitions(from_q(swap), log_f, [0, 1, 2], completed(Q * RATIO / (1 + RATIO)))


def test_it_reproduces_random_scan_gibbs():
    """x holds two bits, and y says which to draw again."""
    f = np.array([0.1, 0.2, 0.3, 0.4])
    kernel = generalized_markov(
        lambda key, x: 1 + random.integers(key, 2), lambda y, x: 0.0, lambda x, y: [(x & ~y, y), (x | y, y)]
    )
    one_bit_apart = np.isin(np.arange(4) ^ np.arange(4)[:, None], [1, 2])
    expected = completed(one_bit_apart * 0.5 * f / (f + f[:, None]))
    assert_transitions(kernel, lambda x: jnp.log(f)[x], [0, 1, 2, 3], expected)


def test_real_neighbours_are_matched_despite_rounding():
    kernel = noisy(lambda x, y: [(2 * y - x, y), (x, y)], metropolized=True)
    harness.assert_invariant(kernel, normal, NORMALS)


def test_any_kernel_is_an_r_step_and_is_tuned():
    harness.assert_invariant(noisy(jaxmc.mala()), normal, NORMALS)


def test_a_conditional_sees_the_auxiliary_variable():
    def given(share):
        return jaxmc.gibbs(lambda key, pair: share * pair[1] + random.normal(key) / 2**0.5)

    harness.assert_invariant(noisy(given(0.5)), normal, NORMALS)
    harness.assert_caught(noisy(given(0.6)), normal, NORMALS)


@pytest.mark.parametrize(
    "kernel",
    [
        noisy(lambda x, y: [(x, y), (x - 1, y)], metropolized=True),
        noisy(lambda x, y: [(y, x)]),
        noisy(jaxmc.random_walk(1.0), lambda y, x: -jnp.inf),
    ],
    ids=["one-way neighbours", "the pair itself is missing", "q rules out its own draw"],
)
def test_a_broken_condition_is_reported(kernel):
    state, info = jax.jit(lambda: kernel.step(jax.random.key(0), normal, kernel.init(normal, 3.0)))()
    assert info["invalid"]
    assert state.position == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noisy(lambda x, y: [(x, y), (x * y, 1 / y)]).check_start(normal, np.float64(3)), "keep volumes"),
        (lambda: noisy(lambda x, y: (y, x)).check_start(normal, np.float64(3)), "list of"),
        (lambda: noisy(jaxmc.mala(), metropolized=True), "Leave it out"),
        (lambda: noisy(3), "r_step"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(JaxmcError, match=message):
        call()
