import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests import harness

Y = np.array([[0.3, -1.0], [1.2, 0.4], [0.9, -0.3], [2.0, 0.1]])


def pointwise(p, y):
    return jax.scipy.stats.norm.logpdf(y, p["mu"]).sum(axis=1)


@pytest.fixture(scope="module")
def run():
    """Two means under a flat prior, each N(ȳ, 1/4), with more chains than draws."""
    return jaxmc.sample(lambda p, y: pointwise(p, y).sum(), {"mu": np.zeros(2)}, data=Y, num_chains=128, num_draws=100)


def test_expectations_come_with_their_error(run):
    estimate = run.expectation(lambda p: {"square": p["mu"] ** 2, "positive": p["mu"][1] > 0})
    exact = {"square": Y.mean(axis=0) ** 2 + 0.25, "positive": stats.norm.sf(0, Y[:, 1].mean(), 0.5)}
    for name, value in exact.items():
        assert np.all(np.abs(estimate.mean[name] - value) < 4 * estimate.mcse[name])
        np.testing.assert_allclose(estimate.high[name] - estimate.low[name], 2 * 1.96 * estimate.mcse[name], rtol=0.05)
    assert 0.7 < estimate.mcse["positive"] / np.sqrt(exact["positive"] * (1 - exact["positive"]) / 12_800) < 2


def test_predictive_draws(run):
    new = run.predict(lambda key, p, shift: p["mu"][0] + shift + jax.random.normal(key), data=10.0)
    harness.assert_follows(new, stats.norm(Y[:, 0].mean() + 10, np.sqrt(1.25)))


def test_arviz_gets_named_axes_statistics_and_the_likelihood(run):
    exported = run.to_arviz(dims={"mu": ["side"]}, coords={"side": ["left", "right"]}, log_likelihood=pointwise)
    import arviz

    np.testing.assert_array_equal(exported.posterior["mu"].sel(side="right", chain=100), run.draws["mu"][100, :, 1])
    assert exported.posterior["mu"].dims == ("chain", "draw", "side")
    assert exported.sample_stats["diverging"].dtype == bool
    expected = stats.norm.logpdf(Y, run.draws["mu"][5, 7]).sum(axis=1)
    np.testing.assert_allclose(exported.log_likelihood["y"].sel(chain=5, draw=7), expected)
    np.testing.assert_allclose(arviz.ess(exported)["mu"], run.summary()["ess_bulk"], rtol=0.02)
    assert arviz.loo(exported, pointwise=True).pareto_k.shape == (4,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": {"mus": ["side"]}}, "Did you mean 'mu'"),
        ({"dims": {"mu": ["a", "b"]}}, "1 distinct name"),
        ({"dims": {"mu": ["side"]}, "coords": {"side": [1, 2, 3]}}, "3 labels"),
        ({"coords": {"side": [1, 2]}}, "coords has the key 'side'"),
        ({"log_likelihood": lambda p: {"draw": p["mu"]}}, "named 'draw'"),
    ],
)
def test_bad_exports_are_refused(run, options, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        run.to_arviz(**options)


def test_a_leaf_named_chain_samples_but_is_refused_at_export():
    run = jaxmc.sample(lambda p: -0.5 * p["chain"] ** 2, {"chain": 0.0})
    assert list(run.summary().index) == ["chain"]
    with pytest.raises(jaxmc.JaxmcError, match="named 'chain'.*Rename"):
        run.to_arviz()


def test_the_tuned_kernel_can_be_stepped_by_hand(run):
    def logdensity(p):
        return pointwise(p, Y).sum()

    state = run.kernel.init(logdensity, {"mu": jnp.zeros(2)})
    state, info = jax.jit(lambda key: run.kernel.step(key, logdensity, state))(jax.random.key(0))
    assert state.logdensity == pytest.approx(logdensity(state.position))
    assert info["step_size"] == run.stats["step_size"][0, 0]
