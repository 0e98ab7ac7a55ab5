import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc


def weighted(function, logdensity, width, **options):
    def draw(key):
        return width * jax.random.normal(key)

    return jaxmc.importance_sampling(function, logdensity, draw, lambda x: norm.logpdf(x, 0, width), **options)


def test_plain_monte_carlo_of_a_pytree_with_data():
    result = jaxmc.monte_carlo(
        lambda x: {"squares": x**2, "positive": x[0] > 0},
        lambda key, data: data["scale"] * jax.random.normal(key, (data["size"],)),
        data={"scale": 2.0, "size": 3},
    )
    np.testing.assert_allclose(result.mcse["squares"], [np.sqrt(32 / 1e5)] * 3, rtol=0.03)
    assert (np.abs(result.mean["squares"] - 4) < 4.5 * result.mcse["squares"]).all()
    assert abs(result.mean["positive"] - 0.5) < 4.5 * result.mcse["positive"]


def test_self_normalised_estimate_error_ess_and_evidence():
    result = weighted(lambda x: x, lambda x: 1000 - x**2 / 2, 2.0)
    # Under the proposal, E[w²] = 4 / √7, and E[w² x²] is 4 / 7 of that.
    assert result.ess == pytest.approx(1e5 * np.sqrt(7) / 4, rel=0.01)
    assert result.mcse == pytest.approx(np.sqrt(16 / 7**1.5 / 1e5), rel=0.02)
    assert abs(result.mean) < 4.5 * result.mcse
    assert abs(result.log_evidence - 1000 - np.log(2 * np.pi) / 2) < 4.5 * result.log_evidence_mcse


def test_a_narrow_proposal_is_a_problem():
    with pytest.warns(jaxmc.SamplingWarning, match="Pareto"):
        assert weighted(lambda x: x**2, norm.logpdf, 0.4).pareto_k > 0.6


def test_ordinary_weights_need_normalised_densities():
    with pytest.warns(jaxmc.SamplingWarning, match="normalised"):
        weighted(lambda x: x, lambda x: -(x**2) / 2, 2.0, self_normalized=False)


def test_an_event_that_never_happens_is_not_zero_plus_or_minus_zero():
    with pytest.warns(jaxmc.SamplingWarning, match="about 0 draws"):
        jaxmc.monte_carlo(lambda x: x > 6, jax.random.normal)


@pytest.mark.parametrize(
    ("function", "logdensity", "cause"),
    [
        (jnp.sin, lambda x: -jnp.inf, "All weights are zero"),
        (jnp.sin, jnp.log, "weight is NaN"),
        (jnp.log, norm.logpdf, "function must be finite"),
        (lambda x: None, norm.logpdf, "return statement"),
        (jnp.sin, lambda x: jnp.ones(2), "scalar"),
    ],
)
def test_bad_input(function, logdensity, cause):
    with pytest.raises(jaxmc.JaxmcError, match=cause):
        weighted(function, logdensity, 1.0, num_draws=100)
