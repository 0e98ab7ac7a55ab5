import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests import harness


def normal(p):
    return -0.5 * (p["a"] ** 2 + jnp.sum(p["b"] ** 2))


with_no_gradient = jax.custom_jvp(lambda x: x.sum())
with_no_gradient.defjvps(lambda change, value, x: np.nan * change.sum())

START = {"a": 1.0, "b": np.ones(2)}
THIRD_IS_NEGATIVE = jaxmc.per_chain({"a": np.array([1.0, 2.0, -1.0]), "b": np.ones((3, 2))})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"init": THIRD_IS_NEGATIVE, "support": {"a": jaxmc.positive}}, "chain 2 starts leaf 'a' at -1.*positive"),
        (
            {"init": THIRD_IS_NEGATIVE, "logdensity": lambda p: jnp.log(p["a"])},
            "chain 2.*nan, at leaf 'a' = -1[.]*. St",
        ),
        ({"logdensity": lambda p: with_no_gradient(p["b"])}, "chain 0.*gradient.*leaf 'b'"),
        ({"logdensity": lambda p: -jnp.inf}, "log-density of -inf"),
        ({"init": {**START, "a": np.nan}}, "leaf 'a' at nan"),
        ({"init": {**START, "a": "one"}}, "leaf 'a' is 'one'"),
        ({"init": {}}, "at least one number"),
        ({"logdensity": lambda p, y: normal(p) + y.sum(), "data": np.array([1, np.nan])}, "data hold NaN"),
        ({"logdensity": lambda p: -(p["b"] ** 2)}, r"scalar, got shape \(2,\).*jnp.sum"),
        ({"logdensity": lambda p: None}, "one number, got NoneType"),
        ({"logdensity": lambda p: np.sin(p["a"])}, "jax.numpy in place of numpy"),
        ({"logdensity": lambda p: p["b"][p["a"]], "init": {**START, "a": 1}}, "integer start of 'a'"),
        ({"logdensity": 3}, "logdensity must be a function"),
        ({"support": {"aa": jaxmc.positive}}, "Did you mean 'a'"),
        ({"num_chain": 4}, "Did you mean 'num_chains'"),
        ({"num_chains": 0}, "num_chains must be a whole number"),
        ({"num_chains": 4, "init": THIRD_IS_NEGATIVE}, "holds 3 starts"),
        ({"num_draws": 10.5}, "num_draws must be a whole number"),
        ({"thin": 0}, "thin must be"),
        ({"seed": -1}, "seed must be"),
        ({"kernel": jaxmc.mala}, r"Call it: mala\(\)"),
        ({"track": lambda p: p["c"]}, "track raised KeyError"),
        ({"num_chains": 4096, "num_draws": 10**8}, "GB of memory.*`thin`.*`track`"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        jaxmc.sample(**{"logdensity": normal, "init": START, **changes})


def test_per_chain_needs_one_chain_axis():
    with pytest.raises(jaxmc.JaxmcError, match="same chain axis"):
        jaxmc.per_chain({"a": np.ones(3), "b": np.ones((4, 2))})


def warned(*arguments, **options):
    with pytest.warns(jaxmc.SamplingWarning) as raised:
        run = jaxmc.sample(*arguments, **options)
    assert [str(warning.message) for warning in raised] == [problem.message for problem in run.problems]
    return run, {problem.kind: problem.message for problem in run.problems}


@pytest.mark.parametrize("kernel", [None, jaxmc.mala(), jaxmc.random_walk()])
def test_nan_is_rejected_and_counted_and_does_not_poison_tuning(kernel):
    run, problems = warned(lambda x: jnp.log(x) - x, 1, kernel=kernel, num_draws=4000)
    assert f"{run.stats['nonfinite'].sum():,} of 64,000 steps" in problems["nonfinite"]
    harness.assert_mean(run.draws, 2.0)
    harness.assert_mean((run.draws - 2) ** 2, 2.0)
    harness.assert_follows(run.draws, stats.gamma(2))


def test_infinite_density_is_rejected():
    run, problems = warned(lambda x: jnp.where(x > 1, jnp.inf, -0.5 * x**2), 0.0)
    assert "nonfinite" in problems
    harness.assert_follows(run.draws, stats.truncnorm(-np.inf, 1))


def test_a_funnel_that_is_left_as_written_diverges():
    def funnel(p):
        return -(p["v"] ** 2) / 18 - 4.5 * p["v"] - 0.5 * jnp.sum(p["z"] ** 2) * jnp.exp(-p["v"])

    run, problems = warned(funnel, {"v": 0.0, "z": np.zeros(9)}, num_draws=1000, reparameterise=False)
    assert "divergences" in problems and run.stats["diverging"].any()


def test_a_frozen_chain_is_named():
    def with_island(x):
        return jnp.where(x == 50, 0.0, -0.5 * x**2)

    _, problems = warned(with_island, jaxmc.per_chain([0.0, 0.1, 50.0, 0.2]), kernel=jaxmc.random_walk(2.0))
    assert "Chain 2 never moved" in problems["frozen_chain"]


def test_constant_draws_have_no_ess():
    run, problems = warned(lambda x: jnp.where(x == 1, 0.0, -jnp.inf), 1.0, kernel=jaxmc.random_walk())
    assert "frozen_chain" in problems and run.summary()["ess_bulk"].isna().all()


def test_chains_in_different_modes_are_a_finding_even_if_one_mode_has_little_mass():
    def logdensity(x):
        return jnp.logaddexp(-50 * (x - 10) ** 2, -50 * (x + 10) ** 2 - 8)

    run, problems = warned(logdensity, 0.0, kernel=jaxmc.random_walk(), num_draws=500)
    assert "multimodal" in problems and not run.notes


@pytest.mark.parametrize("improper", [lambda x: -0.5 * x[0] ** 2, lambda x: -0.5 * x[0] ** 2 - jnp.logaddexp(0, -x[1])])
def test_an_improper_density_drifts(improper):
    assert "drift" in warned(improper, np.zeros(2), num_draws=1000)[1]


def test_a_log_density_too_large_for_float32(float32):
    assert 'dtype="float64"' in warned(lambda x: -0.5 * x**2 - 1e8, 0.0, num_draws=200)[1]["precision"]


def test_a_position_too_fine_for_float32(float32):
    assert "precision" in warned(lambda x: -0.5 * ((x - 1e6) / 0.05) ** 2, 1e6, num_draws=200)[1]
