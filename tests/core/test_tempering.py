import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.core.tempering import temper


def target(x):
    return jnp.log(jnp.maximum(x, 0.0))


def reference(x):
    return -(x**2) / 2


def test_between_the_ends():
    assert temper(target, 0.25, reference)(2.0) == pytest.approx(0.25 * np.log(2) - 1.5)
    assert temper(target, 0.25)(2.0) == pytest.approx(0.25 * np.log(2))


@pytest.mark.parametrize(("beta", "hot", "cold"), [(0.0, reference, target), (1.0, target, reference)])
def test_a_weight_of_zero_cancels_an_infinite_value_and_gradient(beta, hot, cold):
    assert jax.jit(lambda beta: jax.value_and_grad(temper(cold, beta, hot))(-1.0))(beta) == (-0.5, 1.0)


def test_without_a_reference_the_impossible_stays_impossible():
    assert jax.value_and_grad(temper(target, 0.0))(-1.0) == (-np.inf, 0.0)


def test_tempering_twice_is_tempering_once_with_the_reported_beta_and_reference():
    twice = temper(temper(target, 0.5, reference), 0.4, lambda x: -x)
    assert twice.beta == pytest.approx(0.2)
    assert twice(3.0) == pytest.approx(temper(target, twice.beta, twice.reference)(3.0))
