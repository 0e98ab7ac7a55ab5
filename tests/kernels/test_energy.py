"""`energy` is the Hamiltonian at the draw, so with `lp` it leaves a kinetic energy: Gamma(d / 2), whatever the draw."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.harness import assert_follows, assert_mean


def normal(x):
    return -0.5 * jnp.sum(x**2)


def assert_kinetic(energy, lp):
    assert (energy + lp).min() > -1e-9
    assert_follows(energy + lp, stats.gamma(2))
    assert_mean((energy + lp - 2) * (lp - lp.mean()), 0)


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (None, "energy"),
        (jaxmc.hmc(1.1, 2), "energy"),
        (jaxmc.microcanonical(1.1, 2), "energy"),
        (jaxmc.cycle(jaxmc.hmc(1.1, 2), jaxmc.random_walk(1.0)), "0.energy"),
        (jaxmc.parallel_tempering(jaxmc.hmc(1.1, 2), [1, 0.6]), "energy"),
    ],
)
def test_energy_and_lp_are_of_one_point(kernel, name):
    run = jaxmc.sample(normal, np.zeros(4), kernel=kernel)
    assert_kinetic(run.stats[name], run.stats["lp"])


def test_after_an_excursion_on_a_support_it_includes_the_draws_jacobian():
    kernel = jaxmc.simulated_tempering(jaxmc.hmc(0.4, 3), [1, 0.6], log_weights=[0, -2])
    run = jaxmc.sample(lambda s: -s.sum(), np.ones(4), kernel=kernel, support=jaxmc.positive, num_draws=2000)
    assert_kinetic(run.stats["energy"], run.stats["lp"] + np.log(run.draws).sum(axis=-1))
