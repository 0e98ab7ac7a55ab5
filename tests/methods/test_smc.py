import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from benchmarks import evidences
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.methods.replicates import equally_weighted


def assert_replicates(values, expected):
    means = values.mean(axis=1)
    assert (np.abs(means.mean(axis=0) - expected) < 5 * stats.sem(means)).all()


@pytest.mark.slow
def test_a_conjugate_model_with_data_and_support_and_its_reported_error():
    def prior(p):
        return -p["rate"]

    def logdensity(p, data):
        return prior(p) + jnp.sum(data * jnp.log(p["rate"]) - p["rate"])

    def draw(key):
        return {"rate": jax.random.exponential(key)}

    counts = np.random.default_rng(0).poisson(9, 20)
    exact = special.gammaln(counts.sum() + 1) - (counts.sum() + 1) * np.log(21)
    options = {"data": counts, "support": jaxmc.positive, "num_particles": 100, "kernel": jaxmc.mala()}
    results = [jaxmc.smc(logdensity, draw, prior, seed=seed, **options) for seed in range(48)]
    errors = np.array([(result.log_evidence - exact) / result.log_evidence_mcse for result in results])
    # Each error is a t with 15 degrees of freedom, so the mean square is about an F.
    low, high = stats.f.ppf([1e-4, 1 - 1e-4], len(errors), 15 * len(errors)) * [1, 15 / 13]
    assert low < np.mean(errors**2) < high
    shares, rates = np.array([0.02, 0.3, 0.7, 0.98]), np.concatenate([result.draws["rate"] for result in results])
    assert_replicates(rates[..., None] < stats.gamma(counts.sum() + 1, scale=1 / 21).ppf(shares), shares)


def test_a_discrete_kernel_and_a_likelihood_of_zero():
    def logdensity(x):
        return jnp.where(x[0] == 1, 2.0 * x.sum(), -jnp.inf)

    def draw(key):
        return jax.random.bernoulli(key, shape=(20,)).astype(int)

    result = jaxmc.smc(logdensity, draw, lambda x: -20 * np.log(2), kernel=jaxmc.bit_flip(), num_particles=1000)
    assert abs(result.log_evidence - 2 - 19 * np.log1p(np.exp(2))) < 4.5 * result.log_evidence_mcse < 0.15
    assert_replicates(result.draws[..., 1:].mean(axis=2), special.expit(2))
    assert result.draws[..., 0].all()


def assert_four_modes(draws, apart):
    model, means = evidences.four_modes(apart=apart), evidences.corners(apart=apart)
    log_masses = np.log([0.1, 0.2, 0.3, 0.4]) + evidences.normal(means, np.hypot([1, 0.8, 0.6, 0.5], 6))
    corner = 2 * (draws[..., :1] > 0) + (draws[..., 1:2] > 0)
    assert_replicates(corner == np.arange(4), np.exp(log_masses - model.exact))
    assert (corner == 3).mean(axis=1).std() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("apart", [2, 10])
def test_a_narrow_mode_that_has_few_particles_on_the_way_gets_its_weight(apart):
    model = evidences.four_modes(apart=apart)
    result = jaxmc.smc(*model.functions, num_replicates=32)  # the error of 16 ranges from 0.013 to 0.034
    assert abs(result.log_evidence - model.exact) < 4.5 * result.log_evidence_mcse < 0.15
    assert_four_modes(result.draws, apart)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxmc.smc, jaxmc.nested_sampling])
def test_a_narrow_mode_that_empties_before_it_stands_apart_gets_its_weight(method):
    means = np.outer([-5, 5], np.ones(12))
    model = evidences.mixture([0.5, 0.5], means, [1, 0.4], 6.0)
    share = 0.5 * np.exp(evidences.normal(means[1], np.hypot(0.4, 6)) - model.exact)
    result = method(*model.functions)
    assert abs(result.log_evidence - model.exact) < 4.5 * result.log_evidence_mcse
    assert_replicates(result.draws[..., :1] > 0, share)


def test_without_jumps_replicates_that_kept_other_modes_are_a_problem(monkeypatch):
    monkeypatch.setattr(FlatDensity, "suits", lambda *arguments: False)
    with pytest.warns(jaxmc.SamplingWarning, match="replicates' draws differ"):
        jaxmc.smc(*evidences.four_modes(apart=10).functions)


def test_each_replicate_has_the_share_of_the_draws_that_its_estimate_gives_it():
    estimates, draws = np.array([0.5, 0, 2.3, 1.2]), np.arange(4000).reshape(4, 1000)
    with np.errstate(divide="ignore"):
        weighted = equally_weighted({"x": draws}, np.log(estimates), np.random.default_rng(0))["x"]
    np.testing.assert_allclose(np.bincount(weighted.ravel() // 1000), 1000 * estimates, atol=1)
    assert len(np.unique(weighted)) in (2499, 2500, 2501) and (weighted[2:] // 1000 == [[2], [3]]).all()


@pytest.mark.parametrize("model", [evidences.spike(), evidences.spike(5, narrow=0.002, share=0.3)])
def test_a_phase_transition_is_a_problem(model):
    with pytest.warns(jaxmc.SamplingWarning, match="narrow peak.*nested_sampling"):
        result = jaxmc.smc(*model.functions, num_particles=200)
    assert [problem.kind for problem in result.problems] == ["phase_transition"]


def test_a_high_peak_with_no_mass_is_none():
    model = evidences.spike(narrow=0.01, share=1e-4)
    result = jaxmc.smc(*model.functions, num_particles=200)
    assert abs(result.log_evidence - model.exact) < 4.5 * result.log_evidence_mcse


def small(logdensity, draw=jax.random.normal, reference=norm.logpdf, **options):
    return jaxmc.smc(logdensity, draw, reference, **{"kernel": jaxmc.random_walk(), "num_particles": 100, **options})


def test_the_error_of_one_stage_is_that_of_importance_sampling():
    result = small(lambda x: norm.logpdf(x, 0, 0.5), ess_fraction=0.1, num_replicates=800)
    assert result.betas.tolist() == [1]
    # The weights have the mean 1 and the mean square 4 / √7.
    assert result.log_evidence_mcse == pytest.approx(np.sqrt((4 / 7**0.5 - 1) / 80_000), rel=4.5 / np.sqrt(2 * 799))
    assert abs(result.log_evidence) < 4.5 * result.log_evidence_mcse


def test_draws_that_are_not_from_the_reference_are_a_problem():
    with pytest.warns(jaxmc.SamplingWarning, match="draws from reference"):
        small(norm.logpdf, lambda key: 2 * jax.random.normal(key))


@pytest.mark.slow
def test_a_kernel_that_hardly_moves_is_a_problem():
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        result = small(lambda x: norm.logpdf(x, 2.5, 0.05), kernel=jaxmc.random_walk(1e-7))
    assert {problem.kind for problem in result.problems} >= {"slow_mixing", "replicates_disagree"}
    assert len(caught) == len(result.problems)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"logdensity": lambda x: -jnp.inf}, "All weights are zero"),
        ({"support": jaxmc.positive}, "inside the support"),
        ({"draw": lambda key: jax.random.poisson(key, 2.0)}, "discrete kernel"),
        ({"kernel": jaxmc.parallel_tempering(jaxmc.random_walk())}, "ensemble or tempering kernel"),
        ({"num_replicates": 1}, "num_replicates"),
        ({"ess_fraction": 1}, "ess_fraction"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(jaxmc.JaxmcError, match=cause):
        small(**{"logdensity": norm.logpdf, **options})


def test_a_flat_prior_between_walls_needs_no_support():
    mean, sd = np.array([4.9, 0, -2, 1]), np.array([0.3, 0.01, 1, 20])
    exact = stats.truncnorm((-5 - mean) / sd, (5 - mean) / sd, mean, sd)

    def prior(x):
        return jnp.where((jnp.abs(x) < 5).all(), -4 * np.log(10), -jnp.inf)

    result = jaxmc.smc(
        lambda x: prior(x) + norm.logpdf(x, mean, sd).sum(),
        lambda key: jax.random.uniform(key, (4,), minval=-5, maxval=5),
        prior,
    )
    log_evidence = np.log((stats.norm.cdf(5, mean, sd) - stats.norm.cdf(-5, mean, sd)) / 10).sum()
    assert not result.problems
    assert result.num_steps.max() <= 64
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_mcse
    assert_replicates(result.draws, exact.mean())
    assert_replicates((result.draws - exact.mean()) ** 2, exact.var())


@pytest.mark.slow
def test_the_result_has_a_summary_with_the_replicates_error_and_goes_to_arviz():
    def logdensity(x, seen):
        return norm.logpdf(x) + norm.logpdf(seen, x)

    def track(x):
        return {"doubled": 2 * x}

    result = jaxmc.smc(logdensity, jax.random.normal, norm.logpdf, data=2.0, track=track, num_particles=250)
    row, exact = result.summary().loc["doubled"], stats.norm(2, np.sqrt(2))
    assert row["mcse"] == pytest.approx(stats.sem(result.draws["doubled"].mean(axis=1)))
    assert abs(row["mean"] - 2) < 4 * row["mcse"] < 0.15
    assert (row["sd"], row["q95"]) == pytest.approx((exact.std(), exact.ppf(0.95)), rel=0.06)

    exported = result.to_arviz(log_likelihood=lambda draw, seen: norm.logpdf(seen, draw["doubled"] / 2))
    np.testing.assert_allclose(exported.log_likelihood["y"], stats.norm(exported.posterior["doubled"] / 2).logpdf(2))
    assert (exported.sample_stats["log_marginal_likelihood"] == result.log_evidence).all()


@pytest.mark.slow
def test_the_step_does_not_end_past_the_edge_of_stability():
    """In one dimension, resonance gives acceptance rates near 1 just short of that edge."""

    def prior(x):
        return -0.5 * (x / 10) ** 2

    def logdensity(x):
        return prior(x) - 0.5 * (25 - x**2) ** 2

    for seed in range(30):
        assert not jaxmc.smc(logdensity, lambda key: 10 * jax.random.normal(key), prior, seed=seed).problems
