import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc.kernels.tempering import simulated_tempering
from jaxmc.kernels.tempering.ladder import ladder_fields
from jaxmc.kernels.tempering.parallel_tempering import ParallelTempering
from tests.harness import assert_caught, assert_follows, assert_invariant, assert_mean

RING = np.array([0.0, -1, -9, -14, -8, 1, -0.5, -10, -15, -7])
RING_PROBABILITIES = np.exp(RING) / np.exp(RING).sum()
BETAS = [1, 0.4, 0.1]


def on_ring(x):
    return jnp.asarray(RING)[x]


def ring_walk():
    return jaxmc.metropolis_hastings(lambda key, x: (x + 2 * jaxmc.core.random.integers(key, 2) - 1) % 10)


def assert_ring(draws):
    likely = np.array([0, 1, 5, 6])
    assert_mean(draws[..., None] == likely, RING_PROBABILITIES[likely])
    assert np.mean(~np.isin(draws, likely)) < 0.002, "a hot rung's draws would fill the valleys"


def unequal_modes(x):
    return jnp.logaddexp(np.log(0.3) + norm.logpdf(x, -8, 0.5), np.log(0.7) + norm.logpdf(x, 8, 1.5))


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_hot_rungs_take_short_trajectories():
    kernel = jaxmc.parallel_tempering(jaxmc.microcanonical(), num_rungs=4)
    run = jaxmc.sample(lambda x: 200 * jnp.cos(30 * x) - x**2 / 2, 0.0, kernel=kernel, num_warmup=300, num_draws=100)
    assert run.stats["rungs.n_steps"][..., 1:].mean(axis=(0, 1)).max() < 32


def test_a_discrete_kernel_crosses_valleys_and_thinning_keeps_the_round_trips():
    kernel = jaxmc.parallel_tempering(ring_walk(), BETAS)
    thinned = jaxmc.sample(on_ring, 0, kernel=kernel, num_draws=2000, thin=5)
    assert_ring(thinned.draws)
    with pytest.warns(jaxmc.SamplingWarning):
        whole = jaxmc.sample(on_ring, 0, kernel=kernel, num_draws=5)
    np.testing.assert_array_equal(whole.stats["round_trips"][:, 4], thinned.stats["round_trips"][:, 0])
    assert "few_round_trips" in [problem.kind for problem in whole.problems]


def test_swaps_that_ignore_the_density_are_caught():
    class AlwaysSwaps(ParallelTempering):
        def log_likelihood(self, density, position, target):
            return 0 * target

    kernel = AlwaysSwaps(**ladder_fields(ring_walk(), BETAS, None, None, None))
    with pytest.raises(AssertionError):
        assert_ring(jaxmc.sample(on_ring, 0, kernel=kernel, num_draws=4000).draws)


def test_evidence_when_the_likelihood_is_zero_on_most_of_the_prior():
    def prior(p, data):
        return -p["rate"] / data["scale"] - jnp.log(data["scale"])

    def logdensity(p, data):
        return prior(p, data) + jnp.where(p["rate"] > 4, norm.logpdf(p["rate"], 4, 0.01), -jnp.inf)

    kernel = jaxmc.parallel_tempering(jaxmc.random_walk(), reference=prior)
    run = jaxmc.sample(
        logdensity, {"rate": 4.1}, kernel=kernel, data={"scale": 3.0}, support=jaxmc.positive, num_draws=4000
    )
    centre = 4 - 0.01**2 / 3
    assert_follows(run.draws["rate"], stats.truncnorm((4 - centre) / 0.01, np.inf, centre, 0.01))
    exact = -np.log(3) - 4 / 3 + 0.01**2 / 18 + stats.norm.logsf(4, centre, 0.01)
    evidence = jaxmc.log_evidence(run)
    assert abs(evidence.mean - exact) < 4.5 * evidence.mcse < 0.3
    assert run.kernel.betas[-1] == 0
    assert not any(np.isnan(values).any() for values in run.stats.values())


def test_a_heavy_tail_whose_powers_are_improper():
    kernel = jaxmc.parallel_tempering(jaxmc.random_walk())
    run = jaxmc.sample(lambda x: -jnp.log1p(x * x), 0.0, kernel=kernel, track=jnp.arctan)
    assert_follows(run.draws, stats.uniform(-np.pi / 2, np.pi))
    evidence = jaxmc.log_evidence(run)  # with no reference, by bridge sampling
    assert abs(evidence.mean - np.log(np.pi)) < 4 * evidence.mcse < 0.1


@pytest.mark.slow
def test_simulated_tempering_learns_weights_and_returns_only_the_target():
    run = jaxmc.sample(unequal_modes, -8.0, kernel=jaxmc.simulated_tempering(jaxmc.random_walk()))
    cuts = np.array([-9, -8, -7.3, 0, 6, 8, 11])
    assert_mean(run.draws[..., None] < cuts, 0.3 * stats.norm.cdf(cuts, -8, 0.5) + 0.7 * stats.norm.cdf(cuts, 8, 1.5))
    np.testing.assert_allclose(run.stats["lp"], unequal_modes(run.draws))
    # With equally likely rungs, the walk is on the target's rung for one move in every 2 × 8 − 1.
    assert run.stats["excursion_steps"].mean() == pytest.approx(15, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 4])
def test_excursions_are_the_same_one_after_another_as_side_by_side(monkeypatch, chains):
    """A loop compiled whole must have no constant operand, and under one chain's options no such product."""
    rotation = stats.ortho_group.rvs(32, random_state=0)
    kernel = jaxmc.simulated_tempering(jaxmc.hmc(0.5, num_steps=3), [1, 0.8], log_weights=[0, -3.5])

    def draws():
        with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
            options = {"kernel": kernel, "num_chains": chains, "num_warmup": 0, "num_draws": 20}
            return jaxmc.sample(lambda x: -0.5 * jnp.sum((rotation @ x) ** 2), np.zeros(32), **options).draws

    in_turn = draws()
    monkeypatch.setattr(simulated_tempering, "sequential_loop", lambda *loop: jax.lax.while_loop(*loop[:3]))
    np.testing.assert_allclose(draws(), in_turn, atol=1e-9)


@pytest.mark.slow
def test_an_excursion_leaves_the_target_invariant_whatever_the_weights():
    draws = np.random.default_rng(0).choice(10, 20_000, p=RING_PROBABILITIES)
    kernel = jaxmc.simulated_tempering(ring_walk(), BETAS, log_weights=[0, 1, -0.5])
    assert_invariant(kernel, on_ring, draws)

    class KeepsHotDraws(type(kernel)):
        def step(self, key, logdensity, state):
            _, position, _, info = self.move(
                key, logdensity, 2, *jax.tree.map(lambda x: x[0], (state.inner[0], state.positions))
            )
            return self.refresh(logdensity, state, position), info

    assert_caught(KeepsHotDraws(**vars(kernel)), on_ring, draws)


def test_excursions_that_outlast_their_cap_are_undone_and_reported():
    # On a flat density the walk always leaves for the hot rung, where each move tries to come back or turns round.
    # So the way back is tried on every second move, 999 times before the cap of 2,000, each with this chance.
    chance = 1e-3
    kernel = jaxmc.simulated_tempering(ring_walk(), [1, 0.5], log_weights=[0, -np.log(chance)])
    with pytest.warns(jaxmc.SamplingWarning, match="had not come back"):
        run = jaxmc.sample(lambda x: 0.0, 0, kernel=kernel, num_chains=8, num_warmup=0, num_draws=500)
    assert "stranded" in [problem.kind for problem in run.problems]
    stranded = run.stats["stranded_rate"] > 0
    assert_mean(stranded, (1 - chance) ** 999)
    assert (run.stats["excursion_steps"][stranded] == 2000).all()
    # An excursion that returns has made an odd number of moves, each of which changes the parity of the position.
    np.testing.assert_array_equal(np.diff(run.draws) == 0, stranded[:, 1:])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"betas": [1, -0.5]}, "negative or NaN"),
        ({"betas": [1, np.nan]}, "negative or NaN"),
        ({"betas": [1, 2, 4]}, "give 1 / T"),
        ({"betas": [0.5, 0.1]}, "one of them 1"),
        ({"betas": [1, 0.5], "num_rungs": 3}, "whole ladder"),
        ({"num_rungs": 1}, "num_rungs"),
        ({"hottest": 1}, "hottest"),
        ({"reference": 3}, "reference must be a function"),
        ({"log_weights": [0, 1]}, "log_weights"),
    ],
)
def test_bad_input(options, cause):
    for make in (jaxmc.parallel_tempering, jaxmc.simulated_tempering):
        with pytest.raises(jaxmc.JaxmcError, match=cause):
            make(jaxmc.hmc(), **options)
