"""`find_mode`, `smc` and `nested_sampling` take a converter's keywords, and answer in the model's own terms."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.methods.population import Arguments
from jaxmc.methods.reference import with_reference
from jaxmc.methods.simulation import Simulation
from tests.converters.libraries import library
from tests.converters.twins import CONVERTERS, COUNTS, LOG_EVIDENCE, POSTERIOR, PRIOR, SHARES, dist, either, numpyro, pm

FEW = {"num_particles": 250}


def assert_evidence(result, exact):
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_mcse < 0.15


def assert_mean(result, name, exact):
    row = result.summary().loc[name]
    assert abs(row["mean"] - exact) < 4 * row["mcse"] < 0.25 * row["sd"]


@pytest.mark.slow
@either
def test_the_mode_is_that_of_the_natural_scale(convert):
    mode = jaxmc.find_mode(**convert())
    rate = (2 + COUNTS.sum() - 1 - 1) / 7  # the gamma's mode, but that the part's density is 1 / rate
    shares = (SHARES - 1) / (SHARES - 1).sum()
    assert (mode.position["rate"], mode.position["wait"]) == pytest.approx((rate, 1 / rate), rel=1e-5)
    np.testing.assert_allclose(mode.position["shares"], shares, rtol=1e-5)
    joint = LOG_EVIDENCE + POSTERIOR.logpdf(rate) - np.log(rate) + stats.dirichlet(SHARES).logpdf(shares)
    assert mode.logdensity == pytest.approx(joint)


@pytest.mark.slow
def test_a_jacobian_is_known_in_a_scope_and_in_a_scan_and_a_factor_is_not_taken_for_one():
    from numpyro.contrib.control_flow import scan

    def step(carry, _):
        numpyro.sample("wait", dist.Gamma(3, 1))
        return carry, None

    def model():
        with numpyro.handlers.scope(prefix="north"):
            rate = numpyro.sample("rate", dist.Gamma(3, 1))
            numpyro.factor("rate_log_det", -rate)
        scan(step, 0.0, None, length=2)

    position = jaxmc.find_mode(**jaxmc.from_numpyro(model)).position
    np.testing.assert_allclose([position["north/rate"], *position["wait"]], [1, 2, 2], rtol=1e-5)


def test_without_track_the_mode_is_that_of_the_density_as_it_is():
    keywords = CONVERTERS["pymc"]()
    mode = jaxmc.find_mode(keywords["logdensity"], keywords["init"])
    assert np.exp(mode.position["rate_log__"]) == pytest.approx(POSTERIOR.mean(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "library"), [(jaxmc.smc, "pymc"), (jaxmc.nested_sampling, "numpyro")])
def test_the_evidence_and_the_posterior_have_their_closed_forms(method, library):
    result = method(**CONVERTERS[library](), **FEW)
    assert_evidence(result, LOG_EVIDENCE)
    assert set(result.draws) == {"rate", "part", "shares", "wait"}
    assert_mean(result, "rate", POSTERIOR.mean())
    assert_mean(result, "part", POSTERIOR.mean() / 2)
    assert_mean(result, "shares[2]", 4 / 9)

    exported = result.to_arviz(log_likelihood=True, log_prior=True)
    assert exported.log_likelihood["counts"].dims == ("chain", "draw", "site")
    rates = result.draws["rate"]
    np.testing.assert_allclose(exported.log_likelihood["counts"], stats.poisson(rates[..., None]).logpmf(COUNTS))
    np.testing.assert_allclose(exported.log_prior["rate"], PRIOR.logpdf(rates), atol=1e-6)
    np.testing.assert_array_equal(exported.observed_data["counts"], COUNTS)
    assert pickle.loads(pickle.dumps(result)).summary().equals(result.summary())


def test_each_particle_starts_at_a_draw_of_its_own():
    keywords = CONVERTERS["numpyro"]()
    arguments = Arguments(None, keywords["data"], None, 4, 500, None, 7, None, None, None)
    draw, _, _ = with_reference(keywords["logdensity"], None, None, None, arguments)
    simulation = Simulation(lambda key, data: draw(key), None, 2000)
    rates = np.exp(simulation.run(jaxmc.core.validation.seed_words(7))["rate"])
    assert len(np.unique(rates)) == 2000
    assert stats.kstest(rates, PRIOR.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_bambi_models_evidence_and_intercept_have_their_closed_forms():
    bambi = library("bambi")
    from tests.converters.bambi_zoo import TABLE

    table = TABLE[:20]
    priors = {
        "Intercept": bambi.Prior("Normal", mu=9, sigma=1),
        "x": bambi.Prior("Normal", mu=0, sigma=1),
        "sigma": 1.5,
    }
    keywords = jaxmc.from_bambi(bambi.Model("y ~ x", table, priors=priors))
    design = np.column_stack([np.ones(20), table.x - table.x.mean()])
    marginal = stats.multivariate_normal(np.full(20, 9), design @ design.T + 1.5**2 * np.eye(20))
    level, slope = [9, 0] + design.T @ np.linalg.solve(marginal.cov, table.y - 9)
    intercept = level - slope * table.x.mean()

    result = jaxmc.smc(**keywords, **FEW)
    assert_evidence(result, marginal.logpdf(table.y))
    assert_mean(result, "Intercept", intercept)
    assert jaxmc.find_mode(**keywords).position == pytest.approx({"Intercept": intercept, "x": slope}, rel=1e-5)


def label_in_numpyro():
    label = numpyro.sample("label", dist.Bernoulli(0.2))
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(3.0 * label, 1)), 1), obs=2.0)


def label_in_pymc():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 3 * pm.Bernoulli("label", 0.2), 1), 1, observed=2.0)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert", [lambda: jaxmc.from_numpyro(label_in_numpyro), lambda: jaxmc.from_pymc(label_in_pymc())]
)
def test_a_discrete_variable_is_summed_out_of_the_prior_too(convert):
    weights = [0.8, 0.2] * stats.norm([0, 3], np.sqrt(2)).pdf(2)
    keywords = convert()
    result = jaxmc.smc(**keywords, **FEW)
    assert_evidence(result, np.log(weights.sum()))
    assert_mean(result, "label", weights[1] / weights.sum())

    grid = np.linspace(0, 3, 30_001)
    marginal = (0.8 * stats.norm.pdf(grid) + 0.2 * stats.norm.pdf(grid, 3)) * stats.norm.pdf(2, grid)
    assert jaxmc.find_mode(**keywords).position["x"] == pytest.approx(grid[marginal.argmax()], abs=1e-4)


@pytest.mark.slow
def test_an_ordered_prior_is_normalised_an_angle_passes_its_cut_and_the_data_are_those_converted():
    with pm.Model() as model:
        pair = pm.Normal("pair", [0.5, 0], 1, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.Normal("gap", pair[1] - pair[0], 1, observed=1.0)
        pm.VonMises("seen", pm.VonMises("wind", pm.Data("heading", 3.0), 2), 3, observed=-3.0)
    keywords = jaxmc.from_pymc(model)
    pm.set_data({"heading": 0.0}, model)
    result = jaxmc.smc(**keywords, **FEW)

    # The gap is N(−0.5, 2) cut off at 0. Without the cut, its posterior would be N(0.5, 2/3).
    gap = stats.norm(-0.5, 3**0.5).pdf(1) * stats.norm(0.5, (2 / 3) ** 0.5).sf(0) / stats.norm(-0.5, 2**0.5).sf(0)
    resultant = 2 * np.exp(3j) + 3 * np.exp(-3j)
    wind = special.i0(abs(resultant)) / (2 * np.pi * special.i0(2) * special.i0(3))
    assert_evidence(result, np.log(gap * wind))
    assert_mean(result, "wind", np.angle(resultant))


def flat():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x"), observed=1.0)
    return jaxmc.from_pymc(model)


def hardly_ever_ordered():
    with pm.Model() as model:
        pm.Normal("x", shape=7, transform=pm.distributions.transforms.ordered, initval=np.arange(7.0))
    return jaxmc.from_pymc(model)


def underflowing():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.001, 0.001), observed=1)
    return jaxmc.from_pymc(model)


def scaled():
    return jaxmc.from_numpyro(numpyro.handlers.scale(lambda: numpyro.sample("x", dist.Normal()), scale=2.0))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (flat, "gives none: .*flat.*log_evidence"),
        (hardly_ever_ordered, "under 1% .* ordered"),
        (underflowing, "prior of 'rate' .* round to the edge"),
        (scaled, "'x' is masked or scaled"),
        (lambda: scaled() | {"draw": jax.random.normal}, "both draw and reference"),
        (lambda: {"logdensity": lambda x: -(x**2)}, "both draw and reference"),
        (lambda: {"logdensity": lambda x: -(x**2), "init": 0.0}, "init is only for a converted model"),
    ],
)
def test_a_prior_that_cannot_start_the_particles_is_refused(keywords, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        jaxmc.smc(**keywords(), num_particles=50)
