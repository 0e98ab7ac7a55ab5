"""An executable is reused only for the same program on the same values, and callbacks never overlap."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxmc.core.xla import compilation, options
from jaxmc.core.xla.compilation import compile_in_background, run_optimised
from jaxmc.core.xla.fingerprint import dataflow_digest

NUMBER = jax.ShapeDtypeStruct((), float)


def aligned(values):
    """A copy at an address that JAX can use without copying."""
    room = np.empty(values.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: values.nbytes].view(values.dtype)
    copy[:] = values
    return copy


@pytest.mark.parametrize("make", [float, lambda value: np.full(40, value), lambda value: jnp.full(2, value)])
def test_an_executable_is_reused_only_for_the_same_constants(make):
    held = {"shift": make(1.0)}

    def function(x):
        return lax.fori_loop(0, 1, lambda _, y: y + jnp.mean(held["shift"]), x)

    first = compile_in_background(function, 1.0).result()
    assert compile_in_background(function, 2.0).result() is first
    held["shift"] = make(5.0)
    assert compile_in_background(function, 1.0).result()(1.0) == 6.0


@pytest.mark.parametrize("hold", [lambda y: y, jax.device_put, jnp.asarray])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_an_array_that_is_edited_after_it_was_compiled_in_misleads_no_later_program(hold, wrap):
    def total(y):
        y = hold(y)
        return float(run_optimised(wrap(lambda x: jnp.sum(x * y)), 1.0))

    first = aligned(np.full(4000, 5.0))
    assert total(first) == 20_000
    first -= 5
    assert total(aligned(np.full(4000, 5.0))) == 20_000
    assert total(first) == 0


def test_zeros_of_either_sign_are_told_apart():
    assert [run_optimised(lambda x, zero=zero: x / zero, 1.0) for zero in (0.0, -0.0)] == [np.inf, -np.inf]


class Total:
    def __init__(self, values):
        self.values = values

    def __call__(self, x):
        return np.sum(self.values) * np.asarray(x)

    of = __call__

    def __repr__(self):
        return "Total"

    def __eq__(self, other):
        return isinstance(other, Total)

    def __hash__(self):
        return 0


@pytest.mark.parametrize(
    "make", [Total, lambda y: Total(y).of, lambda y: functools.partial(lambda y, x: Total(y)(x), y)]
)
def test_callbacks_that_look_alike_are_told_apart(make):
    for middle in (1.0, 7.0):
        callback = make(np.where(np.arange(1200) == 600, middle, 0))
        assert run_optimised(lambda x, callback=callback: jax.pure_callback(callback, NUMBER, x), 1.0) == middle


def test_the_same_callback_compiles_once_and_follows_its_own_state():
    total = Total(np.ones(3))
    first = compile_in_background(lambda x: jax.pure_callback(total.of, NUMBER, x), 1.0).result()
    total.values = np.ones(4)
    again = compile_in_background(lambda x: jax.pure_callback(total.of, NUMBER, x), 1.0).result()
    assert again is first and again(1.0) == 4


def test_a_primitive_of_the_users_is_compiled_anew():
    scaled, held = Primitive("mul"), {}
    scaled.def_abstract_eval(lambda x: x)
    mlir.register_lowering(scaled, mlir.lower_fun(lambda x: x * held["factor"], multiple_results=False))
    for held["factor"] in (2.0, 3.0):
        assert run_optimised(scaled.bind, 1.0) == held["factor"]


def test_mutable_references_that_hold_equal_values_are_told_apart():
    first, second = jax.new_ref(jnp.ones(())), jax.new_ref(jnp.ones(()))
    assert run_optimised(lambda x: x * first[...], 1.0) == 1
    first[...] = 2.0
    assert run_optimised(lambda x: x * second[...], 1.0) == 1


def test_a_setting_that_changes_how_a_program_is_compiled_is_noticed():
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            draw = functools.partial(jax.random.normal, shape=(4,))
            np.testing.assert_array_equal(run_optimised(draw, jax.random.key(0)), draw(jax.random.key(0)))


def test_callbacks_overlap_neither_within_a_program_nor_between_threads():
    work, starts = np.zeros(5000), (0.0, 100.0)

    def through_work_array(x):
        work[:] = x
        time.sleep(0.002)
        return work

    def function(x):
        like = jax.ShapeDtypeStruct(work.shape, float)
        return [lax.map(lambda x: jax.pure_callback(through_work_array, like, x).mean(), x + k) for k in range(12)]

    program = compile_in_background(function, np.zeros(2)).result()
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda start: np.array(program(start + np.arange(2.0))), starts))
    for start, result in zip(starts, results, strict=True):
        np.testing.assert_array_equal(result, start + np.arange(12)[:, None] + np.arange(2))


def digest(function):
    return dataflow_digest(jax.make_jaxpr(function)(1.0, np.ones(3)))


def test_the_digest_for_other_processes_ignores_the_order_of_a_sum():
    assert digest(lambda a, b: 0 - a**2 - b.sum() + a * b[0]) == digest(lambda a, b: 0 + b[0] * a - b.sum() - a**2)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda a, b: a - b[0], lambda a, b: b[0] - a),
        (lambda a, b: (a > 1e6) + 2.0 * (b[0] > 1e7), lambda a, b: (a > 1e7) + 2.0 * (b[0] > 1e6)),
        (lambda a, b: b.at[a.astype(int)].get(mode="clip"), lambda a, b: b.at[a.astype(int)].get(mode="fill")),
        (
            lambda a, b: lax.fori_loop(0, 3, lambda _, x: x / a, b),
            lambda a, b: lax.fori_loop(0, 3, lambda _, x: a / x, b),
        ),
    ],
)
def test_the_digest_for_other_processes_sees_the_same_operations_wired_differently(one, other):
    assert digest(one) != digest(other)


@pytest.mark.parametrize("chosen", [None, options.RUN_ONCE, options.LARGE_ARRAYS, options.SMALL_ARRAYS])
@pytest.mark.parametrize("shortcuts", ["0", "1"])
def test_a_product_and_a_sum_over_many_rows_are_right(chosen, shortcuts, monkeypatch):
    """Under its default options, jaxlib 0.10.2 gets this wrong."""
    monkeypatch.setenv("JAXMC_SHORTCUTS", shortcuts)
    matrix, rows = np.split(np.random.default_rng(0).normal(size=(20_003, 3)), [3])
    squares = jax.vmap(lambda matrix, row: jnp.sum((matrix @ row) ** 2), (None, 0))
    program = compilation.compile_in_background(squares, matrix, rows, options=chosen).result()
    np.testing.assert_allclose(program(matrix, rows), ((rows @ matrix.T) ** 2).sum(axis=1))
