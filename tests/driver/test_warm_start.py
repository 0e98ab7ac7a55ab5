"""An earlier run as `init`."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core.origin import Origin
from tests import harness

SCALES = np.array([0.01, 1.0, 100.0])


def logdensity(x, centre):
    return -4 * jnp.sum(jnp.log1p(((x - centre) / SCALES) ** 2 / 7))


def sample(init, centre, **options):
    return jaxmc.sample(logdensity, init, data=centre * SCALES, **options)


@pytest.fixture(scope="module")
def first():
    return sample(np.zeros(3), 0, track=lambda x: x[0])


@pytest.mark.parametrize(("centre", "options"), [(1, {}), (30, {"num_chains": 20}), (1, {"kernel": jaxmc.nuts()})])
def test_it_follows_the_new_data(first, centre, options):
    harness.assert_follows(sample(first, centre, seed=1, **options).draws / SCALES - centre, stats.t(7))


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_it_begins_where_the_chains_ended_and_with_their_settings_and_then_tunes(first):
    untuned = sample(first, 0, num_warmup=0, num_draws=20)
    assert untuned.kernel.kernels[0].step_size == pytest.approx(first.kernel.kernels[0].step_size)
    np.testing.assert_array_equal(untuned.kernel.kernels[0].metric.factor, first.kernel.kernels[0].metric.factor)
    assert untuned.stats["acceptance_rate"].mean() > 0.7
    wider = jaxmc.sample(lambda x: logdensity(x / 10, 0), first)
    ratios = np.diag(wider.kernel.kernels[0].metric.factor) / np.diag(first.kernel.kernels[0].metric.factor)
    np.testing.assert_allclose(ratios, 10, rtol=0.3)
    assert sample(first, 0)._job.warmup_steps < first._job.warmup_steps


def test_a_loaded_run_gives_its_last_draws(tmp_path):
    sample(np.zeros(3), 0).save(tmp_path)
    harness.assert_follows(sample(jaxmc.load(tmp_path), 2).draws / SCALES - 2, stats.t(7))
    converted = Origin(natural=jnp.exp).attached(lambda x: -jnp.sum(x**2))
    with pytest.raises(jaxmc.JaxmcError, match="not a converted model's position"):
        jaxmc.sample(converted, jaxmc.load(tmp_path))


def test_a_complex_run_is_refused():
    run = jaxmc.sample(lambda z: -(jnp.abs(z) ** 2), 0j, track=jnp.abs)
    with pytest.raises(jaxmc.JaxmcError, match="complex"):
        jaxmc.sample(lambda z: -(jnp.abs(z) ** 2), run)
