"""`sample_many`: each set gets the remedies of `sample`, whatever cohorts the sets fall into."""

import itertools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from benchmarks import schools
from jaxmc.core.xla import platform
from jaxmc.driver.engine import set_chains
from jaxmc.driver.many.block import SetBlock
from tests.driver.many import assert_same
from tests.driver.worker import load, quietly
from tests.harness import assert_follows, assert_mean

SCHOOLS = schools.simulated(24, 0)
CUTS = np.array([0.02, 0.1, 0.5, 0.9, 0.98])


def hierarchies(data=SCHOOLS, **options):
    return quietly(jaxmc.sample_many, **schools.model(), data=data, **options)


def noted(runs, words):
    return [any(words in note for note in run.notes) for run in runs]


def assert_hierarchies_right(runs, numbers):
    """Each set in its centre and spread, and all of them together in their tails too."""
    each = [schools.probabilities(runs[number].draws, runs[number].data) for number in numbers]
    for own in each:
        assert_mean(np.dstack([own, abs(own - 0.5)]), np.repeat([0.5, 0.25], own.shape[-1]))
    assert_mean(np.concatenate([own[:, :500] for own in each])[..., None] < CUTS, CUTS)


@pytest.fixture(scope="module")
def runs():
    return hierarchies()


@pytest.fixture
def programs(monkeypatch):
    """An entry for each chunk that is compiled."""
    made, program_for = [], set_chains.SetChains._program_for
    monkeypatch.setattr(set_chains.SetChains, "_program_for", lambda *given: made.append(1) or program_for(*given))
    return made


@pytest.mark.slow
def test_centred_hierarchies_agree_with_quadrature(runs):
    assert not runs.problems and sum(noted(runs, "The scale of theta follows tau")) > 16
    assert_hierarchies_right(runs, range(24))
    assert np.mean([run.stats["n_steps"].mean() for run in runs]) < 5


@pytest.mark.slow
def test_without_new_coordinates_they_do_not():
    runs = hierarchies(reparameterise=False, num_draws=500)
    assert not any(noted(runs, "funnel"))
    with pytest.raises(AssertionError):
        assert_hierarchies_right(runs, range(24))


@pytest.mark.slow
def test_a_sets_draws_are_the_same_in_other_company(runs, programs):
    """Among fewer sets it falls into other cohorts and tiles. All the funnels share a program."""
    data = jax.tree.map(lambda leaf: leaf[:9].copy(), SCHOOLS)
    data["y"][1], data["y"][4, 0] = 1e4 * data["y"][1], np.nan
    assert_same(hierarchies(data), runs, [0, 2, 3, 5, 6, 7, 8])
    assert len(programs) == 2


@pytest.mark.slow
def test_a_run_that_is_stopped_again_and_again_has_the_same_draws(runs, tmp_path, monkeypatch):
    warm_up, stages, stops = SetBlock._warm_up, itertools.count(1), 0

    def interrupted(self):
        warm_up(self)
        if next(stages) % 31 == 0:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(SetBlock, "_warm_up", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    while (resumed := hierarchies(directory=tmp_path)).problems:
        stops += 1
        assert stops < 20
    signal.signal(signal.SIGINT, previous)
    assert stops > 3
    assert_same(resumed, runs)
    assert [run.notes for run in load(tmp_path)] == [run.notes for run in runs]
    for one, other in zip(resumed, runs, strict=True):
        jax.tree.map(np.testing.assert_array_equal, one.kernel, other.kernel)


@pytest.mark.slow
def test_hierarchies_side_by_side_as_on_an_accelerator(monkeypatch, float32):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not platform.on_cpu()
    runs = hierarchies(jax.tree.map(lambda leaf: leaf[:10], SCHOOLS))
    assert sum(noted(runs, "funnel")) > 5
    assert_hierarchies_right(runs, range(10))


@pytest.mark.slow
def test_a_hierarchy_in_one_block_of_a_composition():
    def logdensity(p, data):
        return schools.logdensity(p["schools"], data) - 0.5 * p["other"] ** 2

    model = schools.model()
    runs = jaxmc.sample_many(
        logdensity,
        {"schools": model["init"], "other": 0.0},
        data={"y": np.clip(SCHOOLS["y"][:4], -10, 10), "sigma": SCHOOLS["sigma"][:4]},  # so that each has a neck
        support={"schools": model["support"]},
        kernel=jaxmc.blocks({"schools": jaxmc.hmc(), "other": jaxmc.slice_sampler()}),
    )
    assert all(noted(runs, "The scale of schools.theta follows schools.tau"))
    for run in runs:
        assert_mean(schools.probabilities(run.draws["schools"], run.data)[..., :3, None] < CUTS[1:4], CUTS[1:4])


@pytest.mark.slow
def test_series_are_learned_in_each_set():
    size, step = 150, np.array([0.05, 0.1])
    y = np.random.default_rng(0).normal(size=(2, size))

    def logdensity(x, data):
        return -0.5 * (x[0] ** 2 + jnp.sum((jnp.diff(x) / data["step"]) ** 2) + jnp.sum((x - data["y"]) ** 2))

    runs = jaxmc.sample_many(logdensity, np.zeros(size), data={"y": y, "step": step}, track=lambda x: x[70])
    assert all(noted(runs, "a strong correlation among the effects"))
    differences = np.diff(np.eye(size), axis=0)
    for run, own, scale in zip(runs, y, step, strict=True):
        covariance = np.linalg.inv(differences.T @ differences / scale**2 + np.diag(1 + np.eye(size)[0]))
        assert_follows(run.draws, stats.norm(covariance[70] @ own, np.sqrt(covariance[70, 70])))


@pytest.mark.slow
def test_families_that_differ_from_set_to_set_share_programs(programs):
    """Counts are not normal, so each set's fit keeps other terms."""

    def logdensity(p, counts):
        population = norm.logpdf(p["a"], p["mu"], p["tau"]).sum() - (p["mu"] ** 2 + p["tau"] ** 2) / 2
        return population + jnp.sum(counts * p["a"] - jnp.exp(p["a"]))

    counts = np.random.default_rng(0).poisson(2.0, (16, 12)).astype(float)
    start = {"a": np.zeros(12), "mu": 0.0, "tau": 1.0}
    runs = jaxmc.sample_many(logdensity, start, data=counts, support={"tau": jaxmc.positive})
    assert all(noted(runs, "The scale of a follows tau")) and len(programs) <= 3
    # The score has a mean of zero.
    mu, tau, a = (runs.stacked().draws[name] for name in ("mu", "tau", "a"))
    squares = np.sum((a - mu[..., None]) ** 2, axis=-1)
    assert_mean(squares / tau**2 - 11 - tau**2, 0)


@pytest.mark.slow
def test_densities_with_no_posterior_end_no_other_set():
    def logdensity(x, kind):
        cases = -0.5 * x @ x, 0 * x[0], x[0] - x[1:] @ x[1:], -jnp.log1p(x @ x), -1e20 * (x[0] - x[1]) ** 2 - x @ x
        return jnp.stack(cases)[kind]

    runs = quietly(jaxmc.sample_many, logdensity, np.zeros(3), data=np.arange(20) % 5, num_warmup=150, num_draws=300)
    assert runs.troubled == [number for number in range(20) if number % 5]
    assert_follows(runs[5].draws[..., 0], stats.norm())


def test_stuck_chains_are_restarted_in_their_own_set():
    def logdensity(p, edge):  # a low, narrow well around the starts beyond the edge
        well = -40 - 1e12 * jnp.sin(50 * p["x"]) ** 2
        return jnp.where(p["x"] > edge, well, -0.5 * ((p["x"] + 3) / 0.5) ** 2) + 0.0 * p["k"]

    kernel = jaxmc.blocks({"x": jaxmc.hmc(), "k": jaxmc.discrete_gibbs([0, 1])})
    options = {"data": np.array([100, 1.5]), "kernel": kernel, "num_chains": 32}
    runs = quietly(jaxmc.sample_many, logdensity, {"x": 0.0, "k": 0}, **options)
    assert noted(runs, "went on from other chains") == [False, True]
    assert_follows(runs[0].draws["x"], stats.norm(-3, 0.5))


@pytest.mark.parametrize("num_warmup", [None, 1000], ids=["free", "given"])
def test_a_set_that_is_still_on_its_way_goes_back(num_warmup):
    """Steps of this size take some 2,000 to reach the second centre."""

    def logdensity(p, centre):
        return -0.5 * (p["x"] - centre) ** 2 - 0.5 * p["y"] ** 2

    kernel = jaxmc.blocks({"x": jaxmc.random_walk(1.0), "y": jaxmc.random_walk()})
    options = {"data": np.array([0.0, 800]), "kernel": kernel, "num_warmup": num_warmup}
    runs = quietly(jaxmc.sample_many, logdensity, {"x": 0.0, "y": 0.0}, **options)
    assert runs.troubled == ([1] if num_warmup else [])


@pytest.mark.slow
def test_a_minor_mode_is_left_and_one_that_matters_gets_its_weight():
    def logdensity(x, drop):
        return jnp.logaddexp(-50 * jnp.sum((x - 1) ** 2), -drop - 50 * jnp.sum((x + 1) ** 2))

    runs = quietly(jaxmc.sample_many, logdensity, np.zeros(2), data=np.array([40.0, 0, 30]), num_chains=16)
    assert noted(runs, "next to no mass") == [True, False, True]
    assert not runs.troubled
    assert_mean(runs[1].draws[..., 0] > 0, 0.5)
    assert_follows(runs[2].draws[..., 0], stats.norm(1, 0.1))


@pytest.mark.parametrize("size", [3, pytest.param(140, marks=pytest.mark.slow)])
def test_only_the_normal_sets_take_split_hmc(size):
    def logdensity(x, data):
        return -jnp.sum(jnp.abs(x / data["scale"]) ** data["power"]) / data["power"]

    data = {"power": np.array([2.0, 6, 2]), "scale": np.array([1.0, 1, 30])}
    runs = jaxmc.sample_many(logdensity, np.ones(size), data=data)
    assert [run.kernel.kernels[0].rotation_share > 0 for run in runs] == [True, False, True]
    assert_follows(runs[2].draws[..., 0], stats.norm(0, 30))
    assert_follows(runs[1].draws[..., 0], stats.gennorm(6, 0, 6 ** (1 / 6)))


@pytest.mark.slow
def test_extreme_scales_share_a_few_programs_and_can_be_extended(programs, tmp_path):
    def sample(num_draws):
        options = {"data": scales, "num_draws": num_draws, "directory": tmp_path}
        return jaxmc.sample_many(lambda x, scale: -0.5 * jnp.sum((x / scale - 5) ** 2), np.zeros(2), **options)

    scales = np.concatenate([[1.0], np.logspace(29, 31, 6), np.logspace(-25, -23, 6)])
    first = list(sample(300))
    assert len(programs) == 3
    for short, run, scale in zip(first, sample(600), scales, strict=True):
        np.testing.assert_array_equal(run.draws[:, :300], short.draws)
        assert_follows(run.draws[..., 1] / scale, stats.norm(5))
