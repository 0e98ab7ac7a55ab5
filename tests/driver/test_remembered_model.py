"""Whatever is computed from a run, or read from its directory, is of the model that it sampled."""

import functools
import logging
import tempfile
import types

import jax
import numpy as np
import pandas
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc.core.recipe import Recipe

Y = np.array([0.3, -0.2, 0.5, 0.1])
SHORT = {"num_chains": 4, "num_warmup": 40, "num_draws": 40}
short_runs = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def assert_evidence(run, sd, y=Y):
    evidence = jaxmc.log_evidence(run)
    assert abs(evidence.mean - stats.multivariate_normal(cov=np.eye(4) + sd**2).logpdf(y)) < 4 * evidence.mcse


def test_the_evidence_of_each_model_of_a_loop():
    runs = {}
    for sd in (1, 3, 10):
        runs[sd] = jaxmc.sample(lambda m: norm.logpdf(m, 0, sd) + norm.logpdf(Y, m).sum(), 0.0)  # noqa: B023
    for own, run in runs.items():
        assert_evidence(run, own)


def test_arrays_that_are_edited_after_the_run():
    y, shift = Y.copy(), np.zeros(32)

    def sample(**options):
        return jaxmc.sample(
            lambda m: norm.logpdf(m) + norm.logpdf(y, m).sum(), 0.0, track=lambda m: (m + shift)[0], **options
        )

    run, unbroken = sample(num_draws=500), sample(num_draws=600)
    y += 5
    shift += 5
    assert_evidence(run, 1)
    np.testing.assert_array_equal(run.extend(100).draws, unbroken.draws)


@short_runs
@pytest.mark.parametrize("later", [jaxmc.log_evidence, lambda run: run.extend(5)])
def test_a_black_box_that_has_changed_is_refused(later, tmp_path):
    bound, file, calls = 10, tmp_path / "mean", []

    def logdensity(x):
        calls.append(x)
        return -0.5 * (x - float(file.read_text())) ** 2 if abs(x) < bound else -np.inf

    file.write_text("0")
    run = jaxmc.sample(jaxmc.black_box(logdensity), 0.0, **SHORT)
    later(run)
    bound = 100
    with pytest.raises(jaxmc.JaxmcError, match="the black box.bound was 10, and is now 100"):
        later(run)
    bound = 10
    file.write_text("1")
    with pytest.raises(jaxmc.JaxmcError, match="no longer the one that this run sampled: its log-density"):
        later(run)


@short_runs
def test_a_mutable_array_that_has_changed_is_refused():
    mean = jax.new_ref(0.0)
    run = jaxmc.sample(lambda x: norm.logpdf(x, mean[...]), 0.0, kernel=jaxmc.random_walk(), **SHORT)
    mean[...] = 1.0
    with pytest.raises(jaxmc.JaxmcError, match="no longer the one"):
        jaxmc.log_evidence(run)


def bounded(bound):
    calls = []
    return jaxmc.black_box(lambda x: calls.append(x) or (-abs(x) / 20 if abs(x) < bound else -np.inf))


@short_runs
@pytest.mark.parametrize(
    "stored",
    [
        lambda box, folder: jaxmc.sample(box, 0.0, directory=folder, **SHORT).draws,
        lambda box, folder: jaxmc.anneal(box, 0.0, maximize=True, num_steps=100, directory=folder).chain_states,
    ],
    ids=["sample", "anneal"],
)
@pytest.mark.slow
def test_a_stored_black_box_is_known_by_what_it_closes_over(stored, tmp_path, monkeypatch):
    first = stored(box := bounded(10), tmp_path)
    np.testing.assert_array_equal(stored(box, tmp_path), first)
    np.testing.assert_array_equal(stored(bounded(10), tmp_path), first)
    with pytest.raises(jaxmc.JaxmcError, match="a different run: the black box.bound was 10, and is now 100"):
        stored(bounded(100), tmp_path)
    monkeypatch.setenv("JAXMC_SAME_BLACK_BOX", "1")
    np.testing.assert_array_equal(stored(bounded(100), tmp_path), first)


def module(source, **values):
    made = types.ModuleType("users")
    vars(made).update(values)
    exec(source, vars(made))
    return made


def with_one(value):
    array = np.zeros(10_000)
    array[777] = value
    return array


class Slotted:
    __slots__ = ("bound",)

    def __init__(self, bound):
        self.bound = bound

    def logdensity(self, x):
        return x < self.bound


def closing_over(value):
    return lambda x: value


WAYS_TO_HOLD_A_VALUE = {
    "code": lambda n: module(f"def f(x): return x < {n}").f,
    "inner code": lambda n: module(f"def f(x): return [x < {n} for x in x]").f,
    "global": lambda n: module("def f(x): return x < bound", bound=n).f,
    "helper's global": lambda n: module("def f(x): return g(x)\ndef g(x): return x < bound", bound=n).f,
    "cached helper": lambda n: module("f = lambda x: g(x)", g=functools.cache(closing_over(n))).f,
    "module's member": lambda n: module("def f(x): return x < settings.bound", settings=module("", bound=n)).f,
    "class attribute": lambda n: module(f"class F:\n bound = {n}\n def __call__(self, x): return self.bound").F(),
    "compiled helper": lambda n: closing_over(jax.jit(closing_over(n))),
    "default": lambda n: lambda x, bound=n: x < bound,
    "partial": lambda n: functools.partial(min, n),
    "method": lambda n: Slotted(n).logdensity,
    "array": lambda n: closing_over(with_one(n)),
    "long list": lambda n: closing_over(with_one(n).tolist()),
    "table": lambda n: closing_over(pandas.DataFrame({"y": with_one(n), "name": "a"})),
    "text": lambda n: closing_over({"file": f"data-{n}.csv"}),
    "namespace": lambda n: closing_over(types.SimpleNamespace(bound=n)),
    "distribution": lambda n: closing_over(stats.uniform(0, n)),
}


@pytest.mark.parametrize("way", WAYS_TO_HOLD_A_VALUE)
def test_a_recipe_sees_a_value_however_it_is_held(way):
    old, same, other = (Recipe({"f": WAYS_TO_HOLD_A_VALUE[way](n)}) for n in (10, 10, 100))
    assert not same.changes_from(old.parts())
    assert other.changes_from(old.parts())


def test_a_recipe_passes_over_plumbing_and_keeps_no_text():
    source = (
        "def f(x):\n {}\n state['calls'] += 1\n cache[str(x)] = log, scratch, rng, password\n return state['bound']"
    )

    def recipe(comment, calls, bound=10):
        scratch, state = tempfile.TemporaryDirectory(), {"calls": calls, "bound": bound}
        values = {"log": logging.Logger("a"), "scratch": (scratch, scratch.name), "rng": np.random.default_rng()}
        function = module(source.format(comment), state=state, cache={"0": calls}, password="hunter2", **values).f
        made = Recipe({"f": function})
        function(1)
        return made

    old = recipe("'''A docstring.'''", 0).parts()
    assert "hunter2" not in repr(old)
    assert not recipe("'''Another.'''\n # and a comment", 500).changes_from(old)
    assert recipe("'''A docstring.'''", 0, bound=100).changes_from(old) == ["f.state['bound'] was 10, and is now 100"]


@short_runs
def test_a_numpyro_model_is_exported_as_it_was_sampled(default_precision):
    numpyro = pytest.importorskip("numpyro")
    normal = numpyro.distributions.Normal

    def model():
        numpyro.sample("y", normal(numpyro.sample("m", normal(0, 1)), noise), obs=y)

    noise, y = 1.0, Y.copy()
    run = jaxmc.sample(**jaxmc.from_numpyro(model))
    noise = 5.0
    y += 1
    exported = run.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(exported.observed_data["y"], Y)
    np.testing.assert_allclose(exported.log_likelihood["y"], stats.norm.logpdf(Y, run.draws["m"][..., None]))
    assert_evidence(run, 1)
