"""The default for a density with no gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.adaptation.mixtures import splits
from jaxmc.adaptation.mixtures.elliptical import with_heavy_tails
from jaxmc.adaptation.mixtures.normals import Normals
from jaxmc.kernels.base.mixture import Mixture
from jaxmc.kernels.learned_proposal import MOVES
from tests import harness
from tests.harness import assert_follows, assert_mean


def making(move, mixture=Mixture):
    """One move alone, with a mixture that fits the harness's target badly."""
    factors = np.array([np.eye(3), [[0.5, 0, 0], [1, 2, 0], [1, 1, 1]]])
    normals = Normals(np.array([0.3, 0.7]), np.array([[0.0, 0, 0], [1, 3, 2]]), factors)
    return jaxmc.learned_proposal().replace(
        step_size=0.5,
        metric=jaxmc.Metric(),
        shares=1.0 * (np.array(MOVES) == move),
        archive=np.random.default_rng(0).gamma(1.0, size=(9, 3)),
        mixture=mixture(*with_heavy_tails(normals, 5)),
        angle=0.8,
    )


@pytest.mark.parametrize("move", MOVES)
def test_each_move_is_invariant(move):
    harness.assert_invariant(making(move))


def test_rescaling_is_invariant_wherever_the_bounds_are():
    harness.assert_invariant(making("walk").replace(bounds=np.array([[0.5, np.nan, -3], [np.nan, 2, np.nan]])))


@pytest.mark.parametrize("seed", range(3))
def test_a_singularity_at_an_undeclared_bound_gets_its_tail(seed):
    def logdensity(x):
        return jnp.where((x > 0) & (x < 1), -0.7 * jnp.log(x) + 4 * jnp.log1p(-x), -jnp.inf)

    run = jaxmc.sample(logdensity, 0.1, kernel=jaxmc.learned_proposal(), seed=seed, num_draws=4000)
    assert_follows(run.draws, stats.beta(0.3, 5))


def test_a_turn_from_the_wrong_component_is_caught():
    class Careless(Mixture):
        def choose(self, x, log_mixture, independent, uniform):
            return Mixture.choose(self, x, log_mixture, True, uniform)

    harness.assert_caught(making("turn", Careless))


@pytest.mark.parametrize("size", [1, 6])
def test_the_mixture_is_close_to_one_of_student_t_distributions(size):
    normal = Normals(np.ones(1), np.full((1, size), 2.0), 3 * np.eye(size)[None])
    near, wide = (stats.multivariate_t(np.full(size, 2.0), 9, df, seed=0) for df in (size + 4, 3))
    x = near.rvs(1000).reshape(-1, size)
    errors = jax.vmap(with_heavy_tails(normal, 4).logdensity)(x) - np.log(0.92 * near.pdf(x) + 0.08 * wide.pdf(x))
    assert errors.std() < 0.2


@pytest.mark.parametrize("modes_only", [False, True])
def test_the_fit_finds_modes_of_unequal_weight_and_leaves_one_normal_whole(modes_only):
    rng, centres = np.random.default_rng(0), 6 * np.random.default_rng(1).normal(size=(3, 8))
    noise = rng.normal(size=(2, 1000, 8))
    found = splits.fit(
        *(noise + centres[rng.choice(3, (2, 1000), p=[0.05, 0.25, 0.7])]), 7, np.eye(8), modes_only=modes_only
    )
    np.testing.assert_allclose(found.means[np.argsort(found.weights)], centres, atol=0.5)
    assert len(splits.fit(*noise, 7, np.eye(8), modes_only=modes_only).weights) == 1


def test_a_distant_and_ill_conditioned_normal_costs_few_evaluations():
    sd, index = np.logspace(-3, 2, 8), np.arange(8)
    precision = np.linalg.inv(0.95 ** abs(index[:, None] - index) * np.outer(sd, sd))
    run = jaxmc.sample(lambda x: -0.5 * (x - 5) @ precision @ (x - 5), np.zeros(8), kernel=jaxmc.learned_proposal())
    for place in (0, 7):
        assert_follows(run.draws[..., place], stats.norm(5, sd[place]))
    assert run.summary()["ess_bulk"].min() > run.stats["lp"].size / 6


@pytest.mark.slow
def test_a_banana_has_its_tails():
    run = jaxmc.sample(
        lambda x: -0.5 * x[0] ** 2 - 8 * (x[1] - x[0] ** 2) ** 2, np.zeros(2), kernel=jaxmc.learned_proposal()
    )
    assert_follows(run.draws[..., 0], stats.norm())
    assert_follows(run.draws[..., 1] - run.draws[..., 0] ** 2, stats.norm(0, 0.25))


def test_modes_that_the_chains_find_get_their_true_weights():
    def logdensity(x):
        return jnp.logaddexp(-50 * jnp.sum((x + 1) ** 2), jnp.log(9) - 50 * jnp.sum((x - 1) ** 2))

    assert_mean(jaxmc.sample(logdensity, np.zeros(4), kernel=jaxmc.learned_proposal()).draws[..., 0] > 0, 0.9)


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_mode_at_the_start_is_not_lost(seed):
    def logdensity(x):
        return jnp.logaddexp(-0.5 * jnp.sum(x**2) / 25, 40 - 0.5 * jnp.sum(((x - 3) / 0.002) ** 2))

    run = jaxmc.sample(logdensity, np.full(3, 3.0), kernel=jaxmc.learned_proposal(), seed=seed)
    assert np.mean(abs(run.draws - 3) < 0.02) > 0.1
    if not run.problems:  # the other chains may be slow to find it, which is reported
        assert_follows(run.draws[..., 0], stats.norm(3, 0.002))
