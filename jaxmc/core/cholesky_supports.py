"""Supports for the Cholesky factors of covariance and correlation matrices."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.support import Shape, Support, is_one


class _CovarianceCholesky(Support):
    """`jaxmc.covariance_cholesky`, the support of a lower-triangular L with a positive diagonal.

    L Lᵀ is then a covariance matrix. The density is with respect to the lower triangle of L.
    Give it as `support=`, and write the density on the natural scale. The Jacobian is added for you.

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda L: -0.5 * (L**2).sum(), np.eye(2), support=jaxmc.covariance_cholesky)
        >>> print(run.draws[..., 0, 0].min() > 0, run.draws[..., 0, 1].any())
        True False
    """

    name = "covariance_cholesky"

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        lower = _fill_lower(free, 0)
        logs = jnp.diagonal(lower, axis1=-2, axis2=-1)
        return jnp.where(np.eye(lower.shape[-1], dtype=bool), jnp.exp(logs)[..., None], lower), logs.sum()

    def unconstrain(self, value: Array) -> Array:
        rows, columns = np.tril_indices(value.shape[-1])
        entries = value[..., rows, columns]
        return jnp.where(rows == columns, jnp.log(jnp.where(rows == columns, entries, 1.0)), entries)

    def contains(self, value: Array) -> Array | bool:
        return _is_cholesky(value)

    def free_shape(self, shape: Shape) -> Shape:
        return _triangle_shape(shape, 0)

    def fixed_entries(self, shape: Shape) -> np.ndarray:
        return np.triu(np.ones(shape, bool), 1)


class _CorrelationCholesky(Support):
    """`jaxmc.correlation_cholesky`, the support of a lower-triangular L with a positive diagonal and unit rows.

    L Lᵀ is then a correlation matrix. The density is with respect to the entries of L below its diagonal.
    Give it as `support=`, and write the density on the natural scale. The Jacobian is added for you.
    Each of those entries takes the share tanh(free) of what is left of its row's unit length.

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda L: 0.0, np.eye(2), support=jaxmc.correlation_cholesky)
        >>> print(f"{abs(run.draws[..., 1, 0]).mean():.1f}")  # the correlation is uniform
        0.5

    References:
        Lewandowski, Kurowicka and Joe (2009), Generating random correlation matrices based on vines and extended onion
            method.
    """

    name = "correlation_cholesky"

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        lower = _fill_lower(free, -1)
        size = lower.shape[-1]
        log_sech = math.log(2) - jnp.logaddexp(lower, -lower)
        log_left = log_sech.cumsum(-1) - log_sech
        value = (jnp.tanh(lower) + np.eye(size, dtype=free.dtype)) * jnp.exp(log_left)
        return value, jnp.sum(jnp.tril(2 * log_sech + log_left, -1))

    def unconstrain(self, value: Array) -> Array:
        rows, columns = np.tril_indices(value.shape[-1], -1)
        rest_of_row = jnp.sqrt(jax.lax.cumsum(value**2, value.ndim - 1, reverse=True))
        return jnp.arcsinh(value[..., rows, columns] / rest_of_row[..., rows, columns + 1])

    def contains(self, value: Array) -> Array | bool:
        return _is_cholesky(value) & is_one((value**2).sum(-1))

    def free_shape(self, shape: Shape) -> Shape:
        return _triangle_shape(shape, -1)

    def fixed_entries(self, shape: Shape) -> np.ndarray:
        return np.triu(np.ones(shape, bool), 1) | (np.arange(shape[-1]) == 0)[:, None]


def _is_cholesky(value: Array) -> Array:
    diagonal, (rows, columns) = np.arange(value.shape[-1]), np.triu_indices(value.shape[-1], 1)
    return (value[..., diagonal, diagonal] > 0).all() & (value[..., rows, columns] == 0).all()


def _triangle_shape(shape: Shape, offset: int) -> Shape:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] + offset < 1:
        raise ValueError(f"it needs a square matrix of side {1 - offset} or more")
    side = shape[-1] + offset
    return (*shape[:-2], side * (side + 1) // 2)


def _fill_lower(entries: Array, offset: int) -> Array:
    side = (math.isqrt(8 * entries.shape[-1] + 1) - 1) // 2 - offset
    index = np.zeros((side, side), int)
    index[np.tril_indices(side, offset)] = np.arange(entries.shape[-1])
    return jnp.tril(entries[..., index], offset)


covariance_cholesky = _CovarianceCholesky()
correlation_cholesky = _CorrelationCholesky()
