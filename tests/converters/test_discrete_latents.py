"""Converted models' discrete variables, against enumeration and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc
from jaxmc.kernels.discrete.integer_slice import IntegerSlice
from tests import harness
from tests.converters.libraries import library
from tests.harness import assert_mean

numpyro, pm = library("numpyro"), library("pymc")
dist, sample = numpyro.distributions, numpyro.sample
either = pytest.mark.parametrize("written_in", ["numpyro", "pymc"])

Y = np.array([-1.9, -0.2, 0.4, 2.5, 1.1])
COUNTS = np.array([4, 5, 2, 6, 3, 1, 3, 0, 1, 2, 0, 1])


def converted(written_in, in_numpyro, in_pymc):
    if written_in == "numpyro":
        return jaxmc.from_numpyro(in_numpyro)
    with pm.Model() as model:
        in_pymc()
    return jaxmc.from_pymc(model)


def normalised(log_weights):
    return special.softmax(np.array(log_weights))


@pytest.mark.slow
@either
def test_a_mixtures_labels_are_summed_out_and_drawn(written_in):
    shifts, scales = np.array([-1.0, 1.5]), np.array([0.7, 1.2])

    def in_numpyro():
        mu, width = sample("mu", dist.Normal()), jnp.asarray(scales)
        with numpyro.plate("case", 5):
            z = sample("z", dist.Categorical(jnp.array([0.3, 0.7])))
            sample("y", dist.Normal((mu + shifts)[z], width[z]), obs=Y)

    def in_pymc():
        mu, z = pm.Normal("mu"), pm.Categorical("z", [0.3, 0.7], shape=5)
        pm.Normal("y", (mu + shifts)[z], pm.math.constant(scales)[z], observed=Y)

    labels = np.array(list(itertools.product([0, 1], repeat=5)))
    weights = normalised(
        [
            stats.multivariate_normal.logpdf(Y, shifts[z], 1 + np.diag(scales[z] ** 2)) + np.log([0.3, 0.7])[z].sum()
            for z in labels
        ]
    )
    means = [np.sum((Y - shifts[z]) / scales[z] ** 2) / (1 + np.sum(scales[z] ** -2.0)) for z in labels]
    run = jaxmc.sample(**(model := converted(written_in, in_numpyro, in_pymc)))
    z, mu = run.draws["z"], run.draws["mu"]
    assert set(model["init"]) == {"mu"} and z.dtype.kind == "i"
    assert_mean(z[..., [0, 1, 2, 4]], weights @ labels[:, [0, 1, 2, 4]])
    assert_mean(z[..., 1] * z[..., 2], weights @ (labels[:, 1] * labels[:, 2]))
    assert_mean(mu * z[..., 1], weights @ (means * labels[:, 1]))


@pytest.mark.slow
@either
@pytest.mark.parametrize("missing", [False, True])
def test_a_change_point_with_or_without_missing_counts(written_in, missing):
    years, seen = np.arange(12), ~np.isin(np.arange(12), [3, 8] * missing)

    def in_numpyro():
        k, rates = sample("k", dist.DiscreteUniform(1, 11)), sample("rates", dist.Exponential().expand([2]))
        with numpyro.plate("year", 12):
            sample("y", dist.Poisson(jnp.where(years < k, *rates)), obs=COUNTS, obs_mask=seen if missing else None)

    def in_pymc():
        k, rates = pm.DiscreteUniform("k", 1, 11), pm.Exponential("rates", 1, shape=2)
        pm.Poisson("y", pm.math.switch(years < k, rates[0], rates[1]), observed=np.where(seen, COUNTS, np.nan))

    sides = np.array([[seen & (years < k), seen & (years >= k)] for k in range(1, 12)])
    shapes, rates = 1 + sides @ COUNTS, 1 + sides.sum(axis=-1)
    weights = normalised((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=1))
    run = jaxmc.sample(**(model := converted(written_in, in_numpyro, in_pymc)))
    assert ("kernel" in model) == missing
    assert_mean(run.draws["k"][..., None] <= [4, 5, 7], np.cumsum(weights)[[3, 4, 6]])
    assert_mean(run.draws["rates"], weights @ (shapes / rates))
    if missing:
        predictive = stats.nbinom(shapes, rates / (rates + 1)).cdf(1)[np.arange(11), 1 * (np.arange(1, 12) <= 8)]
        assert_mean(run.draws["y"][..., 8] <= 1, weights @ predictive)
        assert (run.draws["y"][..., seen] == COUNTS[seen]).all()


@pytest.mark.slow
@either
def test_inclusion_indicators(written_in):
    x = np.random.default_rng(0).normal(size=(5, 3))

    def in_numpyro():
        on, beta = sample("on", dist.Bernoulli(0.4).expand([3])), sample("beta", dist.Normal().expand([3]))
        sample("y", dist.Normal(x @ (on * beta)), obs=Y)

    def in_pymc():
        pm.Normal("y", x @ (pm.Bernoulli("on", 0.4, shape=3) * pm.Normal("beta", shape=3)), observed=Y)

    choices = np.array(list(itertools.product([0, 1], repeat=3)))
    weights = normalised(
        [
            stats.multivariate_normal.logpdf(Y, cov=np.eye(5) + (x * on) @ x.T) + stats.bernoulli.logpmf(on, 0.4).sum()
            for on in choices
        ]
    )
    on = jaxmc.sample(**converted(written_in, in_numpyro, in_pymc)).draws["on"]
    assert_mean((on[..., None, :] == choices).all(axis=-1), weights)


@either
def test_an_unbounded_count_that_must_exceed_its_observation(written_in):
    def in_numpyro():
        sample("y", dist.Binomial(sample("n", dist.Poisson(200.0)), 0.9), obs=260)

    def in_pymc():
        pm.Binomial("y", pm.Poisson("n", 200), 0.9, observed=260)

    n = jaxmc.sample(**converted(written_in, in_numpyro, in_pymc)).draws["n"]
    assert_mean(n[..., None] - 260 <= [12, 20, 28], stats.poisson(20).cdf([12, 20, 28]))


@pytest.mark.slow
@either
def test_zero_inflation(written_in):
    y = np.array([0, 0, 3, 0, 1, 0, 2, 0])

    def in_numpyro():
        present = sample("present", dist.Bernoulli(0.6).expand([8]))
        sample("y", dist.Poisson(sample("rate", dist.Exponential()) * present), obs=y)

    def in_pymc():
        pm.Poisson("y", pm.Exponential("rate", 1) * pm.Bernoulli("present", 0.6, shape=8), observed=y)

    def moment(function):
        return integrate.quad(lambda r: function(r) * r**6 * np.exp(-4 * r) * (0.4 + 0.6 * np.exp(-r)) ** 5, 0, 50)[0]

    draws, total = jaxmc.sample(**converted(written_in, in_numpyro, in_pymc)).draws, moment(lambda r: 1)
    assert_mean(draws["rate"], moment(lambda r: r) / total)
    assert_mean(draws["present"][..., 0], moment(lambda r: 1 / (1 + np.exp(r) * 2 / 3)) / total)


@pytest.mark.slow
def test_a_hidden_markov_chain_is_summed_out():
    from numpyro.contrib.control_flow import scan

    moves = np.array([[0.9, 0.1], [0.3, 0.7]])

    def model(y):
        mu = sample("mu", dist.Normal())

        def step(before, y):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[before]))
            sample("y", dist.Normal(mu + 2 * z), obs=y)
            return z, None

        scan(step, jnp.array(0), y)

    paths = np.array(list(itertools.product([0, 1], repeat=5)))
    weights = normalised(
        [
            stats.multivariate_normal.logpdf(Y, 2 * z, 1 + np.eye(5)) + np.log(moves[[0, *z[:-1]], z]).sum()
            for z in paths
        ]
    )
    run = jaxmc.sample(**(model := jaxmc.from_numpyro(model, Y)))
    z = run.draws["z"]
    assert set(model["init"]) == {"mu"}
    assert_mean(z[..., 1:], weights @ paths[:, 1:])
    assert_mean(z[..., 2] * z[..., 3], weights @ (paths[:, 2] * paths[:, 3]))
    assert_mean(run.draws["mu"], weights @ (Y - 2 * paths).sum(axis=1) / 6)


def test_what_cannot_be_sampled_is_refused():
    with pytest.raises(jaxmc.JaxmcError, match="'n' is a discrete vector"):
        jaxmc.from_numpyro(lambda: sample("n", dist.Multinomial(4, jnp.ones(2) / 2)))
    with pm.Model() as model:
        pm.Multinomial("n", 4, [0.5, 0.5])
    with pytest.raises(jaxmc.JaxmcError, match="'n' is a discrete vector"):
        jaxmc.from_pymc(model)
    with pytest.raises(jaxmc.JaxmcError, match="'n' is discrete, but its value is a float"):
        jaxmc.sample(**jaxmc.from_numpyro(lambda: sample("n", dist.Poisson(3.0))) | {"kernel": jaxmc.random_walk()})


@pytest.mark.parametrize("low", [None, 0])
@pytest.mark.parametrize("conditionals", [None, lambda x, data: jnp.where(x < 0, -jnp.inf, -0.2 * x)])
def test_the_integer_slice_is_invariant_even_with_wrong_conditionals(low, conditionals):
    def poisson(x):
        return jnp.sum(jnp.where(x < 0, -jnp.inf, x * np.log(3) - jax.scipy.special.gammaln(x + 1.0)))

    kernel = IntegerSlice(low=low, width=64 if low == 0 else 8, conditionals=conditionals)
    harness.assert_invariant(kernel, poisson, np.random.default_rng(0).poisson(3, (20_000, 2)))
