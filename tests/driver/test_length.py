"""How far a run of no stated length grows."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core.xla.work import model_work, work
from tests.harness import assert_follows, assert_mean

SHAPES = np.array([0.5, 2.0, 9.0])
LOG_NORMAL_WALK = jaxmc.metropolis_hastings(
    lambda key, x: x * jnp.exp(0.5 * jax.random.normal(key, x.shape)), lambda y, x: -jnp.log(y).sum()
)


def gammas(x):
    return ((SHAPES - 1) * jnp.log(x) - x).sum()


def quietly(logdensity, **options):
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        return jaxmc.sample(logdensity, np.ones(3), **{"kernel": LOG_NORMAL_WALK, **options})


@pytest.mark.parametrize("seed", range(3))
def test_a_cheap_walk_goes_on_until_it_passes(seed):
    run = jaxmc.sample(gammas, np.ones(3), kernel=LOG_NORMAL_WALK, seed=seed)
    assert run.draws.shape[1] > 4000 and run.summary()["r_hat"].max() <= 1.01
    for index, shape in enumerate(SHAPES):
        assert_follows(run.draws[..., index], stats.gamma(shape))


@pytest.mark.slow
def test_single_spins_go_on_until_they_pass():
    model = jaxmc.models.potts((3, 3), 0.9, num_colours=3)
    run = jaxmc.sample(model, model.start, kernel=jaxmc.single_spin(model))
    assert run.draws.shape[1] > 4000
    assert_mean(run.draws == run.draws.min(), 1 / 3)
    states = np.array(list(itertools.product(range(3), repeat=9))).reshape(-1, 3, 3)
    agreeing = sum((states == np.roll(states, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))
    weights = np.exp(agreeing / 0.9)
    assert_mean(np.ptp(run.draws, axis=(2, 3)) == 0, weights[agreeing == 18].sum() / weights.sum())


def in_numpy(x):
    return ((SHAPES - 1) * np.log(x) - x).sum(axis=-1)


def with_a_solver(x):
    return gammas(x) + 0 * jax.lax.while_loop(lambda y: y < 1, lambda y: y + 1, x[0])


@pytest.mark.parametrize(
    ("logdensity", "options", "draws"),
    [
        (gammas, {"max_draws": 4000}, 4000),
        (jaxmc.black_box(in_numpy, vectorized=True), {"num_chains": 4}, 4000),
        (with_a_solver, {}, 4000),
        (lambda x: gammas(x) + 0 * jnp.sum(x[0] * np.ones(30_000)), {}, 4000),
        (lambda x: 0 * x.sum(), {"kernel": jaxmc.random_walk(1.0)}, 4000),
    ],
    ids=["a given cap", "a black box", "a loop of unknown length", "much data", "no hope"],
)
def test_others_stop_at_the_usual_cap(logdensity, options, draws):
    run = quietly(logdensity, **options)
    assert run.draws.shape[1] == draws and run.summary()["r_hat"].max() > 1.01


def test_a_stored_run_beyond_the_usual_cap_is_returned_and_extended(tmp_path):
    expected = quietly(gammas)
    for _ in range(2):
        np.testing.assert_array_equal((run := quietly(gammas, directory=tmp_path)).draws, expected.draws)
    assert run.extend(10).draws.shape[1] == expected.draws.shape[1] + 10
    with pytest.raises(jaxmc.JaxmcError, match="at most 4,000"):
        quietly(gammas, directory=tmp_path, max_draws=4000)


def test_work_counts_products_and_loops():
    def count(function, measure=work):
        return measure(jax.make_jaxpr(function)(np.ones((10, 10))))

    assert count(lambda a: a @ a) == 1000
    assert count(lambda a: jax.lax.scan(lambda a, _: (jnp.sin(a), None), a, length=7)[0]) == 700
    assert count(lambda a: jax.lax.while_loop(lambda a: a[0, 0] < 9, jnp.exp, a), model_work) == np.inf


@pytest.mark.parametrize("way", ["in memory", "stored", "many"])
def test_until_ess_holds_in_the_tails(way, tmp_path):
    def conditional(key, x):
        """Independent normals, but for stays of about twenty draws in the lowest twentieth."""
        coin, level = jax.random.uniform(key, (2, *x.shape))
        was_low = x < stats.norm.ppf(0.05)
        low = coin < jnp.where(was_low, 0.95, 0.05 * 0.05 / 0.95)
        return jax.scipy.special.ndtri(jnp.where(low, 0.05 * level, 0.05 + 0.95 * level))

    call = {"kernel": jaxmc.gibbs(conditional), "until_ess": 3000, "num_chains": 4, "data": np.ones((1, 1))}
    call |= {"directory": tmp_path} if way == "stored" else {}
    method = jaxmc.sample_many if way == "many" else jaxmc.sample
    summary = method(lambda x, _: -0.5 * x @ x, np.zeros(8), **call).summary()
    assert 3000 <= summary["ess_tail"].min() < summary["ess_bulk"].min() / 2
