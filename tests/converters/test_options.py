"""`var_names`, starts on the natural scale, and the log-prior, which the converters share."""

import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core.density import with_data
from tests.converters.libraries import assert_follows, library
from tests.converters.twins import CONVERTERS, POSTERIOR, PRIOR, SHARES, dist, either, numpyro, pm

arviz = library("arviz")


def at_start(keywords):
    return with_data(keywords["track"], keywords.get("data"))(keywords["init"])


@pytest.mark.slow
@either
def test_only_var_names_are_recorded(convert):
    run = jaxmc.sample(**convert(var_names="wait"))
    assert list(run.summary().index) == list(run.to_arviz().posterior.data_vars) == ["wait"]
    assert_follows(1 / run.draws["wait"], POSTERIOR)
    with pytest.raises(jaxmc.JaxmcError, match="log_prior=True needs every latent variable.*var_names"):
        run.to_arviz(log_prior=True)


@pytest.mark.slow
def test_an_angle_among_var_names_is_still_summarised_as_one():
    def model():
        numpyro.sample("wind", dist.VonMises(3.1, 8))
        numpyro.sample("other", dist.Normal())

    row = jaxmc.sample(**jaxmc.from_numpyro(model, var_names=["wind"])).summary().loc["wind"]
    assert abs(np.angle(np.exp(1j * (row["mean"] - 3.1)))) < 4 * row["mcse"] < 0.05


@either
def test_a_start_is_on_the_natural_scale_and_may_be_partial(convert):
    start = at_start(convert(init={"part": 30.0, "rate": 40, "wait": 0.025}))  # the rate is the part's bound
    assert (start["rate"], start["part"]) == pytest.approx((40, 30))
    np.testing.assert_allclose(start["shares"], at_start(convert())["shares"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["rat"]}, "var_names has 'rat'.*Did you mean 'rate'"),
        ({"var_names": ["counts"]}, "not among the variables"),
        ({"var_names": []}, "at least one"),
        ({"init": {"rate_log__": 1.0}}, "init has 'rate_log__'.*'rate'|rate,"),
        ({"init": 1.0}, "must be a dict"),
        ({"init": {"rate": -1.0}}, "cannot start with 'rate' at -1.0"),
        ({"init": {"rate": 0.0}}, "'rate' on the edge"),
        ({"init": {"rate": np.nan}}, "finite numbers"),
        ({"init": {"rate": 2.0, "wait": 2.0}}, "cannot start with 'wait'"),
        ({"init": {"shares": [0.5, 0.5, 0.5]}}, "cannot start with 'shares'"),
        ({"init": {"shares": [0.5, 0.5]}}, r"shape \(3,\).*\(2,\)"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        CONVERTERS["pymc"](**options)


def test_a_numpyro_start_outside_its_support_is_named():
    with pytest.raises(jaxmc.JaxmcError, match="cannot start with 'part'"):
        CONVERTERS["numpyro"](init={"rate": 1.0, "part": 2.0})


def test_a_numpyro_model_keeps_its_own_argument_of_the_same_name():
    def named(init, var_names):
        numpyro.deterministic(var_names, init["shift"] + numpyro.sample("x", dist.Normal()))

    def any_keyword(**given):
        numpyro.deterministic("y", given["init"] + numpyro.sample("x", dist.Normal()))

    assert at_start(jaxmc.from_numpyro(named, init={"shift": 5.0}, var_names="y")) == {"x": 0, "y": 5}
    assert at_start(jaxmc.from_numpyro(any_keyword, init=5.0)) == {"x": 0, "y": 5}


@pytest.mark.filterwarnings("error:No valid start")
def test_a_start_can_be_where_no_search_finds_one_and_can_be_discrete():
    with pm.Model() as model:
        size = pm.Poisson("size", 5000)
        pm.Potential("window", pm.math.switch(abs(pm.Normal("x") - 1000) < 1, 0, -np.inf))
        pm.Binomial("seen", size, 0.5, observed=2600)
    keywords = jaxmc.from_pymc(model, init={"x": 1000, "size": 5100})
    assert keywords["init"] == {"x": 1000.0, "size": 5100}
    assert np.isfinite(keywords["logdensity"](keywords["init"]))
    with pytest.raises(jaxmc.JaxmcError, match="whole numbers"):
        jaxmc.from_pymc(model, init={"size": 5100.5})


@pytest.mark.slow
@either
def test_the_log_prior_is_each_variables_own_on_the_natural_scale(convert):
    run = jaxmc.sample(**convert())
    result = run.to_arviz(log_likelihood=True, log_prior=True)
    assert set(result.log_prior.data_vars) == {"rate", "part", "shares"}
    np.testing.assert_allclose(result.log_prior["rate"], PRIOR.logpdf(run.draws["rate"]), atol=1e-6)
    np.testing.assert_allclose(result.log_prior["part"], -np.log(run.draws["rate"]), atol=1e-6)
    expected = stats.dirichlet(SHARES).logpdf(run.draws["shares"][0].T)
    np.testing.assert_allclose(result.log_prior["shares"][0], expected, atol=1e-6)

    # This prior, with its mean of 2/3, is at odds with the counts. No datum bears on the shares.
    if arviz.__version__.startswith("0."):
        sensitivity = arviz.psens(result, component="prior", component_var_names=["rate"])
    else:
        sensitivity = arviz.psense(result, group="prior", group_var_names=["rate"])
    assert sensitivity["rate"] > 0.05 > sensitivity["shares"].max()


def test_a_density_of_ones_own_has_no_log_prior_but_takes_a_function():
    run = jaxmc.sample(lambda x: -0.5 * x**2, 0.0)
    with pytest.raises(jaxmc.JaxmcError, match="log_prior=True is for .* a value for each parameter"):
        run.to_arviz(log_prior=True)
    np.testing.assert_allclose(run.to_arviz(log_prior=lambda x: {"x": -abs(x)}).log_prior["x"], -abs(run.draws))
