import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.adaptation.approach import approach
from jaxmc.adaptation.remedies import burn_in
from jaxmc.adaptation.stages import round_lengths
from jaxmc.adaptation.tuners import metric, trajectory
from tests import harness

SDS = np.logspace(-2, 2, 6)
COVARIANCE = 0.95 ** np.abs(np.arange(6)[:, None] - np.arange(6)) * np.outer(SDS, SDS)
PRECISION = np.linalg.inv(COVARIANCE)


def gaussian(x):
    return -0.5 * x @ PRECISION @ x


def covariance_of(learned, size):
    factor = np.stack([learned.unwhiten(column) for column in np.eye(size)], axis=1)
    return factor @ factor.T


@pytest.mark.parametrize("kind", ["dense", "low_rank"])
def test_metric_is_exact_for_a_gaussian_from_unconverged_points(kind):
    x = np.random.default_rng(0).uniform(1, 2, (20, 6)) * SDS
    points = metric.Points(x, -x @ PRECISION)
    learned = metric.estimate(kind, points, metric.estimate_scales(points, np.ones(6)), independent=20)
    np.testing.assert_allclose(covariance_of(learned, 6), COVARIANCE, rtol=1e-3)


def test_low_rank_metric_finds_a_wide_and_a_narrow_direction_among_many():
    rng, size = np.random.default_rng(0), 1000
    directions, sds = np.linalg.qr(rng.normal(size=(size, 2)))[0].T, np.array([30, 0.03])
    white = rng.normal(size=(600, size))
    x, gradient = (sign * (white + (white @ directions.T * (sds**sign - 1)) @ directions) for sign in (1, -1))
    learned = metric.estimate("low_rank", metric.Points(x, gradient), np.ones(size), independent=600)
    np.testing.assert_allclose([np.linalg.norm(learned.unwhiten(each)) for each in directions], sds, rtol=0.5)


@pytest.mark.parametrize(
    ("kernel", "rate"),
    [
        (jaxmc.random_walk(), 0.268),
        (jaxmc.mala(), 0.574),
        (jaxmc.hmc(), 0.8),
        (jaxmc.microcanonical(metric="dense"), 0.86),
    ],
)
def test_each_kernel_reaches_its_own_acceptance_rate_on_a_badly_scaled_target(kernel, rate):
    run = jaxmc.sample(gaussian, np.zeros(6), kernel=kernel, num_draws=1000, thin=5)
    assert run.stats["acceptance_rate"].mean() == pytest.approx(rate, abs=0.06)
    harness.assert_mean(run.draws[..., None] * run.draws[..., None, :], COVARIANCE)


@pytest.mark.parametrize(("kernel", "steps"), [(jaxmc.microcanonical(), 4), (jaxmc.mala(), 1)])
def test_tuning_recovers_from_starts_at_the_mode_where_the_gradient_suggests_no_scale(kernel, steps):
    starts = jaxmc.per_chain(np.full((4, 4), 1e-14))
    run = jaxmc.sample(lambda x: -200 * jnp.sum(x**2), starts, kernel=kernel, num_warmup=200, num_draws=2000)
    assert np.mean(run.stats.get("n_steps", 1)) <= steps and run.summary()["ess_bulk"].min() > 1000


def test_given_values_are_never_changed():
    run = jaxmc.sample(lambda x: -0.5 * (x / 10) ** 2, 0.0, kernel=jaxmc.random_walk(7.0), num_draws=3000)
    assert (run.stats["step_size"] == 7.0).all()
    harness.assert_mean(run.stats["acceptance_rate"], 2 / np.pi * np.arctan(2 * 10 / 7.0))


def test_trajectory_length_is_learned_for_the_widest_direction():
    sds = np.array([1.0, 1.0, 1.0, 20.0])
    kernel = jaxmc.hmc(metric="identity")
    run = jaxmc.sample(lambda x: -0.5 * jnp.sum((x / sds) ** 2), np.zeros(4), kernel=kernel, num_warmup=600)
    quarter_turn = np.pi / 2 * 20
    assert 0.6 < run.kernel.kernels[0].trajectory_length / quarter_turn < 1.4
    harness.assert_follows(run.draws[..., 3], stats.norm(0, 20))


def test_a_wall_shortens_trajectories_rather_than_steps():
    run = jaxmc.sample(lambda x: jnp.where((jnp.abs(x) < 1).all(), 0.0 * x.sum(), -jnp.inf), np.zeros(3))
    assert run.stats["n_steps"].mean() < 4
    harness.assert_follows(run.draws[..., 0], stats.uniform(-1, 2))


def test_distant_starts_approach_the_typical_set_but_keep_to_their_own_modes():
    def evaluate(x):
        offset = x - np.where(x[:, :1] > 0, 500, -500)
        return -0.5e4 * np.sum(offset**2 * [1, 100], axis=1), -1e4 * offset * [1, 100]

    starts = np.array([[1.0, 1.0], [-1.0, -1.0]])
    np.testing.assert_allclose(approach(evaluate, starts), 500 * starts, atol=0.3)


def test_starts_do_not_slide_down_a_funnel():
    def evaluate(x):
        v, z = x[:, :1], x[:, 1:]
        squares = np.sum(z**2, axis=1, keepdims=True) * np.exp(-v)
        return (-(v**2) / 18 - 10 * v - squares / 2)[:, 0], np.hstack([-v / 9 - 10 + squares / 2, -z * np.exp(-v)])

    assert approach(evaluate, np.random.default_rng(0).uniform(-2, 2, (16, 21)))[:, 0].min() > -6


def test_stragglers_are_replaced_but_a_chain_in_another_mode_is_not():
    levels, rates = np.zeros((10, 8)), np.full((10, 8), 0.8)
    levels[:, 0], rates[:, 0] = -900, 0.0  # stuck
    levels[:, 1] = np.linspace(-5000, -4000, 10)  # climbing
    levels[:, 2] = -900  # settled elsewhere
    sources = burn_in.replacements(levels, rates, size=4)
    assert (sources[:2] > 2).all() and sources[2:].tolist() == [2, 3, 4, 5, 6, 7]
    everyone_climbs = levels + np.linspace(0, 500, 10)[:, None]
    assert burn_in.replacements(everyone_climbs, rates, size=4).tolist() == list(range(8))


def test_a_trend_in_the_log_density_is_seen():
    noise = np.random.default_rng(0).normal(size=(10, 16))
    assert not burn_in.is_trending(noise)
    assert burn_in.is_trending(noise + 0.5 * np.arange(10)[:, None])


@pytest.mark.parametrize("steps", [0, 1, 7, 200, 1_000_000])
def test_rounds_add_up_to_the_warm_up(steps):
    lengths = round_lengths(steps)
    assert sum(lengths) == steps and len(lengths) <= 150 and all(length > 0 for length in lengths)


def test_a_low_rank_metric_keeps_its_shape_when_there_are_fewer_points_than_its_rank():
    x, gradient = np.random.default_rng(0).normal(size=(2, 5, 2000))
    found = metric.estimate("low_rank", metric.Points(x, gradient), np.ones(2000), 5)
    assert found.directions.shape == metric.from_scales("low_rank", np.ones(2000)).directions.shape


@pytest.mark.parametrize("is_chaotic", [True, False])
def test_under_a_map_noise_shortens_trajectories_and_slow_progress_lengthens_them(is_chaotic):
    for seed in range(5):
        rng, search = np.random.default_rng(seed), trajectory.start(40)
        for _ in range(40):
            origin, fresh, velocity = rng.normal(size=(3, 16, 40))
            end, reach = (fresh, 50 * velocity) if is_chaotic else (origin + 0.3 * velocity, 0.3 * velocity)
            search = trajectory.update(search, origin, end, reach, 20.0, 0.0, settle=False, is_mapped=True)
        growth = search.log_value - trajectory.start(40).log_value
        assert growth < -1.5 if is_chaotic else growth > 1.5
