"""The derivatives of the incomplete beta function, against differences of SciPy's values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxmc.core.betainc import betainc, with_derivatives

SHAPES = (0.05, 0.5, 1, 3, 40, 2000)
A, B, QUANTILE = np.array([*itertools.product(SHAPES, SHAPES, (1e-9, 0.01, 0.4, 0.6, 0.99))]).T
X = special.betaincinv(A, B, QUANTILE).clip(max=1 - 1e-6)


def differences(function, at, step):
    return (8 * (function(at + step) - function(at - step)) - function(at + 2 * step) + function(at - 2 * step)) / (
        12 * step
    )


def test_each_derivative():
    found = jax.jit(jax.grad(lambda *given: betainc(*given).sum(), (0, 1, 2)))(A, B, X)
    expected = (
        differences(lambda a: special.betainc(a, B, X), A, 1e-4 * np.minimum(A, np.sqrt(A))),
        differences(lambda b: special.betainc(A, b, X), B, 1e-4 * np.minimum(B, np.sqrt(B))),
        differences(lambda x: special.betainc(A, B, x), X, 1e-4 * np.minimum(X, 1 - X)),
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_ends_and_single_precision(float32):
    slopes = jax.vmap(jax.grad(betainc, (0, 1)), (None, None, 0))(2.0, 1.0, jnp.array([0, 0.25, 1]))
    np.testing.assert_allclose(slopes[0], [0, 0.25**2 * np.log(0.25), 0], rtol=1e-5)
    assert slopes[1][0] == slopes[1][2] == 0


def test_the_centre_of_a_student_t_has_a_gradient():
    assert jax.grad(lambda nu: betainc(nu / 2, 0.5, nu / (nu + 0.0)))(4.0) == 0


def test_they_reach_a_function_that_calls_jaxs_own_and_leave_jax_as_it_is():
    def total(a):
        return jax.lax.scan(lambda sum, x: (sum + jax.scipy.special.betainc(a, 1, x), None), 0.0, np.array([0.2, 0.9]))[
            0
        ]

    slope = jax.grad(lambda a: with_derivatives(lambda: total(a)))(3.0)
    assert slope == pytest.approx(0.2**3 * np.log(0.2) + 0.9**3 * np.log(0.9))
    with pytest.raises(ValueError, match="not supported"):
        jax.grad(total)(3.0)
