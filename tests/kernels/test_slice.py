import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core import random
from jaxmc.core.tempering import temper
from jaxmc.kernels.slice import line_search
from tests import harness


def some_factors(p):
    """They leave a remainder, which the kernel must account for."""
    return [1.5 * jnp.log(p["scale"]), -0.5 * (p["x"][0] - 0.7 * p["scale"]) ** 2]


KERNELS = {
    "coordinate": jaxmc.slice_sampler(),
    "random direction, capped": jaxmc.slice_sampler(0.5, direction="random", max_steps=3),
    "factors": jaxmc.factor_slice(some_factors, metric="diagonal"),
    "elliptical": jaxmc.elliptical_slice([[1, 0.5, 0], [0.5, 4, 2], [0, 2, 4]], [0.5, 1, 2]),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_leaves_the_target_invariant(name):
    harness.assert_invariant(KERNELS[name], num_steps=4)


def exponential(x):
    return jnp.where(x > 0, -x, -jnp.inf)


EXPONENTIAL_DRAWS = np.random.default_rng(0).exponential(size=20_000)


def test_search_that_gives_up_keeps_the_target(monkeypatch):
    monkeypatch.setattr(line_search, "MOST_SHRINKS", 2)
    harness.assert_invariant(jaxmc.slice_sampler(5.0), exponential, EXPONENTIAL_DRAWS)


def test_harness_catches_a_cap_split_evenly(monkeypatch):
    monkeypatch.setattr(random, "integers", lambda key, count: jnp.int32(count // 2))
    harness.assert_caught(jaxmc.slice_sampler(0.5, max_steps=3), exponential, EXPONENTIAL_DRAWS, num_steps=30)


@pytest.mark.parametrize("whole_slice", [True, False])
def test_drawn_factor_slice_follows_a_tempered_density(whole_slice):
    def draw(key, log_heights):
        return -log_heights[0] * random.uniform(key) * (1 if whole_slice else 0.5)

    tempered = temper(exponential, 0.4, lambda x: -x / 3)
    kernel = jaxmc.factor_slice(lambda x: [-x], draw)

    class Tempered(jaxmc.Kernel):
        def step(self, key, logdensity, state):
            return kernel.step(key, tempered, state)

    verdict = harness.assert_invariant if whole_slice else harness.assert_caught
    verdict(Tempered(), lambda x: tempered(x), EXPONENTIAL_DRAWS / 0.6)


def scaled_normal(x, scale):
    return -0.5 * jnp.sum((x / scale) ** 2)


def test_width_and_metric_are_tuned_across_scales_in_float32(float32):
    scale = np.array([1e-3, 1e3], np.float32)
    run = jaxmc.sample(scaled_normal, np.zeros(2), data=scale, kernel=jaxmc.slice_sampler(), num_chains=200)
    harness.assert_follows(run.draws / scale, stats.norm())
    assert run.stats["n_steps"].mean() < 2 * 6


def test_reaching_the_cap_is_reported():
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(exponential, 1.0, kernel=jaxmc.slice_sampler(0.01, max_steps=10), num_draws=100)
    assert "capped" in [problem.kind for problem in run.problems]


def test_elliptical_slice_gives_a_gaussian_process_posterior():
    grid = np.linspace(0, 1, 40)
    prior = np.exp(-np.abs(grid[:, None] - grid))
    precision = np.linalg.inv(prior)
    covariance = np.linalg.inv(precision + np.diag(grid == 0))

    def logdensity(f):
        return -0.5 * (f - 1) @ precision @ (f - 1) - 0.5 * (f[0] - 2) ** 2

    run = jaxmc.sample(logdensity, np.zeros(40), kernel=jaxmc.elliptical_slice(prior, 1.0))
    harness.assert_follows(run.draws[..., -1], stats.norm(1 + covariance[-1, 0], covariance[-1, -1] ** 0.5))
    assert run.stats["n_steps"].mean() < 3


def step(kernel, position):
    def density(x):
        return scaled_normal(x, 1.0)

    return jax.eval_shape(lambda x: kernel.step(jax.random.key(0), density, kernel.init(density, x)), position)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxmc.slice_sampler(direction="diagonal"), "direction"),
        (lambda: jaxmc.slice_sampler(max_steps=0), "max_steps"),
        (lambda: jaxmc.factor_slice([jnp.sin, jnp.cos]), "log_factors must be a function"),
        (lambda: jaxmc.factor_slice(jnp.sin, jnp.add, step_size=1.0), "replaces"),
        (lambda: step(jaxmc.factor_slice(lambda x: None, step_size=1.0), np.ones(2)), "log_factors must return"),
        (lambda: step(jaxmc.factor_slice(lambda x: x, lambda key, heights: 1.0), np.ones(2)), "draw must return shape"),
        (lambda: jaxmc.elliptical_slice([[1, 2], [2, 1]]), "positive-definite"),
        (lambda: jaxmc.elliptical_slice(-1.0), "covariance"),
        (lambda: step(jaxmc.elliptical_slice(mean=[0, 0, 0]), np.ones(2)), "mean must be"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jaxmc.JaxmcError, match=words):
        call()
