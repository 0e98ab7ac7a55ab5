"""A converted PyMC model is the same model."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.converters.libraries import assert_follows, library, points_around, quickly_compiled

pm, pytensor, zoo = library("pymc"), library("pytensor"), library("tests.converters.pymc_zoo")


def built(*parts, **options):
    with pm.Model(**options) as model:
        for part in parts:
            part()
    return model


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Data in y contains", "ignore:Scan return")
@pytest.mark.filterwarnings("error:No valid start")
@pytest.mark.parametrize("part", zoo.BOUNDED + zoo.FREE, ids=lambda part: part.__name__)
def test_the_density_is_pymcs_own(part):
    model = built(part)
    converted = jaxmc.from_pymc(model)
    compiled = model.compile_logp(mode=pytensor.compile.mode.Mode("py", "fast_compile"))

    def own(point):
        try:
            return compiled(point)
        except pm.logprob.utils.ParameterValueError:  # inside a scan
            return -np.inf

    points = points_around(converted["init"])
    expected = np.array([own(point) for point in points])
    density = quickly_compiled(converted["logdensity"], points[0])
    np.testing.assert_allclose([density(point) for point in points], expected, rtol=1e-7)
    assert np.isfinite(expected[0]) and np.isfinite(expected).all() == (part in zoo.FREE)


@pytest.mark.parametrize(
    "part",
    [
        lambda mu: pm.TruncatedNormal("y", mu, 1, lower=0, upper=2, observed=zoo.Y),
        lambda mu: pm.Censored("y", pm.Normal.dist(mu), lower=0.3, upper=1.4, observed=zoo.Y.clip(0.3, 1.4)),
        lambda mu: pm.Mixture("y", [0.5, 0.5], [pm.LogNormal.dist(mu), pm.Normal.dist(mu)], observed=zoo.X),
        lambda mu: pm.Potential("root", pm.math.switch(mu > 0, pm.math.sqrt(mu), 0)),
    ],
)
def test_a_branch_that_is_not_taken_stays_out_of_the_gradient(part):
    logdensity = jaxmc.from_pymc(built(lambda: part(pm.Normal("mu"))))["logdensity"]
    both = quickly_compiled(jax.value_and_grad(lambda mu: logdensity({"mu": mu})), np.float64(0))
    for mu in np.array([-60.0, -12, 0.7, 12, 60]):
        assert float(both(mu)[1]) == pytest.approx(float(both(mu + 1e-4)[0] - both(mu - 1e-4)[0]) / 2e-4, rel=1e-6)


def test_priors_that_reach_invalid_parameters_are_cut_off_there():
    class Binomial:
        grid = np.linspace(0, 1, 100_001)
        mass = np.cumsum(stats.norm.pdf(grid, 0.1, 0.1) * (1 - grid) ** 20)

        def ppf(self, probability):
            return np.interp(probability, self.mass / self.mass[-1], self.grid)

    with pm.Model() as model:
        pm.Binomial("hits", 20, pm.Normal("p", 0.1, 0.1), observed=0)
        zoo.poisson()
    run = jaxmc.sample(**jaxmc.from_pymc(model))
    assert_follows(run.draws["p"], Binomial())
    assert_follows(run.draws["rate"], stats.truncnorm(2, np.inf, loc=-2))


def test_leaving_the_valid_region_is_no_divergence():
    """The gradient is NaN there. The likelihood is in proportion to the weight plus an offset."""
    with pm.Model() as model:
        weight = pm.Flat("weight", initval=0.5)
        pm.NormalMixture("y", pm.math.stack([weight, 1 - weight]), mu=[0, 1], sigma=1, observed=0)
    weights, offset = jaxmc.sample(**jaxmc.from_pymc(model)).draws["weight"], 1 / np.expm1(0.5)
    assert_follows((weights + offset) ** 2, stats.uniform(offset**2, 1 + 2 * offset))


def test_a_model_that_turns_its_checks_off_has_none():
    logdensity = jaxmc.from_pymc(built(zoo.poisson, check_bounds=False))["logdensity"]
    assert logdensity({"rate": -1.0}) == pytest.approx(stats.norm.logpdf(-2) + 3)


def test_an_assertion_that_fails_gives_nan():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("term", pytensor.raise_op.Assert("too large")(x, x < 1))
    logdensity = jax.jit(jaxmc.from_pymc(model)["logdensity"])
    assert np.isnan(logdensity({"x": 2.0})) and logdensity({"x": 0.5}) == pytest.approx(stats.norm.logpdf(0.5) + 0.5)


def test_initial_values_are_kept_and_data_are_read_at_each_conversion():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", initval=4), observed=pm.Data("seen", zoo.Y))
        before = jaxmc.from_pymc(model)
        model["seen"].get_value(borrow=True)[:] += 1
        edited = jaxmc.from_pymc(model)
        pm.set_data({"seen": zoo.X[:2]})
    assert before["init"] == {"mu": 4}
    for converted, y in ((before, zoo.Y), (edited, zoo.Y + 1), (jaxmc.from_pymc(model), zoo.X[:2])):
        assert converted["logdensity"]({"mu": 0.0}) == pytest.approx(stats.norm.logpdf([0, *y]).sum())


def test_the_variable_at_fault_is_named_when_there_is_no_start():
    with pm.Model() as model:
        pm.Gamma("sizes", pm.HalfNormal("shape"), 1, observed=zoo.X)
    with pytest.warns(UserWarning, match=r"'sizes' \(-inf\) is not finite"):
        jaxmc.from_pymc(model)


def test_an_index_from_1_to_n_is_named():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a", [1, 2, 3])[pm.Data("group", zoo.GROUP + 1)])
    with pytest.raises(jaxmc.JaxmcError, match="index 3 is out of bounds.*Counting starts at 0"):
        jaxmc.from_pymc(model)


def test_a_minibatch_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Minibatch(zoo.Y, batch_size=2), total_size=6)
    with pytest.raises(jaxmc.JaxmcError, match="Minibatch"):
        jaxmc.from_pymc(model)


FIRST_USE = """
import os, jax, pymc, jaxmc
from jaxmc.driver.engine.devices import Placement
{before}
flags = os.environ.get("XLA_FLAGS")
with pymc.Model() as model:
    pymc.Poisson("y", pymc.Normal("rate", 1), observed=0)
logdensity = jaxmc.from_pymc(model)["logdensity"]
assert os.environ.get("XLA_FLAGS") == flags and logdensity(dict(rate=-1.0)) == -float("inf")
print(jax.device_count(), *(Placement.of(devices).size for devices in (None, "cpu", jax.devices())))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("before", "counts"), [("", "1 1 1 1"), ("import pymc.sampling.jax", "100 1 1 100")])
def test_pymc_adds_no_devices_to_a_run(before, counts):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", FIRST_USE.format(before=before)]
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert child.stdout.strip() == counts, child.stderr
