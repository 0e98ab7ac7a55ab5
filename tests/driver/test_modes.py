"""Modes of no mass are left, others get their weights, and a run that cannot succeed says so early."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from benchmarks import answers, hard_targets, hierarchies
from jaxmc import diagnostics
from jaxmc.core.trees import select
from jaxmc.kernels.aids.jumps import Jumps
from tests.harness import assert_follows, assert_mean


def two_modes(log_weight, sd=0.1):
    """N(1, 0.1²) in each coordinate, beside a mode at −1 of this sd and relative log mass."""
    return lambda x: jnp.logaddexp(norm.logpdf(x, 1, 0.1).sum(), log_weight + norm.logpdf(x, -1, sd).sum())


def warned(*arguments, **options):
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(*arguments, **options)
    return run, {problem.kind: problem.message for problem in run.problems}


def test_chains_leave_a_mode_of_no_mass_with_a_note_of_the_gap():
    run = jaxmc.sample(two_modes(-40), np.zeros(3))
    assert_follows(run.draws[..., 0], stats.norm(1, 0.1))
    drop, gap = map(float, re.search(r"gap is (\S+) in log-density, and at least (\S+) in", run.notes[-1]).groups())
    assert abs(drop - 40) < 3 and 30 < gap < 41


@pytest.mark.parametrize("size", [40, 600])
def test_they_leave_it_in_any_dimension(size):
    def logdensity(x):
        return two_modes(-14)(x[0]) - jnp.sum(x[1:] ** 2) / 2 - jnp.sum(jnp.diff(x[1:]) ** 2) / 2

    run = jaxmc.sample(logdensity, np.zeros(size), num_draws=300)
    assert not run.problems and "next to no mass" in run.notes[0]
    assert_follows(run.draws[..., 0], stats.norm(1, 0.1))


def one_factor(first_is_positive):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 1)) * [0.6, 0.9, 0.8, 0.7, 0.9] + 0.6 * rng.normal(size=(100, 5))

    def logdensity(p):
        loadings = jnp.append(p["first"], p["others"])
        prior = norm.logpdf(p["scores"]).sum() + norm.logpdf(loadings).sum() + norm.logpdf(p["noise"]).sum()
        return prior + norm.logpdf(y, p["scores"][:, None] * loadings, p["noise"]).sum()

    start = {"first": 0.5, "others": np.zeros(4), "noise": np.ones(5), "scores": np.zeros(100)}
    return logdensity, start, dict.fromkeys(["noise", "first"][: 1 + first_is_positive], jaxmc.positive)


@pytest.mark.slow
def test_a_factors_mirrored_mode_is_left_if_a_constraint_makes_it_light():
    logdensity, start, support = one_factor(first_is_positive=True)
    run = jaxmc.sample(logdensity, start, support=support)
    assert not run.problems and (run.draws["others"] > 0).all()


@pytest.mark.parametrize("reparameterise", [True, False])
@pytest.mark.slow
def test_with_no_constraint_a_factor_takes_each_sign_equally(reparameterise):
    logdensity, start, support = one_factor(first_is_positive=False)
    run = jaxmc.sample(logdensity, start, support=support, reparameterise=reparameterise)
    assert not run.problems and "found 2 that matter" in run.notes[0]
    assert "2 of them are mirror images" in run.notes[0]
    assert_mean(run.draws["first"] > 0, 0.5)


@pytest.mark.slow
def test_a_mode_that_is_far_lower_but_wide_gets_its_weight():
    run = jaxmc.sample(two_modes(np.log(3), sd=0.6), np.ones(30))
    is_wide = run.draws.mean(axis=2) < 0
    assert not run.problems and "weights of about 0.75, 0.25." in run.notes[-1] and "mirror" not in run.notes[-1]
    assert_mean(is_wide, 0.75)
    assert_follows(np.where(is_wide, (run.draws[..., 0] + 1) / 0.6, (run.draws[..., 0] - 1) / 0.1), stats.norm())


@pytest.mark.slow
def test_skewed_scalars_that_the_modes_share_do_not_hinder_the_jumps():
    run = jaxmc.sample(lambda x: two_modes(np.log(0.25))(x[0]) + jnp.sum(2 * x[1:] - jnp.exp(x[1:])), np.zeros(60))
    assert not run.problems
    assert_mean(run.draws[..., 0] > 0, 0.8)
    assert_follows(run.draws[..., 1], stats.loggamma(2))


@pytest.mark.parametrize("name", ["switched_labels", "aliases"])
@pytest.mark.slow
def test_modes_that_no_chain_found_get_their_weights(name):
    target = hard_targets.load(name)
    run = jaxmc.sample(target.logdensity, target.init, support=target.supports(), num_chains=4, num_draws=4000)
    assert not run.problems
    assert answers.compare(target.quantities(run.draws), target.answer()).excess < 1


def test_a_mode_that_the_jumps_cannot_reach_is_not_passed_over(monkeypatch):
    def logdensity(x):
        return jnp.logaddexp(two_modes(0)(x), norm.logpdf(x, 5, 0.5).sum())

    leap = Jumps.leap

    def among_the_first_two(self, key, density, state):
        moved, count = leap(self, key, density, state)
        return select((state.position[0] < 2.5) & (moved.position[0] < 2.5), moved, state), count

    monkeypatch.setattr(Jumps, "leap", among_the_first_two)
    run, problems = warned(logdensity, np.full(2, -1.0))
    assert "found 3 that matter" in run.notes[-1] and {"multimodal", "r_hat"} & set(problems)


@pytest.mark.slow
def test_more_modes_than_a_search_can_find_are_still_reported():
    run, problems = warned(lambda x: two_modes(0)(x[0]) + jax.vmap(two_modes(0))(x[1:]).sum(), np.zeros(24))
    assert "multimodal" in problems and "too many left" in run.notes[-1]


@pytest.mark.slow
def test_a_warm_start_keeps_the_modes_weights():
    run = jaxmc.sample(two_modes(-1), jaxmc.sample(two_modes(0), np.zeros(2)))
    assert not run.problems
    assert_mean(run.draws[..., 0] > 0, special.expit(1))


def test_given_starts_stay_in_their_modes():
    run, problems = warned(two_modes(-40), jaxmc.per_chain(np.array([-1.0, -1, 1, 1])), num_draws=300)
    assert "multimodal" in problems and (run.draws[:2] < 0).all()


@pytest.mark.slow
def test_lotka_volterra_matches_its_reference(shared_data):
    target = hierarchies.lotka_volterra()
    run = jaxmc.sample(target.logdensity, target.init, data=target.data)
    values, reference = target.reference.quantities(run.draws), target.reference
    assert (np.abs(values.mean(axis=(0, 1)) - reference.mean) < 0.1 * reference.sd).all()
    np.testing.assert_allclose(values.std(axis=(0, 1)), reference.sd, rtol=0.1)


TIMES = np.linspace(10, 16, 300)


def dip(centre):
    return 1 - 0.01 * jnp.exp(-0.5 * ((TIMES - centre) / 0.03) ** 2)


def transit(centre):
    return norm.logpdf(dip(13.2) + 4e-4 * np.random.default_rng(0).normal(size=300), dip(centre), 4e-4).sum()


@pytest.mark.parametrize("seed", range(3))
def test_a_good_start_is_not_thrown_away(seed):
    run = jaxmc.sample(transit, 13.2, support=jaxmc.interval(10, 16), seed=seed)
    grid = np.linspace(13.19, 13.21, 401)
    weights = np.exp((heights := np.asarray(jnp.vectorize(transit)(grid))) - heights.max())
    assert_follows(run.draws, stats.rv_histogram((weights, np.linspace(13.189975, 13.210025, 402)), density=False))


def test_with_no_gradient_a_good_start_is_at_least_noticed():
    run, problems = warned(transit, 13.2, support=jaxmc.interval(10, 16), kernel=jaxmc.random_walk(), num_draws=300)
    assert "r_hat" in problems and np.abs(run.draws[0] - 13.2).max() < 0.01


def test_multimodal_fires_on_a_long_run_in_which_a_few_chains_cross():
    side = np.where(np.arange(16) < 8, -4.0, 4.0)[:, None] * np.ones(20_000)
    side[:6, 5000:] *= -1
    side[10:, 14_000:] *= -1
    draws = (side + np.random.default_rng(0).normal(size=side.shape))[..., None]
    assert "multimodal" in [problem.kind for problem in diagnostics.judge(draws, ["x"]).problems]


@pytest.mark.parametrize("length", [{}, {"until_ess": 2000}])
def test_separate_modes_stop_a_run_from_growing(length):
    run, problems = warned(two_modes(0), jaxmc.per_chain(np.repeat([-1.0, 1.0], 8)), **length)
    assert float(re.search(r"gap in mean log-density is (\S+),", problems["multimodal"])[1]) < 1
    assert "separate modes" in problems["stopped_early"] and run.draws.shape[1] < 1500


def test_a_stuck_chain_stops_a_run_from_growing():
    class Sticks(jaxmc.Kernel):
        def step(self, key, logdensity, state):
            moved, info = jaxmc.random_walk(2.4).step(key, logdensity, state)
            return self.init(logdensity, jnp.where(state.position > 3.7, state.position, moved.position)), info

    run, problems = warned(lambda x: -(x**2) / 2, 0.0, kernel=Sticks(), num_warmup=0, until_ess=20_000)
    assert "was stuck for" in problems["stopped_early"] and run.draws.shape[1] < 2000


def test_trajectories_at_their_limit_stop_a_run_from_growing():
    kernel = jaxmc.nuts(0.002, max_tree_depth=3)
    run, problems = warned(lambda x: -(x**2) / 2, 0.0, kernel=kernel, until_ess=1000)
    assert "greatest length" in problems["stopped_early"] and run.draws.shape[1] < 100
