"""Parameters in any physical units, and scalars that never move."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.harness import assert_follows

SDS = np.array([1e45, 1e5, 1e-100, 1.0, 1e99, 1e-9])
MEANS = SDS * [30, 100, -7, 0, 10, 0]
SHORT = {"num_chains": 8, "num_draws": 1000}


def normals(x):
    return -0.5 * jnp.sum(((x - MEANS) / SDS) ** 2)


def assert_standard(draws):
    for column in np.moveaxis((draws - MEANS) / SDS, -1, 0):
        assert_follows(column, stats.norm())


@pytest.mark.parametrize("start", [MEANS, 3 * MEANS + SDS, np.zeros(6), np.ones(6)], ids=["means", "near", "0", "1"])
def test_normals_across_two_hundred_orders_of_magnitude(start):
    run = jaxmc.sample(normals, start, **SHORT)
    assert_standard(run.draws)
    summary = run.summary()
    np.testing.assert_allclose(summary["sd"], SDS, rtol=0.1)
    assert (summary["mcse"] / SDS).between(0.003, 0.03).all()
    np.testing.assert_allclose(run.stats["lp"][0, :5], jax.vmap(normals)(run.draws[0, :5]))


@pytest.mark.parametrize("kernel", [jaxmc.nuts(), jaxmc.random_walk(), jaxmc.slice_sampler(), jaxmc.stretch()])
def test_other_kernels(kernel):
    assert_standard(jaxmc.sample(normals, MEANS, kernel=kernel, thin=5, **SHORT).draws)


@pytest.mark.slow
def test_blocks_and_given_starts():
    def logdensity(p):
        return normals(jnp.concatenate([p["a"], p["b"]]))

    starts = MEANS + SDS * np.random.default_rng(0).normal(size=(8, 6))
    kernel = jaxmc.blocks({"a": jaxmc.hmc(), "b": jaxmc.mala()})
    run = jaxmc.sample(logdensity, jaxmc.per_chain({"a": starts[:, :3], "b": starts[:, 3:]}), kernel=kernel, **SHORT)
    assert_standard(np.concatenate([run.draws["a"], run.draws["b"]], axis=-1))


@pytest.mark.parametrize("unit", [1e-60, 1e-19, 1e30, 1e90])
def test_a_mean_and_sd_from_a_start_that_knows_nothing_of_the_units(unit):
    def logdensity(p, y):
        return jnp.sum(-0.5 * ((y - p["mu"]) / p["sigma"]) ** 2) - (y.size + 1) * jnp.log(p["sigma"])

    y = np.random.default_rng(0).normal(3, 2, size=30)
    run = jaxmc.sample(logdensity, {"mu": 0.0, "sigma": 1.0}, data=y * unit, support={"sigma": jaxmc.positive}, **SHORT)
    assert_follows(run.draws["mu"] / unit, stats.t(29, y.mean(), stats.sem(y)))
    assert_follows(29 * y.var(ddof=1) / (run.draws["sigma"] / unit) ** 2, stats.chi2(29))


def test_correlated_and_heavy_tailed():
    def logdensity(x):
        u, v = x[0] / 1e-70, x[1] / 1e80 - 5
        return -3 * jnp.log1p(u**2 / 5) - 0.5 * ((v - u) / 0.2) ** 2

    draws = jaxmc.sample(logdensity, np.array([0, 5e80]), **SHORT).draws
    assert_follows(draws[..., 0] / 1e-70, stats.t(5))
    assert_follows(draws[..., 1] / 1e80 - 5 - draws[..., 0] / 1e-70, stats.norm(0, 0.2))


def test_the_tuned_kernel_and_a_stored_run_keep_their_units(tmp_path):
    whole = jaxmc.sample(normals, np.ones(6), **SHORT)
    assert_standard(jaxmc.sample(normals, MEANS, kernel=whole.kernel, num_warmup=0, **SHORT).draws)
    jaxmc.sample(normals, np.ones(6), num_chains=8, num_draws=500, directory=tmp_path)
    np.testing.assert_array_equal(jaxmc.sample(normals, np.ones(6), directory=tmp_path, **SHORT).draws, whole.draws)


@pytest.mark.slow
def test_smc_annealing_and_the_mode():
    def reference(x):
        return jax.scipy.stats.norm.logpdf((x - MEANS) / SDS, 0, 3).sum() - np.log(SDS).sum()

    result = jaxmc.smc(
        normals, lambda key: MEANS + 3 * SDS * jax.random.normal(key, (6,)), reference, num_particles=300
    )
    exact = np.log(SDS * np.sqrt(2 * np.pi)).sum()
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_mcse < 0.3

    def pair(x):
        return normals(jnp.asarray(MEANS).at[np.array([0, 2])].set(x))

    np.testing.assert_allclose(jaxmc.find_mode(pair, MEANS[[0, 2]] * 2).position, MEANS[[0, 2]], rtol=1e-4)
    np.testing.assert_allclose(
        jaxmc.anneal(pair, MEANS[[0, 2]] * 2, maximize=True).best_state, MEANS[[0, 2]], rtol=1e-2
    )


@pytest.mark.parametrize("options", [{}, {"track": lambda x: x[1]}, {"keep_draws": False}, {"num_chains": 1}])
def test_a_scalar_that_a_given_step_cannot_move_is_a_problem(options):
    def logdensity(x):
        return -0.5 * ((x[0] - 3e46) / 1e45) ** 2 - 0.5 * x[1] ** 2

    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(logdensity, np.array([3e46, 0]), kernel=jaxmc.random_walk(2.0), num_warmup=10, **options)
    assert any(problem.kind == "frozen_scalar" and "x[0] never moved" in problem.message for problem in run.problems)


def test_a_scalar_that_a_proposal_forgets_is_a_problem():
    kernel = jaxmc.metropolis_hastings(lambda key, x: x.at[0].add(2 * jax.random.normal(key)))
    with pytest.warns(jaxmc.SamplingWarning, match=r"x\[1\] never moved"):
        jaxmc.sample(lambda x: -0.5 * jnp.sum(x**2), jaxmc.per_chain(np.zeros((4, 2))), kernel=kernel)


@pytest.mark.slow
def test_entries_that_a_support_or_track_fixes_are_no_problem():
    start = {"a": np.eye(2), "b": np.eye(3)}
    support = {"a": jaxmc.covariance_cholesky, "b": jaxmc.correlation_cholesky}
    for track in (None, lambda p: (p["a"], 1.0)):
        run = jaxmc.sample(
            lambda p: -jnp.sum(p["a"] ** 2) + jnp.log(jnp.diag(p["b"])).sum(), start, support=support, track=track
        )
        assert not run.problems


def test_a_start_that_is_a_rounded_zero_is_no_unit():
    means, scales = np.array([2.0, 3e-27, -1.0]), np.array([1.0, 1e-27, 1.0])
    start = np.array([1e-16, 1e-27, 0.0])

    def logdensity(x):
        return -0.5 * (((x - means) / scales) ** 2).sum()

    np.testing.assert_allclose(jaxmc.find_mode(logdensity, start).position, means, rtol=1e-4)
    np.testing.assert_allclose(jaxmc.anneal(logdensity, start, maximize=True).best_state, means, rtol=1e-2)
    run = jaxmc.sample(jaxmc.black_box(logdensity), start)
    assert_follows((run.draws - means) / scales, stats.norm())
