"""The default finds a parameter that acts through a step, a wall that the posterior lies against, and heavy tails."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from benchmarks import answers, hard_targets
from jaxmc.core.numerics import Numerics
from jaxmc.driver import attempts
from jaxmc.kernels.aids.aid import Aid
from tests.harness import assert_follows, assert_mean


def assert_right(target, **options):
    run = jaxmc.sample(target.logdensity, target.init, support=target.supports(), **options)
    assert not run.problems
    worst = answers.compare(target.quantities(run.draws), target.answer())
    assert worst.excess < 1, worst.description
    return run


@pytest.mark.parametrize("later_rate", [6, 3])
@pytest.mark.slow
def test_a_change_time_gets_the_conjugate_sum(later_rate):
    run = assert_right(hard_targets.change_time(later_rate))
    assert "jumps as time changes" in " ".join(run.notes) and run.kernel.kernels[0].indices.tolist() == [2]


def test_a_distant_step_at_which_the_other_scalars_differ_is_visited_briefly_and_often():
    def logdensity(p):
        is_far = p["time"] > 8
        height = jnp.where(is_far, np.log(0.01), jnp.where(p["time"] < 1, -jnp.floor(4 * p["time"]), -30))
        return height - (p["level"] - 8 * is_far) ** 2 / 2

    far = 0.02 / (0.02 + np.exp(-np.arange(4)).sum() / 4)
    for seed in range(3):
        run = jaxmc.sample(logdensity, {"time": 0.1, "level": 0.0}, support={"time": jaxmc.interval(0, 10)}, seed=seed)
        assert not run.problems
        assert_mean(run.draws["time"] > 8, far)


def staircase(x):
    return jnp.sum(-0.7 * jnp.floor(jnp.abs(x)))


def test_a_density_that_is_all_steps():
    run = jaxmc.sample(staircase, np.zeros(3))
    assert not run.problems
    assert_mean(np.floor(abs(run.draws[..., :1])) == np.arange(5), stats.geom(1 - np.exp(-0.7)).pmf(np.arange(1, 6)))


@pytest.mark.slow
def test_only_the_data_sets_with_steps_are_sliced():
    def logdensity(x, height):
        return -jnp.sum(x**2) / 2 + height[0] * (x[0] > 0)

    smooth, stepped = jaxmc.sample_many(logdensity, np.zeros(2), data=np.array([[0.0], [1.5]]), num_chains=16)
    assert not isinstance(smooth.kernel.kernels[0], Aid)
    assert_mean(stepped.draws[..., 0] > 0, 1 / (1 + np.exp(-1.5)))
    assert_follows(stepped.draws[..., 1], stats.norm())


def test_a_kink_or_a_sharp_bend_is_no_step():
    banana = hard_targets.load("banana")
    run = jaxmc.sample(lambda p: banana.logdensity(p) - 3 * abs(p["y"] - 1), banana.init)
    assert not isinstance(run.kernel.kernels[0], Aid)


@pytest.mark.parametrize("shape", [-0.7, -1.5])
@pytest.mark.slow
def test_maxima_against_their_wall_match_a_grid(shape):
    run = assert_right(hard_targets.maxima(shape), num_draws=300)
    assert "against a wall" in " ".join(run.notes)


def test_flat_walls_need_no_float64():
    target = hard_targets.load("hard_boundary")
    assert "float64" not in " ".join(assert_right(target, dtype="float32").notes)


@pytest.mark.slow
def test_a_wall_takes_a_run_from_float32_to_float64_unless_that_was_asked_for(monkeypatch):
    target = hard_targets.maxima(-1.5)
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(target.logdensity, target.init, support=target.supports(), num_draws=50, dtype="float32")
    assert 'try dtype="float64"' in " ".join(run.notes)
    monkeypatch.setattr(attempts, "_first_numerics", lambda *given: Numerics(False, may_widen=True))  # as on a GPU
    assert "ran in float64" in assert_right(target, num_draws=300).notes[-1]


@pytest.mark.parametrize("name", ["two_modes", "change_time"])
def test_a_stored_run_goes_on_with_its_aid(name, tmp_path):
    target = hard_targets.load(name)

    def sample(**options):
        return jaxmc.sample(target.logdensity, target.init, support=target.supports(), **options)

    sample(directory=tmp_path, num_draws=300)
    longer, unbroken = sample(directory=tmp_path, num_draws=400), sample(num_draws=400)
    assert isinstance(longer.kernel.kernels[0], Aid) and longer.notes == unbroken.notes
    np.testing.assert_array_equal(longer.stats["lp"], unbroken.stats["lp"])


@pytest.mark.parametrize("seed", range(3))
def test_a_cauchys_far_tails_get_their_mass_cheaply(seed):
    with pytest.warns(jaxmc.SamplingWarning, match="about as heavy as a Cauchy's"):
        run = jaxmc.sample(lambda x: -jnp.log1p(x[0] ** 2) - x[1] ** 2 / 2, np.zeros(2), seed=seed)
    assert run.kernel.kernels[0].indices.tolist() == [0] and run.stats["n_steps"].mean() < 8
    assert_follows(run.draws[..., 0], stats.cauchy())
    assert_mean(abs(run.draws[..., 0]) > stats.cauchy.isf(0.002), 0.004)
