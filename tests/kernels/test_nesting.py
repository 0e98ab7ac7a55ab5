"""Tempering and ensembles inside other kernels: each entry of the table in docs/composing.md."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc import blocks, parallel_tempering, random_walk, simulated_tempering, stretch
from jaxmc.kernels.compose import composite
from tests.harness import assert_follows, assert_invariant, assert_mean

# Rows are z and columns x. The rows favour different x, so a replica that lags behind z is far from its target.
TABLE = np.array([[0.30, 0.02, 0.01, 0.07], [0.02, 0.03, 0.15, 0.40]])
BETAS, LOG_WEIGHTS = [1, 0.5, 0.2], [0, -1, -1.5]


def tabled(p):
    return jnp.log(TABLE)[p["z"], p["x"]]


def tabled_draws():
    z, x = np.divmod(np.random.default_rng(0).choice(TABLE.size, 20_000, p=TABLE.ravel()), 4)
    return {"z": z, "x": x}


def walk():
    return jaxmc.metropolis_hastings(lambda key, x: (x + 2 * jaxmc.core.random.integers(key, 2) - 1) % 4)


def excursions(kernel):
    return simulated_tempering(kernel, BETAS, log_weights=LOG_WEIGHTS)


def given_z(kernel):
    return blocks({"z": jaxmc.discrete_gibbs([0, 1]), "x": kernel})


def assert_tabled(z, x):
    assert_mean((4 * z + x)[..., None] == np.arange(8), TABLE.ravel())


@pytest.mark.slow
def test_simulated_tempering_is_invariant_as_a_block():
    assert_invariant(given_z(excursions(walk())), tabled, tabled_draws(), num_steps=50)


@pytest.mark.slow
def test_a_block_that_learns_its_weights_from_lagging_replicas_records_only_the_target():
    run = jaxmc.sample(tabled, {"z": 0, "x": 0}, kernel=given_z(simulated_tempering(walk(), BETAS)), num_draws=20_000)
    assert (run.stats["x.excursion_steps"] > 0).all(), "no recorded step is one of warm-up's parallel tempering"
    assert_tabled(**run.draws)


def test_parallel_tempering_would_be_biased_as_a_block(monkeypatch):
    monkeypatch.setattr(composite, "require_no_replicas", lambda kernel, where: None)
    run = jaxmc.sample(tabled, {"z": 0, "x": 0}, kernel=given_z(parallel_tempering(walk(), BETAS)), num_draws=20_000)
    with pytest.raises(AssertionError, match="standard errors from"):
        assert_tabled(**run.draws)


def test_simulated_tempering_that_cannot_learn_under_a_changing_density_is_refused():
    learning = simulated_tempering(walk(), BETAS)
    with pytest.raises(jaxmc.JaxmcError, match="needs a warm-up"):
        jaxmc.sample(tabled, {"z": 0, "x": 0}, kernel=given_z(learning), num_warmup=0)
    kernel = jaxmc.generalized_markov(
        lambda key, x: x + jax.random.normal(key), lambda y, x: -0.5 * (y - x) ** 2, learning
    )
    with pytest.raises(jaxmc.JaxmcError, match="needs a warm-up"):
        jaxmc.sample(lambda x: -x, 0.0, kernel=kernel, num_warmup=0)


def test_a_block_with_nothing_to_learn_needs_no_warm_up():
    run = jaxmc.sample(tabled, {"z": 0, "x": 0}, kernel=given_z(excursions(walk())), num_warmup=0, num_draws=3000)
    assert_tabled(**jax.tree.map(lambda draws: draws[:, 100:], run.draws))


@pytest.mark.slow
def test_a_block_with_everything_tuned_weighs_its_modes():
    def logdensity(p):
        modes = jnp.array([np.log(0.3), np.log(0.7)]) + norm.logpdf(p["x"] - p["shift"], jnp.array([-6, 6]))
        return jax.nn.logsumexp(modes) + norm.logpdf(p["shift"])

    kernel = blocks({"x": simulated_tempering(random_walk()), "shift": random_walk()})
    draws = jaxmc.sample(logdensity, {"x": -6.0, "shift": 0.0}, kernel=kernel, num_draws=2000).draws
    assert_mean(draws["x"] > 0, 0.7)
    assert_follows(draws["shift"], stats.norm())
    assert_follows(draws["x"] - draws["shift"] - 6 * np.sign(draws["x"]), stats.norm())


@pytest.mark.slow
def test_simulated_tempering_given_an_auxiliary_variable():
    z_given_x = np.log(TABLE / TABLE.sum(axis=0))
    kernel = jaxmc.generalized_markov(
        lambda key, x: jax.random.categorical(key, jnp.asarray(z_given_x)[:, x]),
        lambda z, x: jnp.asarray(z_given_x)[z, x],
        excursions(walk()),
    )
    assert_invariant(kernel, lambda x: jnp.log(TABLE.sum(axis=0))[x], tabled_draws()["x"])


@pytest.mark.slow
@pytest.mark.parametrize("tempering", [parallel_tempering, simulated_tempering])
def test_tempering_within_each_model(tempering):
    relabel = jaxmc.jump(0, 1, lambda x: x, lambda y: y)
    kernel = jaxmc.reversible_jump([{}, {}], [relabel], tempering(blocks({"x": walk()}), BETAS))
    run = jaxmc.sample(lambda p: tabled(p | {"z": p["model"]}), {"model": 0, "x": 0}, kernel=kernel, num_draws=4000)
    assert_tabled(run.draws["model"], run.draws["x"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        parallel_tempering(parallel_tempering(walk(), num_rungs=3), BETAS),
        parallel_tempering(simulated_tempering(walk(), BETAS), BETAS),
        simulated_tempering(simulated_tempering(walk(), BETAS), BETAS),
        jaxmc.cycle(parallel_tempering(walk(), BETAS), walk()),
        jaxmc.mixture([parallel_tempering(walk(), BETAS), walk()]),
    ],
    ids=["parallel in parallel", "simulated in parallel", "simulated in simulated", "in a cycle", "in a mixture"],
)
def test_tempering_on_the_whole_position(kernel):
    run = jaxmc.sample(lambda x: tabled({"z": 0, "x": x}), 0, kernel=kernel, num_draws=2000)
    assert_mean(run.draws[..., None] == np.arange(4), TABLE[0] / TABLE[0].sum())


@pytest.mark.parametrize(
    "kernel",
    [
        jaxmc.cycle(stretch(num_walkers=8), random_walk()),
        jaxmc.mixture([stretch(num_walkers=8), jaxmc.differential_evolution(num_walkers=8)]),
        parallel_tempering(stretch(num_walkers=8), BETAS),
    ],
    ids=["in a cycle", "in a mixture", "in parallel tempering"],
)
def test_an_ensemble_on_the_whole_position(kernel):
    run = jaxmc.sample(lambda x: 2 * jnp.log(x) - x, 1.0, support=jaxmc.positive, kernel=kernel, num_draws=2000)
    assert_follows(run.draws, stats.gamma(3))


@pytest.mark.parametrize("kernel", [parallel_tempering(random_walk()), simulated_tempering(random_walk()), stretch()])
def test_annealing_with_a_ladder_or_an_ensemble_finds_the_minimum(kernel):
    result = jaxmc.anneal(lambda x: (x - 2) ** 2, 0.0, kernel=kernel, num_steps=1000)
    assert result.best_state == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("inner", [stretch(), parallel_tempering(random_walk())], ids=["ensemble", "ladder"])
def test_other_points_are_refused_where_the_density_keeps_changing(inner):
    nested, start = jaxmc.cycle(random_walk(), inner), {"a": 0.0, "b": 0.0}
    with pytest.raises(jaxmc.JaxmcError, match="In block 'a'.*one block.*on the outside"):
        jaxmc.sample(lambda p: -(p["a"] ** 2) - p["b"] ** 2, start, kernel=blocks({"a": nested, "b": random_walk()}))
    with pytest.raises(jaxmc.JaxmcError, match="inside simulated_tempering"):
        simulated_tempering(nested)
    with pytest.raises(jaxmc.JaxmcError, match="r_step"):
        jaxmc.generalized_markov(lambda key, x: x, lambda y, x: 0.0, nested)
    assert blocks({("a", "b"): nested}).cast(lambda p: 0.0, start) == start


def test_an_ensemble_is_refused_in_any_model():
    with pytest.raises(jaxmc.JaxmcError, match="inside reversible_jump"):
        jaxmc.reversible_jump([{}, {}], [jaxmc.jump(0, 1, lambda x: x, lambda y: y)], [random_walk(), stretch()])
