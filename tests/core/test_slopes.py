"""Densities whose chain rule multiplies an infinite slope by zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc.core.xla.slopes import with_finite_slopes
from tests.harness import assert_follows, assert_mean

SPEND = np.array([0, 0, 0.5, 1, 2, 0, 3, 4])
SALES = np.array([0.1, -0.3, 1.2, 1.3, 2.2, 0.2, 2.3, 2.9])
RESPONSES = {
    "power": lambda a, p, x: (a * x) ** p,
    "root": lambda a, p, x: p * jnp.sqrt(a * x),
    "by logarithms": lambda a, p, x: jnp.exp(p * jnp.log(a * x)),
    "Hill": lambda a, p, x: 1 / (1 + (a / x) ** p),
    "log-logistic": lambda a, p, x: jax.nn.sigmoid(p * (jnp.log(x) - a)),
    "guarded too late": lambda a, p, x: jnp.where(x > 0, p * jnp.log(a * x), 0),
    "no exposure": lambda a, p, x: jax.scipy.stats.poisson.logpmf(jnp.ceil(x), a * p * x),
    "gamma cdf": lambda a, p, x: jax.scipy.special.gammainc(p, a * x),
    "soft maximum": lambda a, p, x: jnp.exp(jnp.logaddexp(p * jnp.log(x), jnp.log(a * x))),
    "in a loop": lambda a, p, x: jax.lax.map(jax.jit(lambda each: (a * each) ** p), x),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_rows_of_zeros_add_nothing_to_the_gradient(name):
    def total(spend):
        return lambda both: RESPONSES[name](*both, jnp.asarray(spend)).sum()

    both = jnp.array([1.7, 0.6])
    assert np.isnan(jax.grad(total(SPEND))(both)).any()
    without_them = jax.grad(total(SPEND[SPEND > 0]))(both)
    np.testing.assert_allclose(jax.grad(with_finite_slopes(total(SPEND)))(both), without_them)


def logdensity(p, spend=SPEND):
    return norm.logpdf(SALES, (p["a"] * spend) ** p["p"], 0.3).sum() - p["a"] / 2


START, SUPPORT = {"a": 1.0, "p": 0.5}, {"a": jaxmc.positive, "p": jaxmc.interval(0, 1)}
A, P = np.meshgrid(np.linspace(0.005, 9.995, 1000), np.linspace(0.001, 0.999, 500))


def assert_posterior(draws):
    weights = np.exp(-0.5 * np.sum((SALES - (A[..., None] * SPEND) ** P[..., None]) ** 2, axis=-1) / 0.09 - A / 2)
    for name, grid in (("a", A), ("p", P)):
        mean = np.average(grid, weights=weights)
        assert_mean(draws[name], mean)
        assert_mean((draws[name] - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))


def test_a_power_of_spend_is_sampled_stored_and_extended(tmp_path):
    jaxmc.sample(logdensity, START, support=SUPPORT, directory=tmp_path, num_draws=500)
    run = jaxmc.sample(logdensity, START, support=SUPPORT, directory=tmp_path, num_draws=600).extend(100)
    assert_posterior(run.draws)


def test_a_start_on_a_cusp():
    run = jaxmc.sample(lambda x: -jnp.linalg.norm(x), np.zeros(3))
    assert_follows(np.linalg.norm(run.draws, axis=-1), stats.gamma(3))


@pytest.mark.slow
def test_the_other_methods_take_it_too(tmp_path):
    sets = np.stack([SPEND + 1, SPEND])
    assert_posterior(jaxmc.sample_many(logdensity, START, data=sets, support=SUPPORT, directory=tmp_path)[1].draws)
    assert jaxmc.find_mode(logdensity, START, support=SUPPORT).converged

    def draw(key):
        first, second = jax.random.split(key)
        return {"a": 2 * jax.random.exponential(first), "p": jax.random.uniform(second)}

    assert_posterior(jaxmc.smc(logdensity, draw, lambda p: -p["a"] / 2, support=SUPPORT, kernel=jaxmc.mala()).draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:No valid start")
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_a_converted_model_starts_and_is_sampled(library):
    module = pytest.importorskip(library)

    def model():
        laws = module.distributions
        mean = (module.sample("a", laws.Exponential(0.5)) * SPEND) ** module.sample("p", laws.Uniform(0, 1))
        module.sample("y", laws.Normal(mean, 0.3), obs=SALES)

    if library == "numpyro":
        return assert_posterior(jaxmc.sample(**jaxmc.from_numpyro(model)).draws)
    with module.Model() as model:
        module.Normal("y", (module.Exponential("a", 0.5) * SPEND) ** module.Uniform("p"), 0.3, observed=SALES)
    assert_posterior(jaxmc.sample(**jaxmc.from_pymc(model)).draws)
