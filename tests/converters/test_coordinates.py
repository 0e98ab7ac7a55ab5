"""A converted covariance matrix or simplex moves in coordinates of our own, and keeps its distribution."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.converters.coordinates import CovarianceCoordinates, SimplexCoordinates
from tests.harness import assert_follows


@pytest.mark.parametrize("support", [CovarianceCoordinates(), CovarianceCoordinates(True), SimplexCoordinates()])
def test_each_is_a_bijection_with_the_jacobian_that_it_states(support):
    free = np.random.default_rng(0).normal(size=(2, 6))
    value, log_jacobian = jax.jit(support.constrain)(free)
    jacobian = jax.jit(jax.jacobian(lambda free: support.constrain(free)[0]))(free).reshape(12, 12)
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_jacobian, atol=1e-10)
    np.testing.assert_allclose(jax.jit(support.unconstrain)(value), free, atol=1e-10)


def own_supports(run):
    return {type(each) for each in run.kernel.transform.supports}


@pytest.mark.slow
def test_pymcs_lkj_and_dirichlet_keep_their_marginals():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
        pm.Dirichlet("shares", [0.2, 0.2, 3.0])
    run = jaxmc.sample(**jaxmc.from_pymc(model))
    assert own_supports(run) == {CovarianceCoordinates, SimplexCoordinates}
    assert_follows(run.draws["factor_stds"][..., 2], stats.halfnorm())
    assert_follows((1 + run.draws["factor_corr"][..., 2, 1]) / 2, stats.beta(2.5, 2.5))
    assert_follows(run.draws["shares"][..., 1], stats.beta(0.2, 3.2))


@pytest.mark.slow
def test_numpyros_wishart_keeps_its_marginals():
    numpyro = pytest.importorskip("numpyro")
    wishart = numpyro.distributions.Wishart(5.0, np.eye(3))
    run = jaxmc.sample(**jaxmc.from_numpyro(lambda: numpyro.sample("matrix", wishart)))
    assert own_supports(run) == {CovarianceCoordinates}
    assert_follows(run.draws["matrix"][..., 2, 2], stats.chi2(5))
