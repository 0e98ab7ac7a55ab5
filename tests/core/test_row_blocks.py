"""Random likelihoods of many rows have the values and gradients of plain `jax.vmap` when they go by blocks.

Every value of a likelihood is a (rows, 3) array, and each operation takes two earlier ones and the parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.xla import dataflow, jaxprs, lean_gradient, platform, row_blocks, row_rules
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import run_once
from tests.harness import assert_follows

SEEDS, PARAMETERS = range(12), 15


def codes(a):
    """Some are negative, and some out of range."""
    return jnp.round(7 * jnp.sin(5 * lax.stop_gradient(a))).astype(int)


def looked_up(a, b, table):
    i = codes(b)
    return a + table[i[:, 0]] + table[i, 1] + table.at[i[:, 1]].get(mode="fill", fill_value=2)


def chosen(a, b, table):
    return jnp.take_along_axis(a, codes(b), 1, mode="clip") + a[:, 1:2] * b[:, ::-1]


def products(a, b, table):
    return a @ table[:3] + (table[2:] @ b.T).T + jnp.einsum("ni,nj,nj->ni", a, b, a)


def switched(a, b, table):
    return jnp.where(b > 0, jax.nn.softplus(a), jnp.where(a > 0, a, lax.stop_gradient(a))) * table[0, 0]


def across(a, b, table):
    return jax.nn.logsumexp(a, 1, keepdims=True) + b.cumsum(1) + b.argmax(1)[:, None] + a.prod(1, keepdims=True)


def reshaped(a, b, table):
    first, second = jnp.split(jnp.concatenate([a, b], 1).reshape(-1, 2, 3), 2, 1)
    return first.squeeze(1) * second[:, 0] + jnp.stack([a, b]).sum(0) + jnp.pad(a, ((0, 0), (1, 0)))[:, :3]


def checked(a, b, table):
    extremes = lax.stop_gradient(a.max() - b.min(0))
    return jnp.where((a < 9).all() & (b > 0).any(), a + extremes, -jnp.inf)


def centred(a, b, table):
    return a - b.mean(0)


def grouped(a, b, table):
    return a + table.at[codes(b)[:, 0]].add(a / len(a))[0]


BY_ROWS = [looked_up, chosen, products, switched, across, reshaped]
ACROSS_ROWS = {
    "running sum": lambda a, b, table: a.cumsum(0),
    "reversed": lambda a, b, table: a[::-1] * b,
    "lagged": lambda a, b, table: jnp.roll(a, 1, 0) * b,
    "shifted": lambda a, b, table: lax.pad(a, 0.0, ((1, -1, 0), (0, 0, 0))) * b,
    "another's row": lambda a, b, table: a[abs(codes(b))[:, 0]],
    "folded": lambda a, b, table: a.reshape(3, -1).T * b,
    "sorted": lambda a, b, table: jnp.sort(a, 0) * b,
    "every pair": lambda a, b, table: (a @ b.T) @ a / len(a),
}


def likelihood(operations, rng):
    operands = [rng.integers(2 + count) for count in range(len(operations))]

    def logdensity(data, x):
        found = [data, data[:, ::-1] * x[:3]]
        for operation, other in zip(operations, operands, strict=True):
            found.append(jnp.sin(operation(found[-1], found[other], x.reshape(5, 3))))
        return (found[-1] * data).sum()

    return logdensity


def compared(logdensity, rows, rng):
    """The traced gradient, once it has given what `vmap` gives."""
    data, x = rng.normal(size=(rows, 3)), rng.normal(size=(PARAMETERS, 3))
    function = ChainFunction(lambda data, x: value_and_gradient(lambda x: logdensity(data, x), x), data, x[:, 0])

    def both(data, x):
        return function(data, x, -1), jax.vmap(jax.value_and_grad(logdensity, 1), (None, -1), -1)(data, x)

    for ours, expected in zip(*run_once(both, data, x), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-9, strict=True)
    return function


@pytest.fixture
def small_blocks(monkeypatch):
    for name, value in {"_BLOCK": 60, "_MOST_WHOLE": 200, "_FEWEST_ROWS": 11, "_LONG": 100}.items():
        monkeypatch.setattr(row_blocks, name, value)


@pytest.mark.parametrize("seed", SEEDS)
def test_sums_over_rows_go_by_blocks(seed, small_blocks):
    rng = np.random.default_rng(seed)
    operations = [BY_ROWS[seed % len(BY_ROWS)], *rng.choice(BY_ROWS, 2)]
    function = compared(likelihood(operations, rng), (101, 104)[seed % 2], rng)  # with a remainder, and without
    assert function.footprint() < function.largest_array() / 3


@pytest.mark.parametrize("operation", [checked, centred, grouped])
def test_rows_that_read_a_total_wait_for_it(operation, small_blocks, monkeypatch):
    monkeypatch.setattr(row_blocks, "_MOST_PASSES", 3)
    rng = np.random.default_rng(0)
    function = compared(likelihood([looked_up, operation, switched], rng), 101, rng)
    assert function.footprint() < function.largest_array() / 3


@pytest.mark.parametrize("name", ACROSS_ROWS)
def test_rows_that_read_each_other_stay_whole(name, small_blocks):
    rng = np.random.default_rng(0)
    function = compared(likelihood([products, ACROSS_ROWS[name]], rng), 101, rng)
    assert function.footprint() == function.largest_array()


def test_a_rule_that_fails_leaves_the_gradient_as_jax_made_it(small_blocks, monkeypatch):
    assert lean_gradient._WORKS
    monkeypatch.setattr(row_rules, "_SIZES", {})
    rng = np.random.default_rng(0)
    function = compared(likelihood([looked_up], rng), 101, rng)
    assert function.footprint() == function.largest_array()


@pytest.mark.parametrize(("columns", "by_blocks"), [(3, True), (30, False)])
def test_a_wide_data_matrix_stays_whole(columns, by_blocks):
    def gradient(data, x):
        return value_and_gradient(lambda x: jnp.sin(data @ x).sum(), x)

    function = ChainFunction(gradient, np.ones((20_000, columns)), np.ones(columns))
    assert (function.footprint() < 20_000) == by_blocks


def test_an_accelerator_gets_whole_arrays():
    data = np.ones(20_000)
    with platform.planning_for("gpu"):
        function = ChainFunction(lambda data, x: value_and_gradient(lambda x: jnp.sin(data * x).sum(), x), data, 0.0)
    assert "scan" not in {equation.primitive.name for equation in jaxprs.equations(function.program)}


def test_nothing_is_computed_twice_but_zeros_keep_their_signs():
    def function(x):
        gated = jnp.where(x > 0, x, lax.stop_gradient(x))
        return jnp.exp(gated) + jnp.exp(x), x * 0.0, x * -0.0, jnp.sin(x).size

    names = [step.name for step in dataflow.Dataflow(jax.make_jaxpr(function)(1.0)).steps]
    assert names == ["exp", "add", "mul", "mul"]


def test_a_regression_on_many_rows_has_its_exact_posterior():
    rng = np.random.default_rng(0)
    group = rng.integers(5, size=10_007)
    y = group + rng.normal(size=group.size)
    run = jaxmc.sample(lambda x, data: -0.5 * ((data[0] - x[data[1]]) ** 2).sum(), np.zeros(5), data=(y, group))
    counts = np.bincount(group)
    assert_follows((run.draws - np.bincount(group, y) / counts) * counts**0.5, stats.norm())
