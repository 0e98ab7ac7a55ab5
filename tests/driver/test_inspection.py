"""Indices that are out of range, and arrays that float32 damages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc
from jaxmc.driver.engine.inspection import Inspection
from jaxmc.driver.engine.target import Model
from tests.harness import assert_follows

GROUPS, Y = np.array([1, 2, 3, 3, 1, 2]), np.array([0.5, 1.5, 2.5, 3.5, -0.5, 0.1])


def in_a_while_loop(a, g):
    return lax.while_loop(lambda c: c[0] < 6, lambda c: (c[0] + 1, c[1] + a[g[c[0]]]), (0, 0.0))[1]


USES = {
    "read": lambda a, g: a[g],
    "read of a column": lambda a, g: jnp.stack([a, -a])[:, g],
    "read of two indices": lambda a, g: jnp.outer(a, a + 1)[g * 0, g],
    "read times a zero start": lambda a, g: a[g] * a[0],
    "read of integers": lambda a, g: jnp.array([4, 2, 7])[g] * a[0],
    "take": lambda a, g: jnp.take(a, g),
    "take_along_axis": lambda a, g: jnp.take_along_axis(jnp.tile(a, (6, 1)), g[:, None], 1),
    "vmap": lambda a, g: jax.vmap(lambda i: a[i])(g),
    "scan": lambda a, g: lax.scan(lambda total, i: (total + a[i], None), 0.0, g)[0],
    "while": in_a_while_loop,
    "branch": lambda a, g: lax.cond(a[0] < 9, jax.jit(lambda: a[g]), lambda: jnp.zeros(6)),
    "checkpoint": lambda a, g: jax.checkpoint(lambda a: a[g])(a),
    "add": lambda a, g: a.at[g].add(Y),
    "set": lambda a, g: a.at[g].set(Y),
    "segment_sum": lambda a, g: a + jax.ops.segment_sum(Y, g, 3),
    "bincount": lambda a, g: a + jnp.bincount(g, length=3),
}
ON_PURPOSE = {
    "clip mode": lambda a, g: a.at[g].get(mode="clip"),
    "fill mode": lambda a, g: a.at[g].get(mode="fill", fill_value=0),
    "take with clip": lambda a, g: jnp.take(a, g, mode="clip"),
    "take with wrap": lambda a, g: jnp.take(a, g, mode="wrap"),
    "clipped first": lambda a, g: a[jnp.minimum(g, 2)],
    "where": lambda a, g: jnp.where(g < 3, a[g], 0),
    "where after take": lambda a, g: jnp.where(g < 3, jnp.take(a, g), 0),
    "times a mask": lambda a, g: (g < 3) * jnp.log(jax.nn.sigmoid(a + 4)[g]),
    "masked in a scan": lambda a, g: lax.scan(lambda c, i: (c + jnp.where(i < 3, a[i], 0), None), 0.0, g)[0],
    "branch not taken": lambda a, g: lax.cond(a[0] > 9, lambda: a[g], lambda: jnp.zeros(6)),
    "drop mode": lambda a, g: a.at[g].add(Y, mode="drop"),
    "segment_sum with a mode": lambda a, g: a + jax.ops.segment_sum(Y, g, 3, mode=lax.GatherScatterMode.FILL_OR_DROP),
    "segments of -1": lambda a, g: a + jax.ops.segment_sum(Y, g - 2, 3),
    "masked updates": lambda a, g: a.at[g].add(jnp.where(g < 3, Y, 0)),
    "negative indices": lambda a, g: a[-g],
    "a sliding window": lambda a, g: lax.dynamic_slice(a, (g[2],), (2,)),
    "repeat": lambda a, g: jnp.repeat(a, g[:3], total_repeat_length=3),
    "unique": lambda a, g: a[0] * jnp.unique(g, size=2),
    "nonzero": lambda a, g: a[jnp.nonzero(g > 1, size=2)[0] % 3],
    "interp": lambda a, g: jnp.interp(g * 1.0, jnp.arange(3.0), a),
}


def density_of(use):
    return lambda a, data: -0.5 * jnp.sum((use(a, data["g"]) - 1) ** 2) - 0.5 * jnp.sum(a**2)


def inspected(use, groups):
    return Inspection(Model.of(density_of(use), {"g": groups}, np.zeros(3)), np.zeros(3)).found


@pytest.mark.parametrize("name", USES)
def test_indices_from_one_are_an_error_and_from_zero_are_not(name):
    with pytest.raises(jaxmc.JaxmcError, match=r"index 3 is out .*test_inspection.py.*data\['g'\].*starts at 0"):
        inspected(USES[name], GROUPS)
    assert not inspected(USES[name], GROUPS - 1)


@pytest.mark.parametrize("name", ON_PURPOSE)
def test_clamping_or_masking_on_purpose_is_left_alone(name):
    assert not inspected(ON_PURPOSE[name], GROUPS)


@pytest.mark.parametrize(("name", "index"), [("read", 7), ("read", -4), ("add", 3), ("scan", 5)])
def test_any_other_index_out_of_range_is_a_problem(name, index):
    (problem,) = inspected(USES[name], np.array([0, 1, 2, 2, index, 1]))
    assert problem.kind == "index_out_of_range" and f"index {index} is out of range" in problem.message


def test_an_index_that_makes_the_start_nan_is_named():
    with pytest.raises(jaxmc.JaxmcError, match="index 7 is out of range.*not finite"):
        jaxmc.sample(density_of(USES["take"]), np.zeros(3), data={"g": np.array([0, 7, 2])})


def draw(key):
    return jax.random.normal(key, (3,))


def normal(a):
    return jax.scipy.stats.norm.logpdf(a).sum()


@pytest.mark.parametrize(
    "method",
    [
        lambda f: jaxmc.sample(f, np.zeros(3)),
        lambda f: jaxmc.anneal(f, np.zeros(3), maximize=True),
        lambda f: jaxmc.find_mode(f, np.zeros(3)),
        lambda f: jaxmc.smc(f, draw, normal),
        lambda f: jaxmc.splitting(f, 0.0, draw, normal),
        lambda f: jaxmc.monte_carlo(f, draw),
        lambda f: jaxmc.particle_filter(draw, lambda key, a: a, lambda y, a: f(a), Y),
    ],
)
def test_every_method_refuses_closed_over_indices_from_one(method):
    with pytest.raises(jaxmc.JaxmcError, match="index 3 is out of range.*counting starts at 0"):
        method(lambda a: -jnp.sum((Y - a[GROUPS]) ** 2))


def test_a_masked_model_is_sampled():
    run = jaxmc.sample(density_of(ON_PURPOSE["where"]), np.zeros(3), data={"g": GROUPS}, num_chains=8, num_draws=500)
    assert_follows(run.draws[..., 2], stats.norm(2 / 3, 3**-0.5))


RNG = np.random.default_rng(0)
UNIT, NOISE = RNG.random(400), RNG.normal(0, 0.1, 400)


def sine(times, origin, period):
    """A model of the amplitude, which is 1, as a function of the times."""
    y = np.sin(2 * np.pi * (times - origin) / period) + NOISE
    return lambda a, t: -0.5 * jnp.sum(((y - a * jnp.sin(2 * np.pi * (t - origin) / period)) / 0.1) ** 2)


def test_times_that_float32_merges_are_named(float32):
    times = 2_460_000 + 10 * UNIT
    logdensity = sine(times, 2_460_000, 0.4)
    with pytest.warns(jaxmc.SamplingWarning, match=r"float32 damages data\['t'\].*float64"):
        run = jaxmc.sample(lambda a, data: logdensity(a, data["t"]), 0.0, data={"t": times}, num_chains=8)
    assert [problem.kind for problem in run.problems] == ["precision"]


def rounding(logdensity, data):
    draws = np.float32(1 + 0.007 * np.random.default_rng(1).normal(size=16))
    return Inspection(Model.of(logdensity, data, draws[0]), draws[0]).problems(lambda: draws)


@pytest.mark.parametrize(
    ("origin", "span", "period", "damaged"),
    [
        (2_460_000, 3000, 0.4, True),
        (1.7e9, 86_400, 600, True),
        (0, 1e7, 2, True),
        (2_460_000, 3000, 365, False),
        (2000, 20, 1, False),
        (0, 1e9, 1e8, False),
        (0, 10, 0.4, False),
    ],
)
@pytest.mark.parametrize("held", ["data", "column", "closure", "rounded beforehand"])
def test_rounding_is_judged_by_what_the_model_makes_of_it(float32, origin, span, period, damaged, held):
    times = origin + span * UNIT
    logdensity, rounded = sine(times, origin, period), jnp.asarray(times)
    problems = {
        "data": lambda: rounding(logdensity, times),
        "column": lambda: rounding(lambda a, table: logdensity(a, table[:, 1]), np.column_stack([NOISE, times])),
        "closure": lambda: rounding(lambda a: logdensity(a, a * 0 + times), None),
        "rounded beforehand": lambda: rounding(logdensity, rounded),
    }[held]()
    assert [problem.kind for problem in problems] == ["precision"] * damaged


def test_whole_numbers_are_damaged_only_beyond_what_float32_holds(float32):
    for origin, damaged in ((2_460_000, False), (1_700_000_000, True)):
        times = origin + np.arange(400) * 3
        logdensity = sine(times, origin, 17)
        assert bool(rounding(logdensity, times.astype(float))) == damaged
        assert bool(rounding(lambda a, t, logdensity=logdensity: logdensity(a, t * 1.0), times)) == damaged
        assert not rounding(logdensity, times)  # subtracted as integers


def test_an_array_that_the_model_does_not_use_is_no_problem(float32):
    assert not rounding(lambda a, data: -((a - 1) ** 2), {"id": 1e12 + UNIT})


def test_values_beyond_the_range_of_float32_are_named(float32):
    with pytest.raises(jaxmc.JaxmcError, match=r"data\['mass'\] holds 3e\+46.*float64"):
        jaxmc.sample(lambda x, d: -jnp.sum((x - d["mass"] / 1e30) ** 2), 0.0, data={"mass": np.array([3e46, 1.0])})
    assert "float32 damages data" in rounding(lambda a, y: -jnp.sum((a - y * 1e38) ** 2), 1e-39 * UNIT)[0].message
