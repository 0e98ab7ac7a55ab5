"""Trajectories that fail are taken again with finer steps: exactly, and at no cost where none fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core.xla import jaxprs
from jaxmc.kernels.hamiltonian import retries
from tests import harness


def retrying(make, share=0.8):
    return make(0.9, trajectory_length=2.0).replace(retry_share=share)


def funnel(x):
    return -(x[0] ** 2) / 18 - x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def funnel_draws(count=20_000):
    v, *others = np.random.default_rng(0).normal(size=(3, count))
    return np.stack([3 * v, *(np.exp(1.5 * v) * others)], axis=1)


def walled(x):
    """Gamma(1.4), whose log-density falls ever more steeply to a wall."""
    return jnp.where(jnp.all(x > 0), jnp.sum(0.4 * jnp.log(x) - x), -jnp.inf)


def step_from(kernel, logdensity, starts):
    step = jax.vmap(lambda key, x: kernel.step(key, logdensity, kernel.init(logdensity, x)))
    return jax.jit(step)(jax.random.split(jax.random.key(0), len(starts)), starts)


@pytest.mark.parametrize(("make", "share"), [(jaxmc.hmc, 0.8), (jaxmc.hmc, 0.0), (jaxmc.microcanonical, 0.5)])
def test_it_is_exact_in_a_funnel(make, share):
    harness.assert_invariant(retrying(make, share), funnel, funnel_draws())


def test_it_is_exact_beside_a_wall():
    harness.assert_invariant(retrying(jaxmc.microcanonical), walled, stats.gamma(1.4).rvs((20_000, 2), random_state=0))


def test_harness_catches_a_retry_that_ignores_the_way_back(monkeypatch):
    exact = retries.with_retries

    def careless(leg, start, *arguments):
        proposal = exact(leg, start, *arguments)
        return proposal._replace(error=proposal.end.error_since(start))

    monkeypatch.setattr(retries, "with_retries", careless)
    harness.assert_caught(retrying(jaxmc.hmc), funnel, funnel_draws())


def test_chains_move_in_a_neck_where_the_first_try_blows_up():
    draws = funnel_draws()
    neck = draws[(draws[:, 0] > -7) & (draws[:, 0] < -4)]
    _, without = step_from(retrying(jaxmc.hmc, None), funnel, neck)
    _, info = step_from(retrying(jaxmc.hmc), funnel, neck)
    assert without["diverging"].mean() > 0.9 and without["accepted"].mean() < 0.01
    assert info["diverging"].mean() < 0.01 and info["accepted"].mean() > 0.3


def test_outside_its_share_a_retry_is_brief():
    kernel = jaxmc.hmc(0.9, 3).replace(retry_share=0.0)
    _, info = step_from(kernel, funnel, funnel_draws())
    assert 3 * 6 < info["n_steps"].max() <= 3 * 30


def test_among_thousands_of_chains_most_transitions_wait_for_no_retry():
    kernel, starts = jaxmc.hmc(0.9, 3).replace(retry_share=0.003), funnel_draws(500)

    def slowest(key):
        in_step = kernel.lockstep(key)
        step = jax.vmap(lambda key, x: in_step.step(key, funnel, kernel.init(funnel, x)))
        _, info = step(jax.random.split(key, len(starts)), starts)
        return info["n_steps"].max(), info["diverging"].any()

    steps, diverged = jax.lax.map(slowest, jax.random.split(jax.random.key(0), 400))
    assert 0.8 < np.mean(steps == 3) < 0.95 and not diverged[steps == 3].any()


def test_a_neck_too_sharp_for_the_finest_steps_is_still_a_divergence():
    _, info = step_from(retrying(jaxmc.hmc), funnel, np.tile([-20.0, 5e-5, 5e-5], (20, 1)))
    assert info["diverging"].all() and not info["accepted"].any()


def test_where_nothing_fails_it_takes_the_same_steps_and_holds_the_density_once():
    def logdensity(x):
        return -jnp.sum(jax.lax.erf(x) + x**2 / 8)

    starts = np.random.default_rng(0).normal(size=(200, 2))
    kernel = retrying(jaxmc.microcanonical)
    (ends, info), (plain_ends, plain_info) = (
        step_from(each, logdensity, starts) for each in (kernel, kernel.replace(retry_share=None))
    )
    np.testing.assert_allclose(ends.position, plain_ends.position, atol=1e-12)
    np.testing.assert_array_equal(info["n_steps"], plain_info["n_steps"])
    state = kernel.init(logdensity, starts[0])
    program = jax.make_jaxpr(lambda key: kernel.step(key, logdensity, state))(jax.random.key(0))
    assert sum(each.primitive.name == "erf" for each in jaxprs.equations(program)) == 1


def ridge(x):
    """A normal whose second scale varies 50-fold along the first."""
    return -(x[0] ** 2) / 2 - x[0] - x[1] ** 2 * jnp.exp(-2 * x[0]) / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_would_diverge_gets_retries_and_its_tails(seed):
    run = jaxmc.sample(ridge, np.zeros(2), reparameterise=False, seed=seed, num_draws=4000)
    assert not run.problems and run.kernel.kernels[0].retry_share > 0
    harness.assert_follows(run.draws[..., 0], stats.norm())
    harness.assert_mean(run.draws[..., 0] < stats.norm.ppf(0.003), 0.003)


def test_many_chains_retry_less_often_so_that_few_steps_keep_them_waiting():
    run = jaxmc.sample(ridge, np.zeros(2), reparameterise=False, num_chains=128, num_draws=1000)
    steps = run.stats["n_steps"]
    assert not run.stats["diverging"].any()
    assert steps.min(axis=0).mean() < steps.max(axis=0).mean() < 3 * steps.min(axis=0).mean()


def test_a_run_that_needs_none_has_none():
    assert (
        jaxmc.sample(harness.logdensity, harness.START, support=harness.SUPPORT).kernel.kernels[0].retry_share is None
    )


def test_retries_begin_at_the_same_draw_however_the_run_is_divided(tmp_path):
    def sample(**options):
        return jaxmc.sample(ridge, np.zeros(2), reparameterise=False, **options)

    short, whole = sample(num_draws=200, directory=tmp_path), sample(num_draws=4000)
    assert short.kernel.kernels[0].retry_share is None and whole.kernel.kernels[0].retry_share > 0
    sample(num_draws=3500, directory=tmp_path)
    np.testing.assert_array_equal(sample(num_draws=4000, directory=tmp_path).draws, whole.draws)


def test_each_data_set_gets_retries_when_it_needs_them():
    def logdensity(x, slope):
        return -(x[0] ** 2) / 2 - slope[0] * x[0] - x[1] ** 2 * jnp.exp(-2 * slope[0] * x[0]) / 2

    slopes = np.array([[0.0], [1], [1], [1], [1]])
    runs = jaxmc.sample_many(logdensity, np.zeros(2), data=slopes, reparameterise=False, num_chains=16, num_draws=4000)
    assert not runs.problems and runs[0].kernel.kernels[0].retry_share is None
    for run in runs:
        harness.assert_follows(run.draws[..., 0], stats.norm())
