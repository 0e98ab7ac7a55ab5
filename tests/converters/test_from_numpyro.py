"""A converted NumPyro model is the same model."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import jaxmc
from tests.converters.libraries import assert_follows, library, points_around, quickly_compiled

numpyro, dist, util = library("numpyro"), library("numpyro.distributions"), library("numpyro.infer.util")
zoo = library("tests.converters.numpyro_zoo")
sample, X, Y = numpyro.sample, zoo.X, zoo.Y


def at(converted, **position):
    return converted["logdensity"](jax.tree.map(jnp.asarray, position), converted["data"])


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("model", zoo.BOUNDED + zoo.FREE, ids=lambda model: getattr(model, "fn", model).__name__)
def test_the_density_is_numpyros_own(model):
    """Outside compiled code, NumPyro refuses a parameter that is invalid."""
    converted = jaxmc.from_numpyro(model, X, y=Y)
    assert list(converted["data"]) == ["0", "1"]

    def own(point):
        keyed = util._substitute_default_key(model)
        try:
            return -util.potential_energy(keyed, (X, Y), {}, jax.tree.map(jnp.asarray, point))
        except ValueError as error:
            assert "got invalid" in str(error)
            return -np.inf

    points = points_around(converted["init"])
    reference = own if model in zoo.BOUNDED else quickly_compiled(own, points[0])
    expected = np.array([reference(point) for point in points])
    density = quickly_compiled(converted["logdensity"], points[0], converted["data"])
    np.testing.assert_allclose([density(point, converted["data"]) for point in points], expected, rtol=1e-9)
    assert np.isfinite(expected[0]) and np.isfinite(expected).all() == (model in zoo.FREE)


def test_a_parameter_is_bounded_inside_a_scan_but_not_under_a_mask():
    def model(counted):
        rate = sample("rate", dist.Normal())

        def step(_, row):
            return None, sample("y", dist.Poisson(rate + row[0]).mask(row[1]), obs=0)

        zoo.scan(step, None, (jnp.array([2.0, 1.0, 0.0]), counted))

    converted = jaxmc.from_numpyro(model, np.array([True, True, False]))
    assert at(converted, rate=-0.5) == pytest.approx(stats.norm.logpdf(-0.5) - 1.5 - 0.5)
    assert at(converted, rate=-1.5) == -np.inf


def test_an_observation_in_a_scan_must_lie_in_its_support():
    def model(y):
        top = sample("top", dist.Normal())
        zoo.scan(lambda _, seen: (None, sample("y", dist.Uniform(0, top), obs=seen)), None, y)

    converted = jaxmc.from_numpyro(model, Y)
    assert at(converted, top=2.0) == pytest.approx(stats.norm.logpdf(2) - 6 * np.log(2))
    assert at(converted, top=1.5) == -np.inf


Columns = collections.namedtuple("Columns", "columns")


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (dict, dict.values),
        (lambda columns: collections.defaultdict(list, columns), dict.values),
        (collections.OrderedDict, collections.OrderedDict.values),
        (lambda columns: [Columns(columns)], lambda given: given[0].columns.values()),
        (lambda columns: {name: pandas.Series(column) for name, column in columns.items()}, dict.values),
    ],
)
def test_a_mapping_keeps_its_order(wrap, unwrap):
    def model(given, **more):
        design = jnp.stack([*unwrap(given), *more.values()], axis=1)
        sample("y", dist.Normal(design @ sample("beta", dist.Normal().expand([4]))), obs=3 * X - Y + 2 * X**2)

    converted = jaxmc.from_numpyro(model, wrap({"weight": X, "age": Y}), square=X**2, cube=X**3)
    beta = np.array([3.0, -1, 2, 0])
    assert len(converted["data"]) == 4
    assert at(converted, beta=beta) == pytest.approx(stats.norm.logpdf([*beta, *np.zeros(6)]).sum())


def test_arrays_are_passed_on_as_they_are_and_edits_are_followed():
    def model(y, group):
        sample("y", dist.Normal(sample("mu", dist.Normal()) + group), obs=y)

    y, group = Y.copy(), np.zeros(6, np.int8)
    converted = jaxmc.from_numpyro(model, y, group=group)
    assert converted["data"]["0"] is y and converted["data"]["1"] is group
    y += 3
    for each in (converted, jaxmc.from_numpyro(model, y, group=group)):
        assert at(each, mu=0.0) == pytest.approx(stats.norm.logpdf([0, *(Y + 3)]).sum())


@pytest.mark.parametrize("largest", [1.9, 5e4, 1e20])
def test_a_start_is_found_where_0_is_outside_the_support(largest):
    def model(y):
        sample("y", dist.Uniform(0, sample("top", dist.LogNormal(np.log(largest)))), obs=y)

    assert np.exp(jaxmc.from_numpyro(model, np.array([0.5, largest]))["init"]["top"]) > largest


@pytest.mark.parametrize("model", [zoo.projected, zoo.ring])
def test_a_start_is_found_where_0_has_no_gradient(model):
    converted = jaxmc.from_numpyro(model, X, Y)
    gradient = quickly_compiled(jax.grad(converted["logdensity"]), converted["init"], converted["data"])
    assert np.isfinite(jax.tree.leaves(gradient(converted["init"], converted["data"]))).all()


def test_a_model_without_a_reverse_mode_keeps_its_start():
    def model():
        halved = jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, 3 + sample("x", dist.Normal()))
        numpyro.factor("term", halved)

    assert jaxmc.from_numpyro(model)["init"] == {"x": 0}


def test_the_site_at_fault_is_named_when_there_is_no_start():
    def model(labels):
        sample("labels", dist.Categorical(logits=sample("scores", dist.Normal().expand([3]))), obs=labels)

    with pytest.warns(UserWarning, match="'labels'.*count from 0"):
        jaxmc.from_numpyro(model, zoo.GROUP + 1)


def test_an_index_from_1_to_n_is_named():
    def model(group):
        sample("effect", dist.Normal(np.arange(3.0)[group]))

    with pytest.raises(jaxmc.JaxmcError, match="index 3 is out of bounds.*Counting starts at 0"):
        jaxmc.from_numpyro(model, zoo.GROUP + 1)


def test_sample_names_the_argument_that_holds_such_an_index():
    def model(columns):
        effects = sample("effects", dist.Normal().expand([3]))
        sample("y", dist.Normal(effects[columns["group"]]), obs=columns["y"])

    converted = jaxmc.from_numpyro(model, {"y": Y, "group": zoo.GROUP + 1})
    with pytest.raises(jaxmc.JaxmcError, match=r"index 3 .* the argument columns\['group'\].*starts at 0"):
        jaxmc.sample(**converted)


def test_what_numpyro_refuses_and_a_module_without_priors_are_refused():
    def untrained(_):
        line = library("equinox").nn.Linear(1, 1, key=jax.random.key(0))
        library("numpyro.contrib.module").eqx_module("net", line)
        sample("network_noise", dist.Normal())

    refused = {
        "invalid scale": lambda scale: sample("x", dist.Normal(0, scale)),
        "is a Delta": lambda _: sample("x", dist.Delta(1.0)),
        "'net$params' is a numpyro.param": untrained,
    }
    for message, model in refused.items():
        with pytest.raises(jaxmc.JaxmcError, match=re.escape(message)):
            jaxmc.from_numpyro(model, -np.ones(2))


@pytest.mark.slow
def test_unused_and_auxiliary_entries_raise_no_alarm():
    """With scoped names and a complex site too. Any problem is an error here."""

    def model(y, seen):
        rate = sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("cases", 6):
            sample("y", dist.Exponential(rate), obs=y, obs_mask=seen)
            with numpyro.handlers.mask(mask=seen):
                sample("padded", dist.Normal(1, 2))
        zoo.circular(None, None)
        numpyro.deterministic("z", rate * (1 + 2j))

    converted = jaxmc.from_numpyro(numpyro.handlers.scope(model, "north"), np.where(zoo.SEEN, Y, np.nan), zoo.SEEN)
    run = jaxmc.sample(**converted, kernel=jaxmc.hmc(target_acceptance=0.9))
    shape, rate = 2 + zoo.SEEN.sum(), 1 + Y[zoo.SEEN].sum()
    assert_follows(run.draws["north/rate"], stats.gamma(shape, scale=1 / rate))
    assert_follows(run.draws["north/y"][..., 1], stats.lomax(shape, scale=rate))
    assert_follows(run.draws["north/padded"][..., 0], stats.norm(1, 2))
    assert_follows((run.draws["north/angle"] - 3 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(2))
    np.testing.assert_array_equal(run.draws["north/y_unobserved"], run.draws["north/y"])
    assert not run.draws["north/padded"][..., ~zoo.SEEN].any()
    assert {"north_rate", "north_z"} <= set(run.to_arviz().posterior.data_vars)
