"""The evidence of an ordinary run, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc.methods import bridge
from tests.converters.libraries import library


def assert_evidence(run, exact, largest_error=0.05):
    found = jaxmc.log_evidence(run)
    assert abs(found.mean - exact) < 4 * found.mcse < 4 * largest_error and not found.problems
    assert found.low < found.mean < found.high


@pytest.mark.parametrize("size", [1, 100])
def test_a_conjugate_regression(size):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(150, size)), rng.normal(0, 3, 150)
    run = jaxmc.sample(lambda b, x: norm.logpdf(b).sum() + norm.logpdf(y, x @ b).sum(), np.zeros(size), data=x)
    assert_evidence(run, stats.multivariate_normal.logpdf(y, cov=np.eye(150) + x @ x.T))


@pytest.mark.slow
def test_supports_and_a_track(float32):
    counts = np.array([0.5, 2.0, 7.0])

    def logdensity(p):
        return (counts - 1) @ jnp.log(p["p"]) + 2 * jnp.log(p["s"]) - p["s"] + 4 * jnp.cos(p["a"] - 3) + p["u"][0]

    start = {"p": np.ones(3) / 3, "s": 1.0, "a": 0.0, "u": np.array([1.0, 0, 0])}
    support = {"p": jaxmc.simplex, "s": jaxmc.positive, "a": jaxmc.circular, "u": jaxmc.unit_vector}
    exact = (
        special.gammaln(counts).sum()
        - special.gammaln(counts.sum())
        + np.log(2 * 2 * np.pi * special.i0(4) * 4 * np.pi * np.sinh(1))
    )
    assert_evidence(jaxmc.sample(logdensity, start, support=support, track=lambda p: p["s"]), exact)


def test_a_funnel_in_learned_coordinates():
    def funnel(p):
        return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()

    assert_evidence(jaxmc.sample(funnel, {"v": 0.0, "x": np.zeros(9)}), 0, 0.01)


def test_extreme_units():
    run = jaxmc.sample(lambda x: norm.logpdf(x, jnp.array([3e46, 0]), jnp.array([1e45, 1])).sum(), np.array([3e46, 0]))
    assert run.kernel.transform.units
    assert_evidence(run, 0)


def test_the_error_allows_for_autocorrelation():
    """Log-ratios of a wide normal to a standard one, along a slow AR(1) chain."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(60):
        x = rng.normal(size=(4, 3000))
        for draw in range(1, 3000):
            x[:, draw] = 0.95 * x[:, draw - 1] + 0.0975**0.5 * x[:, draw]
        ratio = [stats.norm.logpdf(each, 0, 3) - stats.norm.logpdf(each) for each in (3 * x, rng.normal(size=12_000))]
        scores.append((found := bridge._solved(*ratio)).log_evidence / found.mcse)
    assert 0.7 < np.std(scores) < 1.35 and abs(np.mean(scores)) < 0.5


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_too_few_draws_for_the_dimension_are_a_problem():
    run = jaxmc.sample(lambda x: norm.logpdf(x).sum(), np.zeros(150), num_chains=4, num_draws=100)
    with pytest.warns(jaxmc.SamplingWarning, match="share only"):
        assert jaxmc.log_evidence(run).problems[0].kind == "poor_overlap"


@pytest.mark.slow
def test_a_numpyro_model_with_missing_values_and_labels():
    numpyro, y, seen = library("numpyro"), np.array([1.0, 0.0, 3.0]), np.array([True, False, True])
    dist = numpyro.distributions

    def model():
        mu = numpyro.sample("mu", dist.Normal()) + 2 * numpyro.sample("z", dist.Bernoulli(0.3))
        with numpyro.plate("case", 3):
            numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=seen)

    exact = np.log(
        sum(p * stats.multivariate_normal.pdf(y[seen], [m, m], 1 + np.eye(2)) for m, p in ((0, 0.7), (2, 0.3)))
    )
    assert_evidence(jaxmc.sample(**jaxmc.from_numpyro(model)), exact)


@pytest.mark.slow
def test_a_pymc_model():
    pm = library("pymc")
    with pm.Model() as model:
        pm.Multinomial("y", 6, pm.Dirichlet("p", np.ones(3)), observed=[1, 0, 5])
    assert_evidence(jaxmc.sample(**jaxmc.from_pymc(model)), -np.log(28))


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_what_has_no_bridge(tmp_path):
    with pytest.raises(jaxmc.JaxmcError, match="discrete"):
        jaxmc.log_evidence(jaxmc.sample(lambda k: -k, 0.5, kernel=jaxmc.discrete_gibbs([0.5, 1.5])))
    on_integers = jaxmc.metropolis_hastings(lambda key, x: x + jax.random.rademacher(key, ()))
    with pytest.raises(jaxmc.JaxmcError, match="keep to a grid"):
        jaxmc.log_evidence(jaxmc.sample(lambda x: -(x**2).sum(), np.zeros(()), kernel=on_integers, directory=tmp_path))
    with pytest.raises(jaxmc.JaxmcError, match="same call of sample"):
        jaxmc.log_evidence(jaxmc.load(tmp_path))
