import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.methods.replicates import pooled
from jaxmc.methods.routes import Scouts


def exponential_tail(threshold, **options):
    def logdensity(x, data):
        return -x / data

    def draw(key, data):
        return data * jax.random.exponential(key)

    return jaxmc.splitting(lambda x: x, threshold, draw, logdensity, data=2.0, support=jaxmc.positive, **options)


def heads(threshold, kernel=None, **options):
    def draw(key):
        return jax.random.bernoulli(key, shape=(20,)).astype(int)

    kernel = kernel or jaxmc.bit_flip(change=lambda x, i: 0.0)
    return jaxmc.splitting(jnp.sum, threshold, draw, lambda x: 0.0, kernel=kernel, **{"num_particles": 200} | options)


@pytest.mark.parametrize("replicates", [2, 4, 16])
def test_the_error_covers_however_few_the_replicates(replicates):
    logs = 0.05 * np.random.default_rng(0).normal(size=(4000, replicates))
    covered = [abs(mean - 0.05**2 / 2) < 1.96 * error for mean, error in map(pooled, logs)]
    assert abs(np.mean(covered) - 0.95) < 4.5 * (0.95 * 0.05 / len(logs)) ** 0.5


def test_given_levels_with_data_and_support():
    result = exponential_tail(24, levels=np.arange(3, 24, 3))
    assert abs(result.probability - np.exp(-12)) < 4.5 * result.mcse < 0.3 * np.exp(-12)
    np.testing.assert_array_equal(result.levels, np.arange(3, 25, 3))
    beyond = (result.draws > 26).mean(axis=1)
    assert result.draws.min() > 24
    assert abs(beyond.mean() - np.exp(-1)) < 4.5 * stats.sem(beyond)


@pytest.mark.parametrize("survival", [0.1, 0.6])
def test_each_placed_level_is_passed_by_the_share_survival(survival):
    result = exponential_tail(16, survival=survival)
    exact = stats.expon.logsf([0, *result.levels[:-1]], scale=2)
    # The error of a quantile of 16,000 particles, of which correlated copies leave at least half effective.
    error = np.sqrt((1 - survival) / survival / 8000)
    assert len(result.levels) == np.ceil(-8 / np.log(survival))
    np.testing.assert_allclose(np.diff(exact), np.log(survival), atol=4.5 * error)
    assert abs(result.probability - np.exp(-8)) < 4.5 * result.mcse


@pytest.mark.parametrize("survival", [0, 1, np.nan])
def test_bad_survival(survival):
    with pytest.raises(jaxmc.JaxmcError, match="survival must be"):
        exponential_tail(16, survival=survival)


def test_a_level_that_no_particle_reaches():
    with pytest.raises(jaxmc.JaxmcError, match="No particle reaches the level 90.*Add levels"):
        exponential_tail(100, levels=[3, 90])


def test_replicates_that_die_out_are_a_problem():
    with pytest.warns(jaxmc.SamplingWarning, match="of 16 replicates"):
        exponential_tail(14, levels=[])


def test_tied_scores_and_a_kernel_that_knows_the_unrestricted_change():
    # A dozen levels that each pass about 0.3 of 64,000 particles give a relative error of √(12 × 0.7 / 0.3 / 64,000),
    # or 2%, if the particles are independent. The cap allows twice that.
    result = heads(19, num_particles=1000, num_replicates=64)
    assert abs(result.probability - 2.0**-20) < 4.5 * result.mcse < 0.19 * 2.0**-20
    with pytest.raises(jaxmc.JaxmcError, match="No particle reaches the level 20.*impossible"):
        heads(20)


def two_routes(size, nearer=6.5, **options):
    """The second route's share of the particles falls to 2 in 100,000 on the way."""

    def score(x):
        return jnp.maximum(x[0], 7 + 3 * (x[1] - nearer))

    return jaxmc.splitting(score, 7, lambda key: jax.random.normal(key, (size,)), lambda x: -0.5 * x @ x, **options)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6])
def test_a_route_that_loses_at_first_is_kept(size):
    result, (far, near) = two_routes(size), stats.norm.sf([7, 6.5])
    assert abs(result.probability - far - near) < 4.5 * result.mcse < 0.4 * near
    shares = (result.draws[..., 1] > 6.5).mean(axis=1)
    assert abs(shares.mean() - near / (far + near)) < 4.5 * stats.sem(shares)


@pytest.mark.parametrize(("guided_from", "message"), [(np.inf, "A wider search found"), (7, "found late")])
def test_a_route_that_is_not_reached_in_time_is_a_problem(guided_from, message, monkeypatch):
    groups = Scouts.groups
    monkeypatch.setattr(Scouts, "groups", lambda self, level, *x: groups(self, level, *x) * (level >= guided_from))
    with pytest.warns(jaxmc.SamplingWarning, match=message):
        two_routes(2, num_particles=200)


@pytest.mark.slow
def test_a_route_that_adds_next_to_nothing_is_none():
    result = two_routes(2, nearer=8.0, num_particles=200)
    assert abs(result.probability - stats.norm.sf(7)) < 4.5 * result.mcse


def test_a_kernel_that_ignores_the_level_is_refused():
    class Redraws(jaxmc.Kernel):
        def step(self, key, logdensity, state):
            return self.init(logdensity, jax.random.bernoulli(key, shape=(20,)).astype(int)), {}

    with pytest.raises(jaxmc.JaxmcError, match="below the level"):
        heads(19, Redraws())


@pytest.mark.parametrize(("threshold", "levels"), [(np.nan, None), (5, [2, 1]), (5, [1, 6]), (5, [np.nan])])
def test_bad_levels(threshold, levels):
    with pytest.raises(jaxmc.JaxmcError, match="must be .*finite"):
        exponential_tail(threshold, levels=levels)
