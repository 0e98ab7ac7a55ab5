"""`jaxmc.warmup`, in loops that are written by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxmc
from tests.harness import assert_follows, assert_mean

KEY = jax.random.key(0)
SDS = np.logspace(-2, 2, 6)
COVARIANCE = 0.95 ** np.abs(np.arange(6)[:, None] - np.arange(6)) * np.outer(SDS, SDS)
WHITENING = np.linalg.inv(np.linalg.cholesky(COVARIANCE))


def gaussian(x):
    return -0.5 * jnp.sum((WHITENING @ x) ** 2)


def starts(chains, *shape):
    return np.random.default_rng(0).uniform(-2, 2, (chains, *shape))


def drawn(kernel, logdensity, states, length, key=KEY):
    """Positions and statistics, as (chain, draw, ...)."""

    def step(states, key):
        keys = jax.random.split(key, 1 + len(states.logdensity))
        move = functools.partial(kernel.lockstep(keys[0]).step, logdensity=logdensity)
        states, info = jax.vmap(lambda key, state: move(key, state=state))(keys[1:], states)
        return states, (states.position, info)

    _, kept = lax.scan(step, states, jax.random.split(jax.random.fold_in(key, 1), length))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), kept)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_256_chains_on_a_badly_scaled_normal_under_jit(precision, request):
    if precision == "float32":
        request.getfixturevalue("float32")

    @jax.jit
    def run(positions):
        kernel, states = jaxmc.warmup(KEY, gaussian, positions)
        return drawn(kernel, gaussian, states, 100)

    draws, info = jax.device_get(run(starts(256, 6)))
    assert draws.dtype == precision
    assert_mean(draws[..., None] * draws[..., None, :], COVARIANCE)
    assert_follows(draws[..., 5], stats.norm(0, 100))
    assert info["n_steps"].sum() < 4 * jaxmc.diagnostics.ess(draws**2).min()


@pytest.mark.parametrize(
    ("kernel", "rate"),
    [
        (jaxmc.random_walk(), 0.268),
        (jaxmc.mala(), 0.574),
        pytest.param(jaxmc.hmc(metric="low_rank"), 0.8, marks=pytest.mark.slow),
        pytest.param(jaxmc.nuts(metric="diagonal"), 0.8, marks=pytest.mark.slow),
    ],
)
def test_each_kernel_reaches_its_acceptance_rate(kernel, rate):
    kernel, states = jaxmc.warmup(KEY, gaussian, starts(32, 6), kernel=kernel)
    draws, info = jax.device_get(drawn(kernel, gaussian, states, 1500))
    assert info["acceptance_rate"].mean() == pytest.approx(rate, abs=0.06)
    assert_mean(draws[..., None] * draws[..., None, :], COVARIANCE)


@pytest.mark.slow
def test_under_vmap_each_density_gets_its_own_tuning():
    def run(scale):
        def logdensity(s):
            return 2 * jnp.log(s) - s / scale

        kernel, states = jaxmc.warmup(KEY, logdensity, np.exp(starts(16)), support=jaxmc.positive)
        return drawn(kernel, logdensity, states, 500)[0]

    for scale, draws in zip([1e-3, 1e3], np.asarray(jax.vmap(run)(np.array([1e-3, 1e3]))), strict=True):
        assert_follows(draws, stats.gamma(3, scale=scale))


@pytest.mark.slow
def test_blocks_are_tuned_and_a_given_setting_stays():
    def logdensity(p):
        return norm.logpdf(p["x"], 0, 100.0) + norm.logpdf(p["y"]) - p["k"]

    kernel = jaxmc.blocks({"x": jaxmc.mala(), "y": jaxmc.random_walk(2.5), "k": jaxmc.discrete_gibbs([0, 1])})
    positions = {"x": starts(32), "y": starts(32), "k": np.zeros(32, int)}
    for _ in range(2):
        kernel, states = jaxmc.warmup(KEY, logdensity, positions, kernel=kernel)
        positions = states.position
    draws, info = jax.device_get(drawn(kernel, logdensity, states, 1000))
    assert_follows(draws["x"], stats.norm(0, 100))
    assert_mean(draws["k"], 1 / (1 + np.e))
    assert (info["y.step_size"] == 2.5).all()


@pytest.mark.slow
def test_a_kernel_that_sample_tuned_is_tuned_further():
    kernel = jaxmc.sample(lambda x: norm.logpdf(x).sum(), np.zeros(6), num_draws=100).kernel
    kernel, states = jaxmc.warmup(KEY, gaussian, starts(64, 6), kernel=kernel, num_steps=100)
    draws, info = jax.device_get(drawn(kernel, gaussian, states, 200))
    assert_mean(draws[..., None] * draws[..., None, :], COVARIANCE)
    assert info["acceptance_rate"].mean() > 0.7


@pytest.mark.slow
def test_monte_carlo_em_keeps_its_acceptance_as_the_density_narrows():
    """Standard normal effects are each seen five times, through noise whose sd is learned: from 3 down to 0.03."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=20) + rng.normal(0, 0.03, (5, 20))
    optimiser = optax.adam(optax.linear_schedule(0.2, 0.005, 150), b1=0.5, b2=0.9)

    def joint(log_sd, effects):
        return norm.logpdf(effects).sum() + norm.logpdf(y, effects, jnp.exp(log_sd)).sum()

    def iteration(carry, key):
        log_sd, memory, kernel, effects = carry
        density = functools.partial(joint, log_sd)
        kernel, states = jaxmc.warmup(key, density, effects, kernel=kernel, num_steps=10)
        effects, info = jax.tree.map(lambda leaf: leaf[:, -1], drawn(kernel, density, states, 1, key))
        slope = jax.vmap(jax.grad(joint), (None, 0))(log_sd, effects).mean()
        update, memory = optimiser.update(-slope, memory)
        return (log_sd + update, memory, kernel, effects), info["acceptance_rate"].mean()

    log_sd = jnp.log(3.0)
    first, states = jaxmc.warmup(KEY, functools.partial(joint, log_sd), starts(64, 20))
    carry = log_sd, optimiser.init(log_sd), first, states.position
    (log_sd, _, _, effects), rates = lax.scan(iteration, carry, jax.random.split(KEY, 150))
    best = optimize.minimize_scalar(
        lambda sd: -stats.multivariate_normal(cov=1 + sd**2 * np.eye(5)).logpdf(y.T).sum(), bounds=(0.01, 1)
    )
    assert np.exp(log_sd) == pytest.approx(best.x, rel=0.03)
    assert rates.reshape(15, 10).mean(axis=1).min() > 0.7
    last = functools.partial(joint, log_sd)
    frozen = drawn(first, last, jax.vmap(lambda each: first.init(last, each))(effects), 10)[1]
    assert frozen["acceptance_rate"].mean() < 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions": {"a": np.zeros(4), "b": 0.0}}, "chains on the first axis of every leaf"),
        ({"positions": np.array([1.0, -1.0]), "logdensity": jnp.log}, "not for chain 1"),
        ({"kernel": jaxmc.parallel_tempering(jaxmc.mala())}, "ParallelTempering needs more"),
        ({"num_steps": 0}, "at least 1"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        jaxmc.warmup(**{"key": KEY, "logdensity": norm.logpdf, "positions": starts(4)} | changes)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_sample_under_a_trace_points_here(transform):
    with pytest.raises(jaxmc.JaxmcError, match=r"sample cannot run under.*jaxmc\.warmup"):
        transform(lambda mean: jaxmc.sample(lambda x: norm.logpdf(x, mean).sum(), 0.0).draws)(np.zeros(2))


@pytest.mark.slow
def test_distant_starts_on_a_narrow_ridge():
    """A line through years that are not centred, with a flat prior and a known noise."""
    years = np.column_stack([np.ones(50), np.arange(1970, 2020)])
    y = years @ [-3000, 1.6] + np.random.default_rng(0).normal(0, 0.1, 50)

    def logdensity(line):
        return norm.logpdf(y, years @ line, 0.1).sum()

    kernel, states = jaxmc.warmup(KEY, logdensity, starts(32, 2))
    exact = stats.norm(np.linalg.lstsq(years, y)[0][1], 0.1 * np.sqrt(np.linalg.inv(years.T @ years)[1, 1]))
    assert_follows(np.asarray(drawn(kernel, logdensity, states, 200)[0][..., 1]), exact)
