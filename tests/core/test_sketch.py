"""A sketch in NumPy gives what the compiled program does, or nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc.core.xla import compilation, jaxprs
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.sketch import sketch

X = np.random.default_rng(0).normal(size=(4, 3))


def recursion(x):
    return lax.scan(lambda carry, row: (jnp.tanh(carry + row), carry), x[0], x, reverse=True)[1].sum()


PROGRAMS = {
    "indexed": lambda x: jax.nn.softplus(x[np.array([3, -1, 0])] * lax.stop_gradient(x[1, 2])).sum(),
    "a loop": recursion,
    "an operation that NumPy lacks": lambda x: lax.digamma(1 + x**2).sum(),
}
OUT_OF_RANGE = {
    "read": lambda x, i: x[jnp.stack([i, 0])],
    "slice": lambda x, i: x[i],
    "write": lambda x, i: x.at[jnp.stack([i, 0])].add(1.0),
    "update": lambda x, i: lax.dynamic_update_index_in_dim(x, x[0], i, 0),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_values_and_gradients_are_those_of_xla(name):
    program = jax.make_jaxpr(jax.value_and_grad(PROGRAMS[name]))(X)
    for ours, expected in zip(sketch(program, [X]), run_once(jaxprs.as_function(program), X), strict=True):
        np.testing.assert_allclose(ours, expected, strict=True)


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_an_index_out_of_range_gives_nothing(name):
    program = jax.make_jaxpr(OUT_OF_RANGE[name])(X, 0)
    assert [sketch(program, [X, index]) is None for index in (-5, -4, 3, 4)] == [True, False, False, True]


def test_a_long_program_or_a_callback_gives_nothing():
    long = np.zeros((10_000, 1))
    assert sketch(jax.make_jaxpr(recursion)(long), [long]) is None
    assert sketch(jax.make_jaxpr(lambda x: jax.pure_callback(np.sin, x, x))(X), [X]) is None


def test_a_converted_model_compiles_only_its_starter_and_its_chunk(monkeypatch):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effects", shape=3)[[0, 1, 2, 2, 1]], observed=X.ravel()[:5])
    compiled, compile_ = set(), compilation._compile
    monkeypatch.setattr(compilation, "_compile", lambda *given: compiled.add(given[0]) or compile_(*given))
    jaxmc.sample(**jaxmc.from_pymc(model), num_draws=200)
    assert len(compiled) == 2
