"""Better coordinates than a library's own for a covariance matrix and a simplex.

The leaf of the position stays in the library's coordinates. Each support here covers all of those, in another way.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.support import Support


@dataclasses.dataclass(frozen=True, repr=False)
class CovarianceCoordinates(Support):
    """Log sds and partial correlations, in place of the entries of a Cholesky factor with the log of its diagonal.

    In those, an sd that shrinks squeezes the whole of its row, which is a funnel. The leaf's last axis has the rows one
    after another, as in PyMC; or with `diagonal_last` it has the diagonal after the rest, as in NumPyro.
    """

    diagonal_last: bool = False

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        is_diagonal, diagonals, earlier = self._layout(free)
        # Each entry takes tanh of the row's length that is left, and leaves 1 / cosh of it.
        log_cosh = jnp.where(is_diagonal, 0, jnp.logaddexp(free, -free) - math.log(2))
        log_left = free[..., diagonals] - jnp.sum(earlier * log_cosh[..., None, :], axis=-1)
        value = jnp.where(is_diagonal, log_left, jnp.exp(log_left) * jnp.tanh(free))
        return value, jnp.sum(jnp.where(is_diagonal, 0, log_left))

    def unconstrain(self, value: Array) -> Array:
        is_diagonal, diagonals, earlier = self._layout(value)
        squares = jnp.where(is_diagonal, jnp.exp(2 * value), value**2)
        in_row = diagonals[:, None] == diagonals
        after = jnp.sum(earlier.T * squares[..., None, :], axis=-1)
        whole = jnp.sum(in_row * squares[..., None, :], axis=-1)
        return jnp.where(is_diagonal, jnp.log(whole) / 2, jnp.arcsinh(value / jnp.sqrt(after + is_diagonal)))

    def _layout(self, leaf: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry: whether it is on the diagonal, the place of its row's that is, and those left of it."""
        rows, columns = np.tril_indices((math.isqrt(8 * leaf.shape[-1] + 1) - 1) // 2)
        order = np.argsort((rows == columns) * self.diagonal_last, kind="stable")
        rows, columns = rows[order], columns[order]
        earlier = (rows[:, None] == rows) & (columns[:, None] > columns)
        return rows == columns, np.flatnonzero(rows == columns)[rows], earlier


@dataclasses.dataclass(frozen=True, repr=False)
class SimplexCoordinates(Support):
    """Stick-breaking, under which a Dirichlet's coordinates are independent, in place of PyMC's centred logarithms."""

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        logs = broken_stick(free)
        return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1], -free[..., 0].size * math.log(logs.shape[-1])

    def unconstrain(self, value: Array) -> Array:
        logs = jnp.concatenate([value, -value.sum(axis=-1, keepdims=True)], -1)
        return value - jax.lax.cumlogsumexp(logs, logs.ndim - 1, reverse=True)[..., 1:] + _offsets(value)


def broken_stick(free: Array) -> Array:
    """The logs of a simplex's shares, of which there is one more than coordinates."""
    logits = free - _offsets(free)
    nothing = jnp.zeros_like(free, shape=(*free.shape[:-1], 1))
    log_shares = jnp.concatenate([jax.nn.log_sigmoid(logits), nothing], -1)
    return log_shares + jnp.concatenate([nothing, jax.nn.log_sigmoid(-logits).cumsum(-1)], -1)


def _offsets(leaf: Array) -> np.ndarray:
    """So that zeros stand for equal shares."""
    return np.log(np.arange(leaf.shape[-1], 0, -1)).astype(leaf.dtype)
