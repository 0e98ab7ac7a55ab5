"""A sparse Dirichlet has mass at values that no float can hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import diagnostics
from tests.harness import assert_mean


@pytest.mark.parametrize("x64", [True, False])
def test_the_density_goes_on_below_the_least_float(x64):
    shapes = np.array([40, 25, 0.001, 0.002])
    with jax.enable_x64(x64):
        kernel = jaxmc.random_walk().prepare(np.full(4, 0.25), jaxmc.simplex)
        free = jax.jit(jax.value_and_grad(kernel.free(lambda p: (shapes - 1) @ jnp.log(p))))
        for depth in (10, 100, 700, 2000):
            logs = special.log_softmax([0, -0.5, -depth, -1.5 * depth])
            vector = jaxmc.sum_to_zero.unconstrain(jnp.asarray(logs))
            value, gradient = free(vector)
            slopes = jaxmc.sum_to_zero.unconstrain(jnp.asarray(shapes - shapes.sum() * np.exp(logs)))
            assert value == pytest.approx(shapes @ logs + np.log(4) / 2, abs=1e-8 if x64 else 0.1)
            np.testing.assert_allclose(gradient, slopes, atol=1e-8 if x64 else 0.01)
            np.testing.assert_allclose(kernel.unconstrain(kernel.constrain(vector)[0]), vector, atol=1e-4 * depth)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "counts"), [(0.05, [40, 25, 15, 0]), (0.01, [40, 25, 15, 5, 0, 0, 0, 0])])
def test_empty_cells_are_sampled_with_no_alarm(prior, counts):
    shapes = prior + np.array(counts)
    start = np.full(len(counts), 1 / len(counts))
    run = jaxmc.sample(lambda p: (shapes - 1) @ jnp.log(p), start, support=jaxmc.simplex)
    assert_mean(run.draws, shapes / shapes.sum())
    assert_mean(run.draws[..., -1] < 1e-10, stats.beta(prior, shapes.sum() - prior).cdf(1e-10))


def test_a_spike_at_a_bound_is_no_heavy_tail():
    generator = np.random.default_rng(0)
    spikes = generator.beta([0.003, 0.01, 0.02, 0.04], 85, (16, 1000, 4))
    assert not diagnostics.judge(spikes, list("abcd")).problems
    with_a_power_law = spikes[..., -1:] / generator.uniform(size=(16, 1000, 1)) ** 2
    assert "heavy_tails" in [problem.kind for problem in diagnostics.judge(with_a_power_law, ["a"]).problems]
