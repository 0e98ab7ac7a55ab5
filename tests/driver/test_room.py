import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.driver.engine import room


def normal(x):
    return -0.5 * jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda: jaxmc.sample(normal, 0.0, num_chains=10**9), "num_chains"),
        (lambda: jaxmc.sample(normal, np.zeros(10**4), num_chains=10**6, keep_draws=False), "num_chains"),
        (lambda: jaxmc.sample(normal, 0.0, num_draws=4 * 10**9, num_chains=1000), "num_draws"),
        (lambda: jaxmc.sample(normal, 0.0, num_warmup=10**10), "num_warmup"),
        (lambda: jaxmc.anneal(normal, 0.0, num_chains=10**9), "num_chains"),
        (lambda: jaxmc.smc(normal, jax.random.normal, normal, num_particles=10**9), "num_particles"),
    ],
)
def test_a_size_that_cannot_run_is_refused_by_its_name(monkeypatch, call, key):
    monkeypatch.setattr(room, "free_memory", lambda: 16 * 10**9)
    with pytest.raises(jaxmc.JaxmcError, match=key):
        call()
