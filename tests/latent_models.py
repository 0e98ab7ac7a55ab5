"""Small models of a flat vector whose first entries are hyperparameters, and their conditional maps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.scipy.stats import multivariate_normal, norm

from jaxmc.adaptation.conditional import probes, regression
from jaxmc.adaptation.conditional.quadratic import Budget, fitted
from jaxmc.adaptation.conditional.reading import Reading
from jaxmc.core.xla.straight_line import StraightLine

BUDGET = Budget(work=0, rounding=2.0**-52, room=int)
_rng = np.random.default_rng(0)
Y, X, GROUP = _rng.normal(1, 1, 60), _rng.normal(size=(60, 12)), _rng.permutation(60) % 12
_RING = np.roll(np.eye(30), 1, axis=1) + np.roll(np.eye(30), 5, axis=1)
NEIGHBOURS = _RING + _RING.T


def normal(x, mean=0.0, log_sd=0.0):
    return norm.logpdf(x, mean, jnp.exp(log_sd)).sum()


def centred(x):
    return normal(x[2], 0, 1.0) + normal(x[3:], x[2], x[0]) + normal(Y, x[3:][GROUP], x[1])


def non_centred(x):
    return normal(x[2:]) + normal(Y, x[2] + jnp.exp(x[0]) * x[3:][GROUP], x[1])


def sparse_design(x):
    return normal(x[1:], 0, x[0]) + normal(
        Y, BCOO((np.ones(60), np.column_stack([np.arange(60), GROUP])), shape=(60, 12)) @ x[1:]
    )


def horseshoe(x):
    return normal(x[13:], 0, x[0] + x[1:13]) + normal(Y, X @ x[13:])


def _covariance(x):
    sds, correlation = jnp.exp(x[:2]), jnp.tanh(x[2])
    return jnp.outer(sds, sds) * jnp.array([[1, correlation], [correlation, 1]])


def _with_slopes(x):
    effects = x[3:].reshape(12, 2)[GROUP]
    return normal(Y, effects[:, 0] + effects[:, 1] * X[:, 0])


def correlated(x):
    return multivariate_normal.logpdf(x[3:].reshape(12, 2), np.ones(2), _covariance(x)).sum() + _with_slopes(x)


def inverted(x):
    effects = x[3:].reshape(12, 2)
    return -jnp.einsum("gi,ij,gj", effects, jnp.linalg.inv(_covariance(x)), effects) / 2 + _with_slopes(x)


def smoother(x):
    return normal(jnp.diff(x[2:], 2), 0, x[0]) + normal(Y, x[2:], x[1])


def autoregression(x):
    return normal(x[3:], jnp.tanh(x[1]) * x[2:-1], x[0]) + normal(Y, x[2:])


def scanned(x):
    def step(carry, _):
        time, last, before = carry
        return (time + 1, x[2:][time], last), normal(x[2:][time], 1.2 * last - 0.4 * before, x[0])

    return jax.lax.scan(step, (0, 0.0, 0.0), length=60)[1].sum() + normal(Y, x[2:], x[1])


def proper_field(x):
    precision = jnp.exp(x[0]) * (4 * np.eye(30) - jax.nn.sigmoid(x[1]) * NEIGHBOURS)
    return -x[2:] @ precision @ x[2:] / 2 + normal(Y[:30], x[2:])


def field_that_sums_to_zero(x):
    first, second = np.nonzero(_RING)
    return normal(x[1:][first] - x[1:][second], 0, x[0]) + normal(x[1:].sum(), 0, -3.0) + normal(Y[:30], x[1:])


def spectral(x):
    sds = jnp.exp(x[0]) * (jnp.exp(-2 * x[1]) + np.arange(12.0) ** 2) ** -1
    return normal(x[2:]) + normal(Y, X @ (sds * x[2:]))


NORMAL = {
    centred: (2, 13),
    non_centred: (2, 13),
    sparse_design: (1, 12),
    horseshoe: (13, 12),
    correlated: (3, 24),
    inverted: (3, 24),
    smoother: (2, 60),
    autoregression: (2, 60),
    scanned: (2, 60),
    proper_field: (2, 30),
    field_that_sums_to_zero: (1, 30),
    spectral: (2, 12),
}
"""Those whose effects are normal given the hyperparameters, with the number of each."""


def reading(density, size):
    return Reading(StraightLine(jax.make_jaxpr(density)(np.zeros(size))), [], size)


def from_program(density, draws, budget=BUDGET):
    with np.errstate(all="ignore"):
        return reading(density, draws.shape[1]).fit(draws, budget)


def from_gradients(density, draws):
    slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))

    def evaluate(x):
        return tuple(map(np.asarray, slopes(x)))

    with np.errstate(all="ignore"):
        at = probes.Draws.at(evaluate, draws)
        found = probes.structure(evaluate, at)
        return fitted(regression.regressed(evaluate, at, found, BUDGET.rounding, np.random.default_rng(0)), BUDGET)


def conditional_draws(density, count, size, rows=100):
    """With standard normal hyperparameters, halved, and effects from the normal that Newton's method finds for each."""
    slopes = jax.jit(lambda x: (jax.grad(density)(x)[count:], -jax.hessian(density)(x)[count:, count:]))
    rng = np.random.default_rng(1)
    draws = np.hstack([rng.normal(0, 0.5, (rows, count)), np.zeros((rows, size))])
    for x in draws:
        for _ in range(6):
            gradient, precision = slopes(x)
            x[count:] += np.linalg.solve(precision, gradient)
        x[count:] += np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=size))
    return draws


def misfit(density, coordinates, theta):
    """How far the effects' gradient is from that of a standard normal, in root mean square."""

    def standardised(z):
        x, log_determinant = coordinates.original(z)
        return density(x) + log_determinant

    z = np.random.default_rng(2).normal(size=(len(theta), len(coordinates.centre)))
    z[:, : theta.shape[1]] = theta
    return np.sqrt(np.mean((jax.jit(jax.vmap(jax.grad(standardised)))(z) + z)[:, theta.shape[1] :] ** 2))
