"""The map that warm-up finds makes the effects a standard normal, far beyond the draws that it was fitted to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma

from jaxmc.adaptation import limits
from tests import latent_models as models
from tests.latent_models import GROUP, X, Y, normal

COUNTS = np.random.default_rng(0).poisson(20 * np.exp(0.3 * Y[GROUP]))


def far(count):
    """Hyperparameters eight or more of the draws' sds out, each way."""
    return np.array([[-5.0], [4.0], [-4.0]]) * (-1.0) ** (np.arange(count) * np.arange(3)[:, None])


def name_of(value):
    return getattr(value, "__name__", None)


@pytest.mark.parametrize("density", models.NORMAL, ids=name_of)
def test_a_normal_is_read_off_the_program_exactly(density):
    count, size = models.NORMAL[density]
    roles = models.reading(density, count + size).roles
    assert np.flatnonzero(roles.hyperparameters).tolist() == list(range(count)) and roles.hierarchies
    fit = models.from_program(density, np.random.default_rng(0).normal(size=(4, count + size)))
    assert fit.is_exact
    assert models.misfit(density, fit.coordinates, far(count)) < 1e-3


@pytest.mark.parametrize("name", ["centred", "non_centred", "horseshoe", "smoother"])
def test_and_is_fitted_to_gradients_alone(name):
    count, size = models.NORMAL[density := getattr(models, name)]
    fit = models.from_gradients(density, models.conditional_draws(density, count, size))
    assert models.misfit(density, fit.coordinates, far(count)) < 0.01


def test_in_float32_a_population_mean_is_given_so_that_no_pivot_cancels():
    draws, coarse = np.random.default_rng(0).normal(size=(4, 15)), models.BUDGET._replace(rounding=2.0**-23)
    fit = models.from_program(models.centred, draws, coarse)
    assert np.flatnonzero(~fit.is_effect).tolist() == [0, 1, 2]
    z = np.r_[-8, 0, 1.5, np.linspace(-1, 1, 12)].astype(np.float32)
    x, _ = jax.jit(fit.coordinates.original)(z)
    np.testing.assert_allclose((x[3:] - x[2]) * np.exp(8.0), z[3:], atol=0.05)


def poisson(predictor):
    return jnp.sum(COUNTS * predictor - jnp.exp(predictor))


def centred_counts(x):
    return normal(x[1], 3, 1.0) + normal(x[2:], x[1], x[0]) + poisson(3 + x[2:][GROUP])


def non_centred_counts(x):
    return normal(x[1:]) + poisson(3 + x[1] + jnp.exp(x[0]) * x[2:][GROUP])


@pytest.mark.parametrize("find", [models.from_program, models.from_gradients], ids=name_of)
@pytest.mark.parametrize("density", [centred_counts, non_centred_counts], ids=name_of)
def test_counts_are_near_a_standard_normal_all_the_way_down_the_funnel(find, density):
    draws = models.conditional_draws(lambda x: density(x.at[0].add(-2)), 1, 13) - 2 * np.eye(14)[0]
    fit = find(density, draws)
    assert not fit.is_exact and models.misfit(density, fit.coordinates, np.array([[-9.0], [-5], [-2], [-1]])) < 0.3


def test_a_shape_parameter_is_held_still_in_every_term():
    def density(x):  # a negative binomial
        shape, mean = jnp.exp(x[1]), jnp.exp(3 + x[2:][GROUP])
        return normal(x[2:], 0, x[0]) + jnp.sum(
            shape * jnp.log(shape / mean) - (shape + COUNTS) * jnp.log1p(shape / mean)
        )

    fit = models.from_program(density, np.random.default_rng(0).normal(0, 0.2, (30, 14)))
    assert np.flatnonzero(fit.is_scale).tolist() == [0] and not fit.is_effect[1]


def test_so_is_that_of_a_gamma_which_is_given_by_its_mean_and_sd():
    def density(x):  # as Bambi writes it
        mean = jnp.exp(x[2:][GROUP])
        sd = mean / jnp.sqrt(200 * jnp.exp(x[1]))
        return normal(x[2:], 0, x[0]) + gamma.logpdf(np.exp(0.1 * Y[GROUP]), mean**2 / sd**2, scale=sd**2 / mean).sum()

    draws = np.random.default_rng(0).normal(np.r_[-2, 0, 0.1 * Y[:12]], 0.03, (30, 14))
    fit = models.from_program(density, draws)
    assert np.flatnonzero(fit.is_scale).tolist() == [0]
    assert models.misfit(density, fit.coordinates, np.array([[-2.0, 0], [-1, 0]])) < 0.3


def test_effects_that_scale_others_get_a_map_above_theirs():
    def density(x):
        mean, log_sd = x[2:14], x[14:]
        return normal(mean, 0, x[0]) + normal(log_sd, 0, x[1]) + normal(Y, mean[GROUP], log_sd[GROUP])

    fit = models.from_program(density, np.random.default_rng(0).normal(0, 0.3, (30, 26)))
    assert fit.coordinates.above and fit.is_effect[2:].all()
    below, z = fit.coordinates.replace(above=None), np.random.default_rng(1).normal(0, 2, 26)
    np.testing.assert_allclose(jax.grad(lambda z: density(below.original(z)[0]))(z)[2:14], -z[2:14], atol=1e-8)


@pytest.mark.parametrize("rows", [600, 20_000], ids=["loose links", "no links"])
def test_crossed_effects_are_factored_within_the_budget_and_still_lose_their_funnels(rows):
    rng = np.random.default_rng(0)
    i, j, y = rng.integers(150, size=rows), rng.integers(150, size=rows), rng.normal(size=rows)

    def density(x):
        return normal(x[2:152], 0, x[0]) + normal(x[152:], 0, x[1]) + normal(y, x[2:152][i] + x[152:][j])

    fit = models.from_program(density, rng.normal(0, 0.1, (30, 302)))
    assert not fit.is_exact and bool(fit.coordinates.elimination.size) == (rows == 600)
    assert fit.coordinates.work < limits.few_map_operations(302)
    assert models.misfit(density, fit.coordinates, np.array([[-8.0, 0], [0, -8], [-8, -8], [-2, -2]])) < 0.2


def test_a_long_series_takes_few_rounds_and_operations():
    def density(x):
        return normal(jnp.diff(x[1:]), 0, x[0]) + normal(x[1:])

    coordinates = models.from_program(density, np.zeros((1, 20_001))).coordinates
    assert coordinates.work < 8 * 20_000 and models.misfit(density, coordinates, far(1)) < 1e-6


@pytest.mark.parametrize(
    "density",
    [
        lambda x: normal(Y, X @ x[1:], x[0]),
        lambda x: poisson(X @ x[1:]),
        lambda x: normal(Y, x[0] * jnp.exp(-x[1] * X[:, 0]), x[2]),
        lambda x: normal(x[0]) + normal(x[1], x[0] ** 2, -1.0),
    ],
    ids=["regression", "counts", "decay", "banana"],
)
def test_other_models_show_no_hierarchy(density):
    assert not models.reading(density, 13).roles.hierarchies


def test_effects_that_go_through_an_unknown_operation_are_left_to_the_probes():
    def density(x):
        return normal(x[1:], 0, x[0]) + normal(Y[:12], jnp.sort(x[1:]))

    assert models.from_program(density, np.random.default_rng(0).normal(size=(4, 13))) is None
