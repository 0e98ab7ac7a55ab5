"""A Bambi model's draws are those of `model.fit()`, and Bambi's own functions take them."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.converters.libraries import assert_follows, library

bambi = library("bambi")

from tests.converters.bambi_zoo import MODELS, TABLE  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error:This PyMC model seems")


def a_few_draws(keywords):
    """Scattered positions, for identities that hold at any."""
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        return jaxmc.sample(**keywords, kernel=jaxmc.random_walk(0.01), num_chains=2, num_warmup=0, num_draws=4)


@pytest.mark.slow
def test_a_linear_model_has_its_closed_form():
    priors = {"Intercept": bambi.Prior("Normal", mu=9, sigma=0.2), "x": bambi.Prior("Normal", mu=0, sigma=0.3)}
    model = bambi.Model("y ~ x", TABLE, priors=priors | {"sigma": 1.5})
    run = jaxmc.sample(**jaxmc.from_bambi(model))

    # Bambi's prior is on the intercept at the mean of x, which the data then make independent of the slope.
    x, centre = TABLE.x - TABLE.x.mean(), TABLE.x.mean()
    variances = 1 / np.array([len(x) / 1.5**2 + 1 / 0.2**2, x @ x / 1.5**2 + 1 / 0.3**2])
    means = variances * [TABLE.y.sum() / 1.5**2 + 9 / 0.2**2, x @ TABLE.y / 1.5**2]

    def line_at(place):
        weights = np.array([1, place - centre])
        return stats.norm(weights @ means, np.sqrt(weights**2 @ variances))

    assert list(run.summary().index) == ["Intercept", "x"]
    assert_follows(run.draws["Intercept"], line_at(0))
    assert_follows(run.draws["x"], stats.norm(means[1], np.sqrt(variances[1])))

    result = run.to_arviz(log_prior=True)
    centred = run.draws["Intercept"] + centre * run.draws["x"]
    np.testing.assert_allclose(result.log_prior["Intercept"], stats.norm(9, 0.2).logpdf(centred), rtol=1e-6)
    table = bambi.interpret.predictions(model, result, conditional={"x": np.array([3.0, 7.0])})
    estimates = getattr(table, "summary", table)["estimate"]
    for place, estimate in zip([3, 7], estimates, strict=True):
        error = run.expectation(lambda draw, place=place: draw["Intercept"] + place * draw["x"]).mcse
        assert abs(estimate - line_at(place).mean()) < 4 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["levels_by_group", "distributional", "categorical", "cumulative", "aliased"])
def test_the_result_has_the_form_of_a_fit_and_bambi_finds_the_likelihood_that_was_sampled(name):
    model = MODELS[name]()
    ours = a_few_draws(jaxmc.from_bambi(model)).to_arviz(log_likelihood=True)
    with warnings.catch_warnings(action="ignore"):
        quick = {"draws": 2, "tune": 0, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
        theirs = model.fit(**quick, nuts={"max_treedepth": 1, "early_max_treedepth": 1})
    for group in ("posterior", "observed_data"):
        assert set(ours[group].data_vars) == set(theirs[group].data_vars)
        assert ours[group].attrs["modeling_interface"] == theirs[group].attrs["modeling_interface"]
        for variable, expected in theirs[group].data_vars.items():
            assert ours[group][variable].dims == expected.dims
            for axis in set(expected.dims) - {"chain", "draw"}:
                assert list(ours[group][axis].values) == list(expected[axis].values)

    # Bambi works it out from the draws and the raw predictors, and jaxmc from the centred model that it sampled.
    [(response, expected)] = model.compute_log_likelihood(ours, inplace=False).log_likelihood.data_vars.items()
    np.testing.assert_allclose(ours.log_likelihood[response], expected, rtol=1e-6)


@pytest.mark.slow
def test_var_names_can_ask_for_each_rows_mean_and_that_is_what_bambi_predicts():
    model = MODELS["spline"]()
    run = a_few_draws(jaxmc.from_bambi(model, var_names=["Intercept", "bs(x, df=5)", "z", "mu"]))
    assert set(run.draws) == {"Intercept", "bs(x, df=5)", "z", "mu"}
    np.testing.assert_allclose(model.predict(run.to_arviz(), inplace=False).posterior["mu"], run.draws["mu"])
    with pytest.raises(jaxmc.JaxmcError, match="lack 'sigma'.*var_names"):
        run.to_arviz(log_likelihood=True)


@pytest.mark.slow
def test_a_start_is_given_as_the_draws_are():
    effects = np.arange(24.0).reshape(3, 8) / 24
    init = {"Intercept": 4.0, "x": 0.5, "kind|g": effects, "kind|g_sigma": [0.5, 1.0, 2.0]}
    keywords = jaxmc.from_bambi(MODELS["levels_by_group"](), init=init)
    assert keywords["init"]["Intercept"] == pytest.approx(4 + 0.5 * TABLE.x.mean())
    np.testing.assert_allclose(keywords["init"]["kind|g_offset"], effects.T / [0.5, 1, 2])


def test_each_converter_points_to_the_other():
    model = MODELS["uncentred"]()
    with pytest.raises(jaxmc.JaxmcError, match="from_bambi"):
        jaxmc.from_pymc(model)
    model.build()
    with pytest.warns(UserWarning, match="from_bambi"):
        jaxmc.from_pymc(model.backend.model)
    with pytest.raises(jaxmc.JaxmcError, match="from_pymc"):
        jaxmc.from_bambi(model.backend.model)
