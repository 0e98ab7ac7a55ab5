"""A run whose draws meet what its warm-up did not warms up again, and draws afresh."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from jaxmc.adaptation.remedies import modes
from jaxmc.adaptation.remedies.events import Retuned
from tests.harness import assert_mean


def two_modes(x, weight=0.2):
    left, right = (norm.logpdf(x, centre, 0.1).sum() for centre in (-1, 1))
    return jnp.logaddexp(jnp.log(weight) + left, jnp.log1p(-weight) + right)


@pytest.fixture
def modes_show_late(monkeypatch):
    """As if the chains parted only after the first warm-up."""
    review = modes.review

    def blind_at_first(evidence):
        return [(rows, it) for rows, it in review(evidence) if Retuned in map(type, evidence.events[rows[0]])]

    monkeypatch.setattr(modes, "review", blind_at_first)


def test_modes_that_only_the_draws_show_get_their_weights(modes_show_late, tmp_path):
    sample = functools.partial(jaxmc.sample, lambda x: two_modes(x), np.zeros(2))
    run = sample()
    assert not run.problems and "were dropped" in run.notes[0] and run.draws.shape[1] == 1000
    assert_mean(run.draws[..., 0] < 0, 0.2)
    np.testing.assert_array_equal(sample(directory=tmp_path).draws, run.draws)
    np.testing.assert_array_equal(jaxmc.load(tmp_path).draws, run.draws)
    np.testing.assert_allclose(sample(keep_draws=False).summary()["mean"], run.summary()["mean"])


@pytest.mark.slow
def test_each_data_set_is_retuned_by_itself(modes_show_late):
    def logdensity(x, apart):
        return two_modes(x) * apart - (1 - apart) * jnp.sum(x**2)

    plain, parted = jaxmc.sample_many(logdensity, np.zeros(2), data=np.array([0.0, 1.0]), num_chains=16)
    assert not plain.notes and not parted.problems and "were dropped" in parted.notes[0]
    assert_mean(parted.draws[..., 0] < 0, 0.2)


def test_a_given_length_is_drawn_once(modes_show_late):
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(lambda x: two_modes(x), np.zeros(2), num_draws=300)
    assert not run.notes and "multimodal" in [problem.kind for problem in run.problems]


def test_what_a_second_warm_up_cannot_mend_is_reported(monkeypatch):
    monkeypatch.setattr(modes, "review", lambda evidence: [])
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(lambda x: two_modes(x), np.zeros(2))
    assert len(run.notes) == 1 and "multimodal" in [problem.kind for problem in run.problems]
