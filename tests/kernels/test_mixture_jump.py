import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc.kernels.base.mixture import KNOTS, Mixture
from jaxmc.kernels.mixture_jump import MixtureJump


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("share", [0.0, 1.0])
def test_each_move_keeps_a_normal_that_the_overlapping_components_fit_badly(size, share):
    generator = np.random.default_rng(0)
    factors = np.tril(generator.uniform(0.3, 1, (3, size, size)))
    log_radii = np.cumsum(generator.uniform(0.2, 1, (3, len(KNOTS))), axis=1) - 2.5
    mixture = Mixture.of(np.array([0.6, 0.3, 0.1]), generator.normal(size=(3, size)), factors, log_radii, 5)
    kernel = MixtureJump(mixture=mixture, sine=0.4, share=share)

    def logdensity(x):
        return -0.5 * jnp.sum(x**2)

    def moved(key, x):
        def step(state, key):
            return kernel.step(key, logdensity, state)[0], None

        return jax.lax.scan(step, kernel.init(logdensity, x), jax.random.split(key, 20))[0].position

    start = generator.normal(size=(40_000, size))
    keys = jax.random.split(jax.random.key(0), len(start))
    # In tiles, as particles move. JAX 0.10.2 gets sum((A @ x) ** 2) wrong under a vmap of over 16,384 rows.
    end = np.asarray(jax.lax.map(lambda pair: moved(*pair), (keys, start), batch_size=1000))
    assert (end != start).any(axis=1).mean() > 0.5  # so that staying put cannot pass
    assert stats.kstest(end.sum(axis=1) / size**0.5, stats.norm.cdf).pvalue > 1e-4
    assert stats.kstest((end**2).sum(axis=1), stats.chi2(size).cdf).pvalue > 1e-4
