"""`sample_many`: every set gets its own right answer, whatever the others are like."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.adaptation.tuners import many_sets
from jaxmc.core.xla import compilation
from jaxmc.driver.engine import set_chains
from tests.driver.many import START, assert_right, assert_same, logdensity, regressions, sample_many
from tests.harness import assert_follows, assert_mean

DATA = regressions(np.logspace(-4, 4, 24))


def kinds(result):
    return [problem.kind for problem in result.problems]


@pytest.fixture(scope="module")
def runs():
    return sample_many(DATA)


def test_sets_of_any_scale_and_size_get_their_own_posteriors(runs):
    assert len(runs) == 24 and not runs.problems and not runs.troubled
    assert_right(runs, DATA)
    kernels = [run.kernel.kernels[0] for run in runs]
    assert (
        len({float(each.step_size) for each in kernels})
        == len({float(each.trajectory_length) for each in kernels})
        == 24
    )
    assert kernels[-1].metric.factor[0, 0] > 1e7 * kernels[0].metric.factor[0, 0]
    assert max(run.stats["n_steps"].mean() for run in runs) < 10


def test_a_wrong_posterior_would_be_seen():
    with pytest.raises(AssertionError):
        assert_right(sample_many(DATA, logdensity=lambda p, data: logdensity(p, data) + jnp.log(p["sigma"])), DATA)


def test_sets_with_the_same_data_have_independent_draws():
    draws = jaxmc.sample_many(lambda x, y: -0.5 * (x - y) ** 2, 0.0, data=np.zeros(2)).stacked().draws
    assert_mean(draws[..., 0] * draws[..., 1], 0)


@pytest.mark.slow
def test_bad_sets_are_named_and_leave_the_others_draws_as_they_were(runs):
    data = jax.tree.map(np.copy, DATA)
    data["y"][3, 0], data["x"][10] = np.nan, 0  # no start, and an improper posterior
    spoilt = sample_many(data, labels=[f"store {number}" for number in range(24)])
    assert spoilt.troubled == [3, 10] and kinds(spoilt[3]) == ["bad_start"] and "drift" in kinds(spoilt[10])
    assert "'store 3'" in spoilt.problems[0].message and "NaN" in spoilt.problems[0].message
    assert np.isnan(spoilt[3].draws["beta"]).all() and spoilt.summary().loc["store 3"].isna().all(axis=None)
    assert_same(spoilt, runs, [number for number in range(24) if number not in (3, 10)])


def test_problems_are_warned_of():
    with pytest.warns(jaxmc.SamplingWarning, match="data set 1 of 2"):
        jaxmc.sample_many(lambda x, y: -0.5 * (x - y) ** 2, 0.0, data=np.array([0, np.nan]))


def test_each_set_stops_when_it_has_enough():
    """The second set's normal is bent into a banana."""
    runs = jaxmc.sample_many(
        lambda x, bend: -0.5 * x[0] ** 2 - 0.5 * (x[1] - bend * x[0] ** 2) ** 2,
        np.zeros(2),
        data=np.array([0, 0.7]),
        until_ess=2000,
        reparameterise=False,
    )
    lengths = [run.draws.shape[1] for run in runs]
    assert lengths[1] > 1.5 * lengths[0] and (runs.summary()["ess_bulk"] >= 2000).all()
    assert runs.stacked().draws.shape == (8, lengths[0], 2, 2)
    assert_follows(runs[1].draws[..., 0], stats.norm())


@pytest.mark.slow
def test_a_funnel_and_an_extreme_scale_are_mended_where_they_are():
    def funnel(p, data):
        v, x = p["v"], p["x"] / data["unit"]
        return -0.5 * (v / 3) ** 2 - 0.5 * jnp.sum(x**2) * jnp.exp(-data["pinch"] * v) - 2.5 * data["pinch"] * v

    data = {"pinch": np.array([0.0, 1, 0]), "unit": np.array([1, 1, 1e30])}
    runs = jaxmc.sample_many(funnel, {"v": 0.0, "x": np.zeros(5)}, data=data, num_draws=1000)
    assert [any("funnel" in note for note in run.notes) for run in runs] == [False, True, False]
    assert not runs.problems
    assert_follows(runs[1].draws["v"], stats.norm(0, 3))
    assert_follows(runs[2].draws["x"][..., 0], stats.norm(0, 1e30))


def test_an_index_or_a_precision_that_is_wrong_in_one_set_is_found_there(float32):
    group = np.array([[0, 1, 0, 1], [0, 1, 5, 1], [0, 1, 0, 1]])
    y = np.array([[0.1, 0.2, 0.3, 0.4]] * 3) + [[0], [0], [1e7]]
    runs = sample_many(
        {"group": group, "y": y},
        logdensity=lambda mu, data: -50 * jnp.sum((data["y"] - data["y"][0] - mu[data["group"]]) ** 2),
        init=np.zeros(2),
        support=None,
    )
    assert list(map(kinds, runs)) == [[], ["index_out_of_range"], ["precision"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        jaxmc.nuts(),
        jaxmc.random_walk(),
        jaxmc.hmc(metric="low_rank"),
        jaxmc.stretch(),
        jaxmc.mixture([jaxmc.mala(), jaxmc.slice_sampler()]),
        jaxmc.blocks({"beta": jaxmc.hmc(), "sigma": jaxmc.random_walk()}),
    ],
    ids=["nuts", "random_walk", "low_rank", "stretch", "mixture", "blocks"],
)
def test_other_kernels(kernel):
    data = regressions([1, 3, 10])
    runs = sample_many(data, kernel=kernel, num_draws=1000, thin=3)
    assert not runs.problems
    assert_right(runs, data)


def test_a_discrete_position_and_track():
    weights = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    runs = jaxmc.sample_many(
        lambda k, data: jnp.log(data["weights"])[k],
        0,
        data={"weights": weights, "categories": 3},
        kernel=jaxmc.discrete_gibbs([0, 1, 2]),
        track=lambda k, data: k == jnp.arange(3) % data["categories"],
    )
    assert_mean(runs.stacked().draws, weights)


def test_sets_tuned_together_get_what_each_gets_alone(monkeypatch):
    data, options = regressions([0.1, 1, 10]), {"num_warmup": 30, "num_draws": 10, "reparameterise": False}
    together = sample_many(data, **options)
    monkeypatch.setattr(many_sets, "_takes_sets", lambda tuner: False)
    for one, other in zip(together, sample_many(data, **options), strict=True):
        for mine, theirs in zip(*(jax.tree.leaves(run.kernel) for run in (one, other)), strict=True):
            np.testing.assert_allclose(mine, theirs, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_many_blocks_share_five_programs(runs, monkeypatch):
    """The chunk and the starter; and for sets with a funnel, the probed density, their map and its chunk."""
    monkeypatch.setattr(set_chains, "_MOST_IN_TURN", 1)
    monkeypatch.setattr("jaxmc.driver.many.job.core_count", lambda: 2)
    compiled, compile_ = [], compilation._compile
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())
    monkeypatch.setattr(compilation, "_compile", lambda *given: compiled.append(1) or compile_(*given))
    in_blocks = sample_many(DATA)
    assert in_blocks._block_size == 4 and len(compiled) == 5
    assert_right(in_blocks, DATA)


def test_the_summary_a_run_and_its_kernel(runs):
    summary = runs.summary()
    assert summary.index.names == ["data_set", "scalar"] and len(summary) == 72
    np.testing.assert_allclose(summary.loc[23], runs[-1].summary(), rtol=1e-5)
    assert len(runs[2:5]) == 3 and "no problems" in repr(runs)
    with pytest.raises(IndexError):
        runs[24]
    fitted = runs[7].expectation(lambda p, data: data["x"][0] @ p["beta"]).mean
    assert fitted == pytest.approx(DATA["x"][7, 0] @ runs[7].draws["beta"].mean(axis=(0, 1)))
    start = jax.tree.map(lambda leaf: leaf[:, -1], runs[7].draws)
    options = {"support": {"sigma": jaxmc.positive}, "kernel": runs[7].kernel, "num_warmup": 0}
    assert_right({7: jaxmc.sample(logdensity, jaxmc.per_chain(start), data=runs[7].data, **options)}, DATA, [7])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_a_dimension_of_data_sets(runs):
    import arviz

    exported = runs.to_arviz(
        dims={"beta": ["column"]},
        log_likelihood=lambda p, data: -0.5 * (data["y"] - data["x"] @ p["beta"]) ** 2,
        observed_data=DATA["y"],
    )
    assert exported.posterior["beta"].dims == ("chain", "draw", "data_set", "column")
    assert exported.sample_stats["lp"].dims == ("chain", "draw", "data_set")
    assert exported.observed_data["y"].dims[0] == "data_set" and arviz.rhat(exported)["sigma"].shape == (24,)
    beta = exported.posterior["beta"].sel(data_set=5).values
    np.testing.assert_allclose(
        exported.log_likelihood["y"][:, :, 5], -0.5 * (DATA["y"][5] - beta @ DATA["x"][5].T) ** 2, rtol=1e-6
    )


def test_runs_can_be_pickled(runs):
    copy = pickle.loads(pickle.dumps(runs))
    assert_same(copy, runs)
    np.testing.assert_array_equal(copy[5].data["y"], DATA["y"][5])


def test_moments_alone(runs):
    lean = sample_many(DATA, keep_draws=False)
    assert lean[0].draws is None
    np.testing.assert_allclose(lean.summary()[["mean", "sd"]], runs.summary()[["mean", "sd"]], rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": None}, "first axis"),
        ({"data": DATA | {"x": DATA["x"][0]}}, r"24 in data\['mask'\] and 30 in data\['x'\]"),
        ({"data": [{"y": np.zeros(3)}] * 3}, "Stack the sets"),
        ({"data": {"y": [np.zeros(3), np.zeros(4)]}}, "mask"),
        ({"data": {"y": np.array(["a", "b"])}}, "must hold numbers"),
        ({"data": {"y": np.zeros((0, 3))}}, "at least one"),
        ({"data": DATA | {"y": DATA["y"] * np.nan}}, "No data set can start"),
        ({"labels": ["a"] * 24}, "distinct"),
        ({"num_chain": 4}, "num_chains"),
        ({"num_draws": 10**8}, "GB of memory"),
        ({"init": START | {"sigma": -1.0}}, "support"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        sample_many(**{"data": DATA} | changes)


def test_a_kernel_with_no_settings():
    kernel = jaxmc.independence(jax.random.laplace, lambda y: -abs(y))
    runs = jaxmc.sample_many(lambda x, sd: -0.5 * (x / sd) ** 2, 0.0, data=np.array([0.5, 1.0]), kernel=kernel)
    for run, sd in zip(runs, (0.5, 1.0), strict=True):
        assert_mean(run.draws**2, sd**2)
