"""A gradient kernel inside a composition gets the warm-up that a bare one gets."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.harness import assert_follows

START = {"x": np.zeros(3), "s": 1.0, "k": 0}
SUPPORT = {"s": jaxmc.positive}
COMPOSITIONS = {
    "one block": lambda: jaxmc.blocks({("x", "s"): jaxmc.cycle(jaxmc.hmc()), "k": jaxmc.discrete_gibbs([0, 1])}),
    "two blocks": lambda: jaxmc.blocks({"x": jaxmc.hmc(), "s": jaxmc.mala(), "k": jaxmc.discrete_gibbs([0, 1])}),
}


def far_away(p):
    return -0.5 * jnp.sum((p["x"] - 3e4) ** 2) - jnp.log(p["s"]) ** 2 + p["k"] * jnp.log(3.0)


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("name", COMPOSITIONS)
def test_a_distant_start_climbs(name):
    run = jaxmc.sample(far_away, START, kernel=COMPOSITIONS[name](), support=SUPPORT, num_warmup=1, num_draws=1)
    assert np.abs(run.draws["x"][:, 0] - 3e4).max() < 10


def test_many_chains_are_tuned_by_pilots():
    run = jaxmc.sample(lambda x: -0.5 * x @ x, np.zeros(2), kernel=jaxmc.cycle(jaxmc.hmc()), num_chains=1024)
    assert 32 <= len(set(run.groups)) <= 256
    assert_follows(run.draws[..., 0], stats.norm())


def test_a_chain_that_is_stuck_in_one_block_is_restarted():
    def logdensity(p):  # a low, narrow well around the starts with x > 1.5
        well = -40 - 1e12 * jnp.sin(50 * p["x"]) ** 2
        return jnp.where(p["x"] > 1.5, well, -0.5 * ((p["x"] + 3) / 0.5) ** 2) + 0.0 * p["k"]

    kernel = jaxmc.blocks({"x": jaxmc.hmc(), "k": jaxmc.discrete_gibbs([0, 1])})
    run = jaxmc.sample(logdensity, {"x": 0.0, "k": 0}, kernel=kernel, num_chains=32)
    assert_follows(run.draws["x"], stats.norm(-3, 0.5))
    assert "went on from other chains" in run.notes[0]
