import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import t
from scipy import stats

import jaxmc
from jaxmc.core.weights import hill_shape
from tests.harness import assert_follows, assert_mean


def normals(sd=1.0, mean=0.0, shape=()):
    return jaxmc.independence(
        lambda key: mean + sd * jax.random.normal(key, shape), lambda y: -0.5 * jnp.sum(((y - mean) / sd) ** 2)
    )


CAUCHY = jaxmc.independence(jax.random.cauchy, lambda y: -jnp.log1p(y**2))
EXPONENTIALS = jaxmc.independence(jax.random.exponential, lambda y: -y)
PARTS = {"x": 0.0, "others": np.zeros(8)}


def t5(x):
    return t.logpdf(x, 5)


def normal(x):
    return -0.5 * jnp.sum(x**2)


def in_parts(p):
    """The other block moves the constant of x's conditional far more than x's own weights vary."""
    return t5(p["x"]) + normal(p["others"])


def complaints(logdensity, init, kernel, **options):
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        run = jaxmc.sample(logdensity, init, kernel=kernel, num_warmup=0, num_draws=1000, **options)
    return [problem.message for problem in run.problems if "independence sampler" in problem.message]


def test_normal_proposals_for_a_student_t_are_a_problem_that_the_draws_do_not_show():
    for seed in range(3):
        with pytest.warns(jaxmc.SamplingWarning):
            run = jaxmc.sample(t5, 0.0, kernel=normals(), num_warmup=0, seed=seed)
        assert "heavy_tails" in [problem.kind for problem in run.problems]
    assert_follows(jaxmc.sample(t5, 0.0, kernel=CAUCHY).draws, stats.t(5))


@pytest.mark.parametrize("sd", [1.0, 2.0])
@pytest.mark.slow
def test_warm_up_defends_a_light_proposal_and_the_tails_are_right(sd):
    for seed in range(3):
        run = jaxmc.sample(t5, 0.0, kernel=normals(sd), num_draws=10_000, seed=seed)
        assert not run.problems and "from a Cauchy" in run.notes[-1]
        assert_follows(run.draws, stats.t(5))
        assert_mean(abs(run.draws) > 10, 2 * stats.t(5).sf(10))


def test_a_stored_run_goes_on_with_its_defence(tmp_path):
    sample = functools.partial(jaxmc.sample, t5, 0.0, kernel=normals())
    sample(directory=tmp_path, num_draws=1000)
    np.testing.assert_array_equal(sample(directory=tmp_path, num_draws=1200).draws, sample(num_draws=1200).draws)


@pytest.mark.slow
def test_only_the_data_sets_with_heavy_tails_are_defended():
    light, heavy = jaxmc.sample_many(t.logpdf, 0.0, data=np.array([1e4, 3]), kernel=normals(1.5), num_chains=16)
    assert not light.kernel.is_defended and heavy.kernel.is_defended
    assert_follows(heavy.draws, stats.t(3))


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize(
    ("logdensity", "kernel", "is_inside"),
    [
        (t5, jaxmc.independence(lambda key: jnp.round(jax.random.normal(key)), normal), lambda x: x % 1 == 0),
        (lambda x: -2 * x, EXPONENTIALS, lambda x: x > 0),
    ],
    ids=["a lattice", "a half-line"],
)
def test_no_defence_leaves_a_space_that_only_the_proposal_defines(logdensity, kernel, is_inside):
    assert is_inside(jaxmc.sample(logdensity, 1.0, kernel=kernel).draws).all()


def test_a_tail_that_begins_beyond_the_proposals_is_found_and_weighed():
    (message,) = complaints(t5, 0.0, normals(2.0))
    x = np.linspace(0, 40, 4001)
    edge = x[np.argmax(stats.t(5).logpdf(x) - stats.norm(0, 2).logpdf(x) > np.log(160))]
    assert float(re.search(r"about (\S+) of the mass", message)[1]) == pytest.approx(2 * stats.t(5).sf(edge), rel=0.3)


@pytest.mark.slow
def test_a_block_is_judged_on_its_conditional():
    (message,) = complaints(in_parts, PARTS, jaxmc.blocks({"x": normals(), "others": jaxmc.mala()}))
    assert "proposal for x " in message
    assert not complaints(in_parts, PARTS, jaxmc.blocks({"x": CAUCHY, "others": jaxmc.mala()}))


@pytest.mark.parametrize(
    ("logdensity", "kernel", "options"),
    [
        (t5, jaxmc.cycle(normals(), jaxmc.random_walk(0.05)), {}),
        (t5, jaxmc.mixture([normals(), jaxmc.random_walk()], [1, 0]), {"track": jnp.abs}),
        (lambda x: -0.8 * jnp.log(x) - x, EXPONENTIALS, {"support": jaxmc.positive}),
        (jaxmc.black_box(lambda x: -3 * np.log1p(x**2 / 5), vectorized=True), normals(), {}),
    ],
    ids=["beside tiny steps", "beside a kernel that never runs", "at a pole", "in a black box"],
)
def test_unbounded_weights_are_found(logdensity, kernel, options, float32):
    assert complaints(logdensity, 1.0, kernel, **options)


@pytest.mark.parametrize(
    ("logdensity", "init", "kernel"),
    [
        (normal, 0.0, normals()),
        (normal, 0.0, normals(1000.0)),
        (normal, np.zeros(10), normals(2.0, shape=(10,))),
        (
            lambda k: normal(k - 50.0),
            50,
            jaxmc.independence(lambda key: jax.random.randint(key, (), 0, 99), lambda k: 0),
        ),
        (
            lambda x: jnp.logaddexp(normal(x - 3), normal(x + 3)),
            0.0,
            jaxmc.mixture([normals(1.5, 3), normals(1.5, -3)]),
        ),
    ],
    ids=["exact", "far too wide", "wide in ten dimensions", "discrete", "one for each mode"],
)
def test_bounded_weights_raise_no_alarm(logdensity, init, kernel):
    assert not complaints(logdensity, init, kernel)


def test_a_tuned_kernel_makes_up_for_light_tails():
    assert_follows(jaxmc.sample(t5, 0.0, kernel=jaxmc.cycle(normals(), jaxmc.random_walk())).draws, stats.t(5))


def test_hills_estimate_of_a_pareto_tail():
    log_weights = 0.6 * np.random.default_rng(0).exponential(size=(400, 500))
    assert hill_shape(log_weights, 25).mean() == pytest.approx(0.6, abs=4.5 * 0.6 / np.sqrt(400 * 25))
    assert np.isnan(hill_shape(np.array([0, 1, -np.inf, -np.inf]), 2))
