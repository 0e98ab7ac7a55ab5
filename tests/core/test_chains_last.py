import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc.core.xla import vector_math
from jaxmc.core.xla.batching import ChainFunction

INDEX = np.array([3, 0, 0, 2, 5])


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def recursion(matrix, x):
    def advance(carry, row):
        total, count = carry
        return (jnp.tanh(total * row[0] + row[1]), count + 1), (total * count, count)

    (total, _), (path, counts) = lax.scan(advance, (0.0, 0), (x, matrix[0]), reverse=True)
    return total + path @ counts


def shared_loop(matrix, x):
    return lax.fori_loop(0, (matrix[0, 0] > 0) + 3, lambda i, y: y.at[i].set(y[i + 1] * i), x)


def ragged_loop(matrix, x):
    return lax.while_loop(lambda carry: carry[1] < 20, lambda carry: (carry[0] + 1, carry[1] + jnp.exp(x[0])), (0, 0.0))


def with_gradient(function):
    return jax.value_and_grad(lambda matrix, x: jnp.sum(function(matrix, x)), argnums=1)


FUNCTIONS = {
    "broadcasts": with_gradient(lambda m, x: jax.nn.logsumexp(jnp.where(m > 0, m * x[:, None] + x, -jnp.inf), 0)),
    "products": with_gradient(lambda m, x: (x @ m @ x) * (m.T @ jnp.outer(x, x)).T[::2, ::-1]),
    "gathers": with_gradient(lambda m, x: x[INDEX] * jnp.zeros(6).at[INDEX].add(x[:5])[INDEX] + (m * x)[INDEX, 1]),
    "own indices": lambda m, x: (m[jnp.argmax(x)], x.at[jnp.argmin(x)].set(1.0), jnp.sort(x), x[jnp.argsort(x)]),
    "shapes": with_gradient(
        lambda m, x: jnp.pad(jnp.stack([x, m[0], jnp.cumsum(x)], -1).reshape(2, 9), 1) ** 2 + sum(jnp.split(x, 6))
    ),
    "logarithms": with_gradient(lambda m, x: jnp.log1p((m * x) ** 2) + jnp.log(jnp.clip(m + x, 0.1, 2)) + doubled(x)),
    "linear algebra": with_gradient(lambda m, x: jnp.linalg.solve(jnp.linalg.cholesky(m @ m.T + jnp.diag(x**2)), x)),
    "scan": with_gradient(recursion),
    "shared loop": shared_loop,
    "ragged loop": ragged_loop,
    "branches": lambda m, x: (lax.cond(m[0, 0] > 0, jnp.sin, lambda x: m[0], x), lax.cond(x[0] > 0, jnp.sin, abs, x)),
    "keys": lambda m, x: jax.random.normal(jax.random.split(jax.random.key((99 * x[0] ** 2).astype(int)))[1], (3,)),
    "shared only": lambda m, x: m.sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_chains_last_agrees_with_vmap(name):
    rng, function = np.random.default_rng(1), FUNCTIONS[name]
    matrix, chains = rng.normal(size=(6, 6)), rng.normal(size=(6, 6))  # as many chains as rows, to expose mix-ups
    traced = ChainFunction(function, matrix, chains[:, 0])
    ours, theirs = jax.jit(lambda m, x: (traced(m, x, -1), jax.vmap(function, (None, -1), -1)(m, x)))(matrix, chains)
    for mine, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(mine, expected, rtol=1e-10, atol=1e-12, strict=True)


def test_vector_logarithms_are_accurate_everywhere():
    sizes = np.concatenate([np.logspace(-300, 300, 5001), np.linspace(0.2, 3, 5001)])
    x = np.concatenate([sizes, -sizes, [0, 1, -1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(vector_math.log)(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(vector_math.log1p)(x), np.log1p(x), rtol=1e-15)
