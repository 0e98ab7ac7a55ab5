import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.core.weights import effective_size, pareto_shape, resample

WEIGHTS = np.array([0.0, 0.45, 0.0, 0.05, 0.2, 0.3, 0.0])
LOG_WEIGHTS = np.log(WEIGHTS, where=WEIGHTS > 0, out=np.full(7, -np.inf)) - 5000


@pytest.mark.parametrize("resampler", [resample, jax.jit(resample)], ids=["numpy", "jax"])
def test_resampling_is_unbiased_and_within_one_copy(resampler):
    counts = np.array([np.bincount(resampler(LOG_WEIGHTS, u), minlength=7) for u in np.linspace(1e-9, 1, 500)])
    np.testing.assert_allclose(counts.mean(axis=0), 7 * WEIGHTS, atol=0.005)
    assert (np.abs(counts - 7 * WEIGHTS) < 1).all()


def test_effective_size():
    assert effective_size(LOG_WEIGHTS) == pytest.approx(1 / np.sum(WEIGHTS**2))


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.8])
def test_pareto_shape(shape):
    terms = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_shape(terms) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(948))


def test_a_count_has_no_heavy_tail():
    assert pareto_shape(np.random.default_rng(0).poisson(2, 100_000) * 1.0) < 0.5
