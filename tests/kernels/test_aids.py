"""Aids keep their density, however badly they fit it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.kernels.aids.jumps import Jumps
from jaxmc.kernels.aids.slices import Slices
from jaxmc.kernels.aids.tails import Tails
from jaxmc.kernels.aids.wall import Wall
from tests import harness

INNER = (jaxmc.microcanonical(0.5, 3),)
TAILS = Tails(kernels=INNER, indices=np.array([1, 2]), centres=np.array([1.0, 4.0]), scales=np.array([0.5, 2.0]))


def jumps(count):
    """Components that overlap, so that the choice among them matters."""
    rng = np.random.default_rng(0)
    factors = (np.eye(3) + 0.3 * rng.normal(size=(count, 3, 3))) * rng.uniform(0.5, 1.5, (count, 1, 1))
    arrays = {"factors": factors, "inverses": np.linalg.inv(factors), "log_volumes": np.linalg.slogdet(factors)[1]}
    weights = np.append(rng.dirichlet(np.full(count - 1, 4)), 0)
    return Jumps(kernels=INNER, weights=weights, means=rng.normal(1.5, 1, (count, 3)), **arrays)


def slices():
    return Slices(kernels=INNER, indices=np.array([0, 2]), widths=np.array([1.0, 3.0]))


def above_a_parabola(x):
    gap = x[1] - x[0] ** 2
    return jnp.where(gap > 0, -0.4 * jnp.log(gap) - gap - x[0] ** 2 / 2, -jnp.inf)


def parabola_draws(count=4000):
    rng = np.random.default_rng(0)
    first = rng.normal(size=count)
    return np.stack([first, first**2 + rng.gamma(0.6, size=count)], axis=1)


def wall(axis, ends):
    return Wall(kernels=INNER, indices=np.arange(2), widths=np.ones(2), axis=np.int32(axis), ends=np.array(ends))


def without(monkeypatch, kind, **parts):
    chart = kind.chart
    monkeypatch.setattr(kind, "chart", lambda *arguments: chart(*arguments)._replace(**parts))


@pytest.mark.parametrize("kernel", [jumps(3), jumps(5), slices(), TAILS])
def test_it_is_exact(kernel):
    harness.assert_invariant(kernel)


@pytest.mark.parametrize(("axis", "ends"), [(1, [30.0, -30.0]), (1, [2.0, 0.5]), (0, [0.0, 9.0])])
def test_a_wall_is_exact_even_where_it_is_not_found(axis, ends):
    harness.assert_invariant(wall(axis, ends), above_a_parabola, parabola_draws())


def test_harness_catches_jumps_that_ignore_the_choice_of_chart(monkeypatch):
    without(monkeypatch, Jumps, log_chance=None)
    harness.assert_caught(jumps(5))


def test_harness_catches_a_wall_with_no_jacobian(monkeypatch):
    without(monkeypatch, Wall, offset=lambda z: 0.0)
    harness.assert_caught(wall(1, [30.0, -30.0]), above_a_parabola, parabola_draws())
