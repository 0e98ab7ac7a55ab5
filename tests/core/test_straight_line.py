"""A program gives the same in NumPy, as a list of simple steps, as it does in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.straight_line import StraightLine

ROWS, COLUMNS = np.array([2, 0, -1, 2, 7]), np.array([1, 3, 0, 1, 2])
MATRIX = np.random.default_rng(0).normal(size=(3, 3)) + 3 * np.eye(3)
FUNCTIONS = {
    "gathers": lambda x: jnp.hstack([x[ROWS, COLUMNS], x[:, COLUMNS].ravel(), x[ROWS, 1:3].ravel()]),
    "batched gather": lambda x: jnp.take_along_axis(x, COLUMNS[:3, None], 1),
    "scatters": lambda x: x.at[ROWS, COLUMNS].add(x[0, 0]).at[ROWS[:2], 1:].set(x[1:, :3]),
    "slices": lambda x: lax.dynamic_update_slice(x[::-1], lax.dynamic_slice(x, (2, 1), (2, 2)), (0, 3))[:, ::2],
    "shapes": lambda x: jnp.stack(jnp.split(jnp.tile(x.T, (1, 2)), 2)).reshape(2, 1, -1).squeeze(1),
    "padding": lambda x: lax.pad(x, x[0, 0], [(1, -1, 1), (-1, 2, 0)]),
    "products": lambda x: jnp.einsum("bij,jbk->kib", x.reshape(2, 2, 3), x.reshape(3, 2, 2)).cumsum(1),
    "functions": lambda x: (
        jax.nn.softplus(x) * jax.nn.logsumexp(x, 0) / jnp.clip(x, 0.1, 0.5) ** 1.5 + jnp.tril(x) ** 3
    ),
    "branches": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x) + lax.cond(x[0, 0] < 0, jnp.sin, jnp.cos, x) ** 2,
    "scan": lambda x: lax.scan(lambda c, row: ((c[0] + 1, row, c[1]), c[0] * row - c[2]), (2, x[0], x[1]), x)[1],
    "running product": lambda x: x.cumprod(1) + lax.cumprod(x, 0, reverse=True),
    "cholesky": lambda x: jnp.linalg.cholesky(x @ x.T),
    "solve": lambda x: jnp.linalg.solve(x @ x.T, x),
    "triangles": lambda x: solve_triangular(x[:, :3], x, trans=1) + solve_triangular(x[:, 1:], x, lower=True),
    "fixed triangle": lambda x: solve_triangular(MATRIX, x) + solve_triangular(MATRIX, x, lower=True, trans=1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_steps_give_what_jax_does_and_leave_it_nothing_that_varies(name, monkeypatch):
    x = np.random.default_rng(1).normal(size=(3, 4))
    expected, program = jax.jit(FUNCTIONS[name])(x), StraightLine(jax.make_jaxpr(FUNCTIONS[name])(x))
    constants = program.constants([])
    monkeypatch.delattr(jaxprs, "bind")
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(program.run(constants, x, None), expected, atol=1e-12)
