"""`metropolis_hastings` with no `log_proposal` refuses a lopsided proposal, and no symmetric one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.harness import assert_follows
from tests.kernels.proposals import LOPSIDED, SYMMETRIC, positive, scaled, walk


def require_symmetry(propose, start, logdensity=lambda x: 0.0):
    jaxmc.metropolis_hastings(propose).require_symmetry(logdensity, start)


@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_proposal_passes(name):
    require_symmetry(*SYMMETRIC[name])


@pytest.mark.parametrize("name", ["small steps far out", "steps near rounding", "tenths", "clocks", "circle"])
def test_rounding_is_not_taken_for_asymmetry(name, float32):
    require_symmetry(*SYMMETRIC[name])


@pytest.mark.parametrize("name", LOPSIDED)
def test_a_lopsided_proposal_is_refused(name):
    with pytest.raises(jaxmc.JaxmcError, match="must be symmetric"):
        require_symmetry(*LOPSIDED[name])


def both(p):
    return positive(p["s"]) - p["x"] ** 2


@pytest.mark.parametrize(
    "call",
    [
        lambda kernel: jaxmc.sample(lambda s: -s, 1.0, kernel=kernel, support=jaxmc.positive),
        lambda kernel: jaxmc.sample(positive, 1.0, kernel=jaxmc.parallel_tempering(kernel)),
        lambda kernel: jaxmc.sample(both, {"s": 1.0, "x": 0.0}, kernel=jaxmc.blocks({"s": kernel, "x": jaxmc.mala()})),
        lambda kernel: jaxmc.sample_many(lambda s, data: positive(s * data), 1.0, data=np.ones(2), kernel=kernel),
        lambda kernel: jaxmc.smc(lambda s: 2 * positive(s), jax.random.exponential, positive, kernel=kernel),
    ],
)
def test_methods_that_need_exact_draws_refuse_it(call):
    with pytest.raises(jaxmc.JaxmcError, match="Give log_proposal"):
        call(jaxmc.metropolis_hastings(scaled))


def test_with_its_log_proposal_it_is_right():
    kernel = jaxmc.metropolis_hastings(scaled, lambda y, x: -jnp.log(y))
    assert_follows(jaxmc.sample(positive, 1.0, kernel=kernel, thin=20).draws, stats.expon())


def test_check_kernel_still_gives_its_own_verdict():
    assert not jaxmc.check_kernel(jaxmc.metropolis_hastings(scaled), positive, jax.random.exponential)


def test_a_symmetric_proposal_costs_no_evaluation():
    require_symmetry(walk, np.zeros(3), lambda x: pytest.fail("the density was called"))
