"""A batch of states, as `vmap` and `scan` return it, shows each one's position and log-density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.adaptation.tuners.protocol import tuner_for
from jaxmc.core.support import real
from tests.driver.every_kernel import PROBLEMS, normal


def tuned(kernel, position, support):
    kernel = kernel.prepare(position, support)
    tuner = tuner_for(kernel, None)
    return tuner.init(kernel)[0] if tuner else kernel


def assert_shows(states, positions, logdensities):
    for shown, expected in zip(*map(jax.tree.leaves, (states.position, positions)), strict=True):
        np.testing.assert_allclose(shown, expected, atol=1e-12, strict=True)
    np.testing.assert_allclose(states.logdensity, logdensities, atol=1e-12, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        jaxmc.hmc(),
        jaxmc.parallel_tempering(jaxmc.mala(), num_rungs=2),
        jaxmc.cycle(jaxmc.random_walk(), jaxmc.slice_sampler()),
    ],
)
def test_nested_vmap_with_every_support(kernel):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(2, 3, 3))
    covariances = np.eye(3) + vectors[..., None] * vectors[..., None, :]
    scales = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    cases = {
        "real": (real, vectors),
        "positive": (jaxmc.positive, np.exp(vectors[..., 0])),
        "interval": (jaxmc.interval(-1, 1), np.tanh(vectors)),
        "simplex": (jaxmc.simplex, rng.dirichlet(np.ones(3), (2, 3))),
        "ordered": (jaxmc.ordered, np.sort(vectors)),
        "sum": (jaxmc.sum_to_zero, vectors - vectors.mean(axis=-1, keepdims=True)),
        "rising": (jaxmc.positive_ordered, np.exp(np.sort(vectors))),
        "angle": (jaxmc.circular, np.arctan(vectors)),
        "unit": (jaxmc.unit_vector, vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)),
        "covariance": (jaxmc.covariance_cholesky, np.linalg.cholesky(covariances)),
        "correlation": (jaxmc.correlation_cholesky, np.linalg.cholesky(covariances) / scales[..., None]),
    }
    support = {name: case[0] for name, case in cases.items()}
    starts = {name: case[1] for name, case in cases.items()}
    kernel = tuned(kernel, jax.tree.map(lambda leaf: leaf[0, 0], starts), support)
    states = jax.jit(jax.vmap(jax.vmap(lambda x: kernel.init(normal, x))))(starts)
    expected = -0.5 * sum((leaf**2).reshape(2, 3, -1).sum(axis=-1) for leaf in starts.values())
    assert_shows(states, starts, expected)
    assert_shows(jax.device_get(states), starts, expected)


def test_the_states_that_scan_stacks():
    kernel = jaxmc.sample(lambda s: -s.sum(), np.ones(2), support=jaxmc.positive).kernel

    def step(state, key):
        state, _ = kernel.step(key, lambda s: -s.sum(), state)
        return state, (state, state.position)

    first = kernel.init(lambda s: -s.sum(), jnp.ones(2))
    states, positions = jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 5))[1]
    assert_shows(states, positions, -positions.sum(axis=1))


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kernels_batch_has_its_axes_first(name):
    logdensity, start, kernel = PROBLEMS[name]()
    start = kernel.cast(logdensity, jax.tree.map(np.asarray, start))
    kernel = tuned(kernel, start, jax.tree.map(lambda _: real, start))

    def shown():
        state = kernel.init(logdensity, start)
        batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (7, 9, *jnp.shape(leaf))), state)
        return (state.position, state.logdensity), (batch.position, batch.logdensity)

    one, batch = jax.eval_shape(shown)
    assert [leaf.shape for leaf in jax.tree.leaves(batch)] == [(7, 9, *leaf.shape) for leaf in jax.tree.leaves(one)]
