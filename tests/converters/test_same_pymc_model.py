"""PyMC models that are easy to convert into other models, against closed forms."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.converters.pymc import graphs, switches
from jaxmc.core.numerics import precision
from jaxmc.core.origin import origin_of
from tests.converters.libraries import library
from tests.harness import assert_mean

pm, pt, pytensor = library("pymc"), library("pytensor.tensor"), library("pytensor")
zoo = library("tests.converters.pymc_zoo")

Y, COUNTS = np.array([-1.9, 0.4, 1.0]), np.array([0, 3, 1, 0, 7])


def converted(part):
    with pm.Model() as model:
        part()
    return jaxmc.from_pymc(model)


def assert_density(part, exact, points):
    """Up to a constant, with its slope. The model has one variable."""
    keywords = converted(part)
    (name,) = keywords["init"]
    both = jax.jit(jax.value_and_grad(lambda u: keywords["logdensity"]({name: u})))
    points = np.array(points, float)
    for u in points:
        value, gradient = both(u)
        assert value - both(points[0])[0] == pytest.approx(exact(u) - exact(points[0]), abs=1e-6)
        assert gradient.sum() == pytest.approx((exact(u + 1e-4) - exact(u - 1e-4)) / 2e-4, abs=1e-6)


def test_a_hurdle_negative_binomial_has_a_gradient():
    def exact(u):
        law = stats.nbinom(np.exp(u), np.exp(u) / (np.exp(u) + 2))
        return stats.norm.logpdf(u) + np.sum(law.logpmf(COUNTS[COUNTS > 0]) - law.logsf(0))

    def part():
        pm.HurdleNegativeBinomial("y", 0.6, mu=2, alpha=pm.LogNormal("alpha"), observed=COUNTS)

    assert_density(part, exact, [0, -2, 3])


def censored_student():
    student = pm.StudentT.dist(pm.LogNormal("nu"))
    pm.Censored("y", student, lower=None, upper=1, observed=Y)


def censored_student_density(u):
    return stats.norm.logpdf(u) + stats.t.logpdf(Y[:2], np.exp(u)).sum() + stats.t.logsf(1, np.exp(u))


@pytest.mark.slow
def test_a_censored_student_t_is_sampled():
    assert_density(censored_student, censored_student_density, [0, -2, 3])
    grid = np.linspace(-6, 6, 241)
    weights = special.softmax([censored_student_density(u) for u in grid])
    assert_mean(np.log(jaxmc.sample(**converted(censored_student)).draws["nu"]), weights @ grid)


@pytest.mark.parametrize(
    ("part", "exact", "direction"),
    [
        (lambda: pm.Poisson("y", pm.Gamma("x", 0.001, 1), observed=0), lambda u: 0.001 * u - 2 * np.exp(u), -1),
        (
            lambda: pm.Binomial("y", 9, pm.Beta("x", 1, 0.002), observed=9),
            lambda u: 10 * special.log_expit(u) + 0.002 * special.log_expit(-u),
            1,
        ),
        (
            lambda: pm.Multinomial("y", 9, pm.Dirichlet("x", np.full(3, 0.002)), observed=[0, 4, 5]),
            lambda u: np.array([0.002, 4.002, 5.002]) @ special.log_softmax([*u, -u.sum()]),
            np.array([-2, 1]),
        ),
    ],
)
def test_the_density_is_exact_where_a_value_underflows(part, exact, direction):
    assert_density(part, exact, [depth * direction for depth in (0, 40, 400, 3000)])


def test_a_translation_that_differs_gives_way_to_a_plain_one(monkeypatch):
    def doubled(graph):
        graph.change_node_input(*graph.clients[graph.outputs[0]][-1], graph.outputs[0] * 2.0)

    monkeypatch.setattr(switches, "ignore_underflow", doubled)
    keywords = converted(lambda: pm.Normal("y", 0, pm.LogNormal("x"), observed=Y))
    assert keywords["logdensity"]({"x_log__": 0.0}) == pytest.approx(stats.norm.logpdf([0, *Y]).sum())
    assert keywords["track"]({"x_log__": 0.0}) == {"x": 1}


@pytest.mark.parametrize(("use", "words"), [(pm.Potential, "the log-density"), (pm.Deterministic, "the value of 'z'")])
def test_an_operation_whose_jax_version_differs_is_refused(use, words):
    class Halved(pytensor.graph.Op):
        itypes = otypes = [pt.dscalar]  # noqa: RUF012

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(inputs[0] / 2)

    graphs._jax_dispatch().register(Halved, lambda op, **_: lambda x: x / 3)
    with pytest.raises(jaxmc.JaxmcError, match=f"{words} is .* and should be"):
        converted(lambda: use("z", Halved()(pm.Normal("x"))))


def test_rounding_that_a_model_magnifies_is_no_difference():
    def part():
        times = np.linspace(0, 1, 30)[:, None]
        covariance = pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("length"))(times) + 1e-13 * np.eye(30)
        pm.MvNormal("y", np.zeros(30), cov=covariance, observed=np.cos(40 * times[:, 0]))

    assert converted(part)["init"]


def test_what_is_computed_later_is_of_the_model_as_converted():
    x, y, offset = np.array([1.0, 2.0, 3.0]), Y.copy(), np.array([0.1, 0.2, 0.3])
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", x) + offset
        pm.Normal("y", mean, observed=y)
        keywords = jaxmc.from_pymc(model)
        model["x"].get_value(borrow=True)[:] = 0
        pm.set_data({"x": -x})
    y[:] = offset[:] = 9
    origin = origin_of(keywords["logdensity"])
    exact = stats.norm.logpdf(Y, [1.1, 2.2, 3.3])
    np.testing.assert_allclose(origin.log_likelihood({"b": 1.0})["y"], exact)
    assert keywords["logdensity"]({"b": 1.0}) == pytest.approx(exact.sum() + stats.norm.logpdf(1))
    np.testing.assert_equal(origin.data_groups(None), {"observed_data": {"y": Y}, "constant_data": {"x": [1, 2, 3]}})


@pytest.mark.filterwarnings("error:Explicitly requested", "ignore:Scan return")
@pytest.mark.parametrize("part", [zoo.garch, zoo.hierarchy_on_shared_data], ids=lambda part: part.__name__)
def test_a_conversion_traces_in_either_precision(part, default_precision):
    keywords = converted(part)
    assert all(leaf.dtype == np.float64 for leaf in keywords["init"].values())
    single = jax.jit(keywords["logdensity"])(keywords["init"])
    with precision(float64=True):
        double = jax.jit(keywords["logdensity"])(keywords["init"])
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert float(single) == pytest.approx(float(double), rel=1e-5)


FIRST_USE = """
import jax, pymc, jaxmc
with pymc.Model() as model:
    pymc.Normal("day", 2460000.123, 0.001)
run = jaxmc.sample(**jaxmc.from_pymc(model))
print(jax.config.jax_enable_x64, f"{run.draws['day'].mean():.3f}")
"""


@pytest.mark.slow
def test_jaxs_global_precision_is_left_as_it_was():
    child = subprocess.run([sys.executable, "-c", FIRST_USE], capture_output=True, text=True)
    assert child.stdout.strip() == "False 2460000.123", child.stderr
