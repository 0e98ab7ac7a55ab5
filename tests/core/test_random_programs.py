"""Random programs, made of the operations that `chains_last` has rules for, give what `jax.vmap` gives.

A program is a chain of operations, each of which takes two earlier values. Every value is a (4, 3) array, which may be
shared by the chains or their own. Indices run from −9 to 9, so many are negative or out of range.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc.core.xla import chains_last, jaxprs, row_blocks
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.dataflow import Dataflow

SHAPE, SEEDS = (4, 3), range(16)
MODES = [None, "clip", "fill", "promise_in_bounds"]


def indices(a):
    return jnp.round(9 * jnp.sin(7 * lax.stop_gradient(a))).astype(int)


def index(a):
    return indices(a)[0, 0]


def unary(a, b, rng):
    functions = [jnp.abs, jnp.ceil, jnp.cos, lax.erf, lax.erfc, jnp.exp, jnp.exp2, jnp.expm1, jnp.floor, jnp.negative]
    positive = [lax.digamma, lax.lgamma, jnp.log, jnp.log1p, lax.rsqrt, jnp.sqrt, lambda x: lax.erf_inv(x / (1 + x))]
    more = [lax.logistic, jnp.round, jnp.sign, jnp.sin, jnp.square, jnp.tanh, lambda x: jnp.tan(x / 9), jnp.copy]
    return sum(f(a) for f in functions + more) / 9 + sum(f(0.5 + b**2) for f in positive) / 9


def binary(a, b, rng):
    compared = ((a < b) & (a >= -b)) ^ ((a <= 0.1) | ~(b > a)) ^ (a == b) ^ (a != b[0]) ^ jnp.isfinite(b)
    return jnp.where(compared, jnp.maximum(a, b[0]) / (2 + b**2), jnp.minimum(a, b[:, :1]) * jnp.arctan2(a, b + 5))


def powers(a, b, rng):
    return (
        (1 + a**2) ** jnp.tanh(b) + lax.clamp(-0.5, a, 0.5) + lax.clamp(b - 1, a, b + 1) + lax.rem(a, 3 + b**2) + a**3
    )


def bits(a, b, rng):
    i, j = indices(a), abs(indices(b))
    return (lax.population_count(i << j) + (i >> j) + lax.shift_right_logical(j, j % 3) + (i & j)) / 60 + a


def reductions(a, b, rng):
    axis = int(rng.integers(2))
    # The gradient of a maximum is 0 / 0 if XLA computes its operand twice and rounds differently, under `vmap` too.
    extremes = sum(f(lax.stop_gradient(a), axis, keepdims=True) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin))
    total = extremes + a.sum(axis, keepdims=True) + a.prod(axis, keepdims=True)
    total += (b > 0).any(axis, keepdims=True) + (b > -1).all()
    return total / 6 + b


def running(a, b, rng):
    axis, reverse = int(rng.integers(2)), bool(rng.integers(2))
    return sum(f(a, axis, reverse) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp)) / 5 + b


def shapes(a, b, rng):
    joined = jnp.concatenate([a, b[::-1]], int(rng.integers(2))).reshape(2, 4, 3)
    first, second = jnp.split(lax.optimization_barrier(joined), 2)
    rows = jnp.unstack(jnp.stack([first[0], second.squeeze(0), b], int(rng.choice([0, -1]))).reshape(3, 4, 3))
    return rows[0] - rows[1] * rows[2][::2, 1:2].sum() + lax.reshape(a, SHAPE, (1, 0))


def products(a, b, rng):
    return a @ (b.T @ a) / 4 + jnp.sort(b, 0) + jnp.pad(a, 1)[:4, 2:]


def scalar_index(a, b, rng):
    i = index(b)
    return a[i] + a[:, i][:, None] + a[i, -i] + lax.dynamic_slice(a, (i, 1 - i), (2, 2)).sum()


def scalar_update(a, b, rng):
    i = index(b)
    return lax.dynamic_update_slice(a, b[:2, :2], (i, -i)) + a.at[i].set(b[1]) + b.at[1, i].add(a[0, 0])


def gather(a, b, rng):
    i, mode = indices(b), MODES[rng.integers(4)]
    along = jnp.take_along_axis(a, i, 0, mode="clip")
    return a.at[i[:, 0]].get(mode=mode, fill_value=2) + a.at[i, i[::-1]].get(mode=mode, fill_value=-1) + along


def scatter(a, b, rng):
    i, mode = indices(b), MODES[rng.integers(3)]
    distinct = index(b) + jnp.arange(2)  # which of two writes to one place wins is not defined
    written = a.at[distinct].set(b[:2], mode="drop") + b.at[i[0], i[1]].add(a[2], mode=mode)
    return written + a.at[i[:, 0]].add(a, mode=mode) + jax.ops.segment_sum(a, i[:, 1], 4)


def scan(a, b, rng):
    inner = operation(rng, 1)

    def advance(carry, row):
        value, count = carry
        return (inner(value, b + row), count + 1), value[count] * count

    (last, _), rows = lax.scan(advance, (b, 0), a, reverse=bool(rng.integers(2)), unroll=int(rng.integers(1, 3)))
    return last + rows


def branch(a, b, rng):
    first, second = operation(rng, 1), operation(rng, 1)
    return lax.switch(index(a), [first, second, lambda a, b: b], a, b)


def call(a, b, rng):
    return [jax.jit, jax.checkpoint][rng.integers(2)](operation(rng, 1))(a, b) + jax.nn.relu(a)


def loop(a, b, rng):
    inner, last = operation(rng, 1), abs(index(b)) % 4
    a, b = lax.stop_gradient((a, b))
    return lax.while_loop(lambda c: c[0] < last, lambda c: (c[0] + 1, inner(c[1], c[2]), c[1]), (0, a, b))[1]


FLAT = [unary, binary, powers, bits, reductions, running, shapes, products]
INDEXING = [scalar_index, scalar_update, gather, scatter]
NESTED = [scan, branch, call, loop]


def operation(rng, depth):
    choices = FLAT + 2 * INDEXING + (2 * NESTED if depth == 0 else [])
    chosen, seed = choices[rng.integers(len(choices))], rng.integers(2**32)
    return lambda a, b: jnp.sin(chosen(a, b, np.random.default_rng(seed)))


def random_program(seed):
    rng = np.random.default_rng(seed)
    steps = [(operation(rng, 0), *rng.integers(4 + count, size=2)) for count in range(5)]

    def values(shared, own):
        found = [*shared, *own]
        for step, first, second in steps:
            found.append(step(found[first], found[second]))
        return sum(found[4:]).sum(), found[4:]

    return jax.value_and_grad(values, 1, has_aux=True)


def traced(seed):
    return jax.make_jaxpr(random_program(seed))([np.zeros(SHAPE)] * 2, [np.zeros(SHAPE)] * 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_gradients_are_those_of_vmap(seed, monkeypatch):
    monkeypatch.setattr(chains_last, "_LONG", 1)  # so that the rules for long arrays are reached too
    rng = np.random.default_rng([seed, 1])
    chains = rng.choice([1, 3, 4])  # as many as an axis is long, to expose mix-ups
    shared, own = list(rng.normal(size=(2, *SHAPE))), list(rng.normal(size=(2, *SHAPE, chains)))
    program = traced(seed)
    assert chains_last.handles(program)
    graph = Dataflow(program)
    simplified = jax.make_jaxpr(lambda *arrays: row_blocks.run(graph, [], *arrays))(*program.in_avals)

    def both(shared, own):
        plain = jax.vmap(lambda own: jaxprs.as_function(program)(*shared, *own), -1, -1)
        return [chains_last.evaluate(each, shared, own) for each in (program, simplified)], plain(own)

    results, plain = run_once(both, shared, own)
    for result in results:
        for ours, expected in zip(result, plain, strict=True):
            assert np.isfinite(expected).all()
            np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-9, strict=True)


def test_the_programs_reach_every_rule():
    used = {equation.primitive.name for seed in SEEDS for equation in jaxprs.equations(traced(seed))}
    rules = {*chains_last.ELEMENTWISE, *chains_last._BY_AXIS, *chains_last._SHAPE_RULES, *chains_last._CONTROL_FLOW}
    assert rules - used <= {
        "jaxmc_threefry",
        "stop_gradient",
    }  # the first is in every kernel's tests; `grad` drops the other
