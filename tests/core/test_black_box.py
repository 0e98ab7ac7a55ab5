"""Python functions of NumPy values as log-densities."""

import math
import os
import sqlite3
import sys
import traceback
import types
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmc
from tests.harness import assert_follows, assert_mean

SHORT = {"num_warmup": 60, "num_draws": 40, "num_chains": 4}
short_runs = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


class Counted:
    """A standard normal around 3, which fails at its `fatal` call."""

    def __init__(self, fatal=None):
        self.calls, self.fatal = 0, fatal

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fatal:
            self.failed_at = x
            return 1 / 0
        return -0.5 * np.sum((x - 3) ** 2)


@pytest.mark.slow
def test_a_scipy_density_with_data_and_a_support_is_sampled_with_few_evaluations(float32):
    calls, y = [], {"t": np.array([2_460_000.1, 2_460_000.3]), "counts": [3, 1, 4]}

    def logdensity(p, data):
        assert data is y and p["rate"].dtype == np.float64
        calls.append(None)
        return (1 + sum(data["counts"])) * math.log(p["rate"]) - 4 * p["rate"] - 2 * (p["x"][0] - p["rate"]) ** 2

    start = {"rate": 1.0, "x": np.zeros(1)}
    run = jaxmc.sample(jaxmc.black_box(logdensity), start, data=y, support={"rate": jaxmc.positive})
    assert_follows(run.draws["rate"], stats.gamma(10, scale=1 / 4))
    assert_follows(run.draws["x"][..., 0] - run.draws["rate"], stats.norm(0, 0.5))
    # Ten seeds take 6.6 to 12 evaluations for an effective draw. Over half is the price of covering curved tails.
    assert run.stats["evaluations"].sum() == len(calls) < 13 * run.summary()["ess_bulk"].min()
    assert run.stats["evaluations"][:, 1:].max() == 1


def test_a_vectorized_function_gets_all_the_chains_and_a_gradient_is_used():
    sizes = set()

    def both(x):
        sizes.add(len(x))
        return -0.5 * np.sum((x - [1, 2]) ** 2, axis=1), [1, 2] - x

    run = jaxmc.sample(jaxmc.black_box(both, gradient=True, vectorized=True), np.zeros(2), num_draws=300)
    assert_follows(run.draws[..., 1], stats.norm(2))
    assert max(sizes) == len(run.draws)
    np.testing.assert_array_equal(run.stats["evaluations"][:, 1:].sum(axis=0), run.stats["n_steps"][:, 1:].sum(axis=0))


def test_a_box_is_a_jax_function_under_any_vmap():
    box = jaxmc.black_box(lambda x, y, *, power: np.sum(x * y["b"]) ** power, gradient=lambda x, y, power: y["b"])
    x, y = np.arange(6.0).reshape(3, 2), np.arange(8.0).reshape(4, 2)
    table = jax.vmap(lambda y: jax.vmap(lambda x: box(x, {"b": y}, power=1))(x))(y)
    np.testing.assert_array_equal(table, y @ x.T)
    np.testing.assert_array_equal(jax.grad(lambda x: box(x, {"b": y[1]}, power=1))(x[0]), y[1])
    assert box(x[1], {"b": y[1]}, power=2) == 13**2


@pytest.mark.slow
def test_a_box_may_be_one_term_of_a_density_with_much_data():
    y = np.random.default_rng(0).normal(2, 100, size=40_000)
    box = jaxmc.black_box(lambda mu, y: mu * y["sum"] / 1e4 - len(y["y"]) * mu**2 / 2e4)
    run = jaxmc.sample(lambda mu, y: box(mu, y) - 0.5 * mu**2, 0.0, data={"y": y, "sum": y.sum()}, num_draws=400)
    assert_follows(run.draws, stats.norm(y.sum() / 5e4, 5**-0.5))


@pytest.mark.slow
@short_runs
@pytest.mark.parametrize("workers", [2, "pool"])
def test_workers_give_the_same_draws(workers):
    def logdensity(x, data):
        return -0.5 * np.sum((x - data) ** 2)

    with ThreadPoolExecutor(2) as pool:
        box = jaxmc.black_box(logdensity, workers=pool if workers == "pool" else workers)
        alone, shared = (
            jaxmc.sample(each, np.zeros(2), data=3.0, **SHORT) for each in (jaxmc.black_box(logdensity), box)
        )
    np.testing.assert_array_equal(alone.draws, shared.draws)


def test_a_worker_that_sees_other_state_is_refused_and_its_exception_comes_back():
    here = os.getpid()
    with pytest.raises(jaxmc.JaxmcError, match="in a worker and"):
        jaxmc.black_box(lambda x: x + (os.getpid() == here), workers=2)(1.0)
    with pytest.raises(ValueError, match="math domain|positive input") as caught:
        jaxmc.black_box(lambda x: math.log(x), workers=2)(-2.5)
    assert "-2.5" in caught.value.__notes__[0] and "<lambda>" in "".join(traceback.format_exception(caught.value))


def test_workers_get_a_module_that_they_could_not_import(monkeypatch):
    monkeypatch.setitem(sys.modules, "made_here", module := types.ModuleType("made_here"))
    exec("shift = 1\ndef function(x): return x + shift", vars(module))
    module.shift = 5
    assert jaxmc.black_box(module.function, workers=2)(1.0) == 6


@pytest.mark.slow
@short_runs
@pytest.mark.parametrize("fatal", [150, 390])
def test_an_exception_comes_with_its_position_and_a_stored_run_loses_nothing(fatal, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("jaxmc.driver.engine.supervisor._SEGMENT_SECONDS", 0)  # as for a slow function
    unbroken = jaxmc.sample(jaxmc.black_box(Counted()), 0.0, **SHORT)
    with pytest.raises(ZeroDivisionError) as caught:
        jaxmc.sample(jaxmc.black_box(failing := Counted(fatal)), 0.0, directory=tmp_path, **SHORT)
    shown = "".join(traceback.format_exception(caught.value))
    assert "return 1 / 0" in shown and str(failing.failed_at) in shown and "is saved" in shown and not caplog.records
    resumed = jaxmc.sample(jaxmc.black_box(mended := Counted()), 0.0, directory=tmp_path, **SHORT)
    np.testing.assert_array_equal(resumed.draws, unbroken.draws)
    np.testing.assert_array_equal(resumed.stats["evaluations"], unbroken.stats["evaluations"])
    start_and_probes = 50
    assert fatal + mended.calls < unbroken.stats["evaluations"].sum() + 2 * start_and_probes


@pytest.mark.slow
def test_tempering_weighs_the_modes_of_a_box():
    box = jaxmc.black_box(lambda x: np.logaddexp(-0.5 * (x + 6) ** 2, np.log(3) - 0.5 * (x - 6) ** 2), vectorized=True)
    kernel = jaxmc.parallel_tempering(jaxmc.random_walk(), betas=[1, 0.2, 0.04])
    run = jaxmc.sample(box, -6.0, kernel=kernel, num_warmup=200, num_draws=1000)
    assert_mean(run.draws > 0, 0.75)


@short_runs
def test_anneal_minimises_a_box():
    box = jaxmc.black_box(lambda x: (x - 3) ** 2 - 5 * np.cos(6 * (x - 3)), vectorized=True)
    assert jaxmc.anneal(box, 0.0, num_steps=1000).best_state == pytest.approx(3, abs=0.01)


def test_a_start_of_an_extreme_size_gives_the_units_and_no_wild_position_is_tried():
    def logdensity(x):
        assert abs(x[0]) < 1e-9
        return -0.5 * ((x[0] - 3e-14) / 1e-15) ** 2 - 0.5 * x[1] ** 2

    run = jaxmc.sample(jaxmc.black_box(logdensity), np.array([2e-14, 0.0]), num_draws=400)
    assert_follows(run.draws[..., 0], stats.norm(3e-14, 1e-15))


@pytest.mark.parametrize(
    "function", [lambda x: -np.sum(np.square(x)), lambda x: stats.norm.logpdf(x[0]), lambda x: math.exp(x[0])]
)
def test_a_numpy_function_given_as_it_is_gets_an_error_that_points_here(function):
    with pytest.raises(jaxmc.JaxmcError, match=r"jaxmc\.black_box\(function\)"):
        jaxmc.sample(function, np.zeros(2))


@pytest.mark.parametrize(
    ("box", "options", "message"),
    [
        (jaxmc.black_box(lambda x: x), {}, "one real number"),
        (jaxmc.black_box(lambda x: (0.0, "blob")), {}, "record anything else with `track`"),
        (jaxmc.black_box(lambda x: None), {}, "got None"),
        (jaxmc.black_box(lambda x: 0.0, gradient=lambda x: 0.0), {}, "position's structure and shapes"),
        (jaxmc.black_box(lambda x: 0.0, gradient=True), {}, r"\(value, gradient\)"),
        (jaxmc.black_box(jnp.sum), {"kernel": jaxmc.hmc()}, "needs a gradient"),
    ],
)
def test_bad_boxes(box, options, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        jaxmc.sample(box, np.zeros(2), **options)


@short_runs
def test_the_same_workers_serve_a_whole_run_and_one_that_dies_is_replaced(tmp_path):
    def logdensity(x):
        (tmp_path / str(os.getpid())).touch()
        return os._exit(1) if x == 99 else -0.5 * x**2

    box = jaxmc.black_box(logdensity, workers=2)
    jaxmc.sample(box, 0.0, **SHORT)
    assert len(list(tmp_path.iterdir())) <= 3
    with pytest.raises(BrokenExecutor):
        box(99.0)
    assert box(2.0) == -2


def test_the_mode_of_a_box():
    box = jaxmc.black_box(lambda p: 3 * math.log(p["s"]) - p["s"] - optimize.rosen(p["x"]))
    mode = jaxmc.find_mode(box, {"s": 1.0, "x": np.zeros(3)}, support={"s": jaxmc.positive})
    assert mode.converged and [mode.position["s"], *mode.position["x"]] == pytest.approx([3, 1, 1, 1], abs=1e-3)
    with pytest.warns(jaxmc.SamplingWarning, match="not a maximum"):
        jaxmc.find_mode(jaxmc.black_box(lambda x: x), 0.0, max_steps=50)
    with pytest.raises(jaxmc.JaxmcError, match="log-density of -inf"):
        jaxmc.find_mode(jaxmc.black_box(lambda x: -np.inf if x > 0 else math.log(x)), 1.0)


@pytest.mark.slow
def test_many_data_sets_each_reach_the_box():
    box = jaxmc.black_box(lambda mu, y: -0.5 * np.sum((y - mu[:, None]) ** 2, axis=1), vectorized=True)
    runs = jaxmc.sample_many(box, 0.0, data=np.array([[1.0] * 4, [-20.0] * 4]))
    for run, mean in zip(runs, (1, -20), strict=True):
        assert_mean((run.draws - mean) ** 2, 0.25)


def on_this_thread_only(vectorized=False):
    """A normal around a mean that needs float64, read through a connection that refuses any other thread."""
    connection = sqlite3.connect(":memory:")

    def logdensity(x, *data):
        (mean,) = connection.execute("select 2460000.123").fetchone()
        return -0.5 * ((x - mean) / 0.01) ** 2

    return jaxmc.black_box(logdensity, vectorized=vectorized)


def test_a_box_is_called_on_the_callers_thread_and_in_its_precision(default_precision):
    def sample():
        with jax.enable_x64(True):
            return jaxmc.sample(on_this_thread_only(vectorized=True), 2460000.0, num_draws=300)

    with ThreadPoolExecutor(1) as another_thread:
        assert_follows(another_thread.submit(sample).result().draws, stats.norm(2460000.123, 0.01))


def near(key):
    return 2460000.123 + 0.02 * jax.random.normal(key)


def log_near(x):
    return -0.5 * ((x - 2460000.123) / 0.02) ** 2


@short_runs
@pytest.mark.parametrize(
    "method",
    [
        lambda box: jaxmc.sample_many(box, 2460000.12, data=np.ones((4, 1)), **SHORT)[3].draws,
        lambda box: jaxmc.anneal(box, 2460000.12, maximize=True, num_steps=200).best_state,
        lambda box: jaxmc.find_mode(box, 2460000.12).position,
        lambda box: jaxmc.smc(box, near, log_near, num_particles=300, num_replicates=4, num_steps=1).draws,
        lambda box: jaxmc.particle_filter(near, lambda key, x: x, lambda y, x: box(x), np.zeros(2)).draws,
    ],
    ids=["sample_many", "anneal", "find_mode", "smc", "particle_filter"],
)
def test_every_method_calls_a_box_on_the_callers_thread(method, default_precision):
    assert np.median(method(on_this_thread_only(vectorized=True))) == pytest.approx(2460000.123, abs=0.02)


@short_runs
def test_a_box_may_itself_run_jax_and_a_sampler(default_precision):
    inner = jax.jit(lambda x: -0.5 * jnp.sum(jnp.full(10**5, x) ** 2) / 10**5)
    modes = []

    def logdensity(x):
        modes.extend([] if modes else [jaxmc.find_mode(jaxmc.black_box(lambda y: -((y - 1) ** 2)), 0.0).position])
        return float(inner(x))

    run = jaxmc.sample(jaxmc.black_box(logdensity), 0.0, **SHORT)
    np.testing.assert_allclose(run.stats["lp"], -0.5 * run.draws**2)
    assert modes == [pytest.approx(1, abs=1e-3)]


@pytest.mark.slow
@short_runs
def test_track_may_be_a_numpy_function(tmp_path):
    def blobs(x, data):
        return {"x": x, "bessel": special.j0(x * data), "far": 1.5 if x > 1 else 0}

    def sample(**options):
        box = jaxmc.black_box(lambda x, data: -0.5 * x**2)
        return jaxmc.sample(box, 0.0, data=np.arange(3.0), track=blobs, **SHORT | options).draws

    draws = sample()
    np.testing.assert_allclose(draws["bessel"], special.j0(draws["x"][..., None] * np.arange(3)))
    np.testing.assert_array_equal(draws["far"], 1.5 * (draws["x"] > 1))
    sample(directory=tmp_path, num_draws=5)
    np.testing.assert_array_equal(sample(directory=tmp_path)["bessel"], draws["bessel"])


@pytest.mark.parametrize(
    ("track", "error", "message"),
    [
        (lambda x: np.zeros(1 + int(x > 0)), jaxmc.JaxmcError, "always return what it did at the start"),
        (lambda x: str(float(x)), jaxmc.JaxmcError, "must return numbers"),
        (lambda x: 1 / int(x), ZeroDivisionError, "division"),
    ],
)
def test_a_faulty_numpy_track(track, error, message):
    with pytest.raises(error, match=message):
        jaxmc.sample(jaxmc.black_box(lambda x: -0.5 * x**2), 0.0, track=track, **SHORT)
