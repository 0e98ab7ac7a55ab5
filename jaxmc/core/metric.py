"""Linear maps L from whitened coordinates to a position's own. L Lᵀ is a proposal's covariance, or an inverse mass."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.errors import JaxmcError
from jaxmc.core.struct import Fields, Struct
from jaxmc.core.trees import Numbers
from jaxmc.core.validation import is_traced, one_of
from jaxmc.core.xla import platform

KINDS = ("auto", "diagonal", "dense", "low_rank", "identity")
_LARGEST_FUSED = 32 * 32


def _product(matrix: Numbers, vector: Numbers) -> Array:
    if matrix.size <= _LARGEST_FUSED and not platform.on_cpu():
        return jnp.sum(matrix * vector, axis=-1)  # which fuses with its neighbours, as a library's product would not
    # A GPU's default rounds factors to 10 bits, too few for a strongly correlated target.
    return jnp.matmul(matrix, vector, precision="highest")


class Metric(Struct):
    """A linear map L from whitened coordinates to a position's own, which preconditions a kernel's steps.

    L Lᵀ is a proposal's covariance, or HMC's inverse mass matrix. This class is the identity. Warm-up gives a
    `VectorKernel` a diagonal, dense or low-rank subclass, with the same four methods.

    Example:
        >>> import jaxmc, numpy as np
        >>> metric = jaxmc.random_walk(metric=np.array([4.0, 9.0])).metric
        >>> metric.unwhiten(np.ones(2)).tolist()
        [2.0, 3.0]
    """

    def unwhiten(self, white: Array) -> Array:
        """L z: a whitened step as a step of the position."""
        return white

    def whiten_gradient(self, gradient: Array) -> Array:
        """Lᵀ g: the gradient with respect to the whitened coordinates."""
        return gradient

    def whiten(self, step: Array) -> Array:
        """L⁻¹ x: the inverse of `unwhiten`."""
        return step

    def log_determinant(self) -> Array | float:
        """log |L|."""
        return 0.0


class Diagonal(Metric):
    """L = diag(scale)."""

    scale: Numbers

    def unwhiten(self, white: Array) -> Array:
        return self.scale * white

    def whiten_gradient(self, gradient: Array) -> Array:
        return self.scale * gradient

    def whiten(self, step: Array) -> Array:
        return step / self.scale

    def log_determinant(self) -> Array | float:
        return jnp.log(self.scale).sum()


class Dense(Metric):
    """L is a lower-triangular Cholesky factor."""

    factor: Numbers
    transposed: Numbers
    """Kept too, because XLA would otherwise make it anew at every leapfrog step."""

    @classmethod
    def of(cls, factor: Numbers) -> "Dense":
        return cls(factor=factor, transposed=factor.mT.copy())

    def unwhiten(self, white: Array) -> Array:
        return _product(self.factor, white)

    def whiten_gradient(self, gradient: Array) -> Array:
        return _product(self.transposed, gradient)

    def whiten(self, step: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(self.factor, step, lower=True)

    def log_determinant(self) -> Array | float:
        return jnp.log(jnp.diagonal(self.factor)).sum()


class LowRank(Metric):
    """L = diag(scale) (I + Uᵀ diag(stretch − 1) U), where the rows of U, the `directions`, are orthonormal or zero."""

    scale: Numbers
    directions: Numbers
    stretch: Numbers

    def unwhiten(self, white: Array) -> Array:
        return self.scale * self._stretched(white, self.stretch)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._stretched(self.scale * gradient, self.stretch)

    def whiten(self, step: Array) -> Array:
        return self._stretched(step / self.scale, 1 / self.stretch)

    def log_determinant(self) -> Array | float:
        return jnp.log(self.scale).sum() + jnp.log(self.stretch).sum()

    def _stretched(self, vector: Array, stretch: Numbers) -> Array:
        return vector + _product(self.directions.T, (stretch - 1) * _product(self.directions, vector))


MetricLike: TypeAlias = Metric | str | Numbers | None
"""A kernel's `metric` argument: a metric, the kind to learn, variances or a covariance, or None for the default."""


def metric_fields(metric: MetricLike, *, scale_given: bool) -> Fields:
    """A kernel's `metric` and `metric_kind` fields from its `metric` argument.

    A step size that the user gives is in the position's own units, so then the default is the identity.
    """
    if metric is None:
        metric = "identity" if scale_given else "auto"
    if isinstance(metric, str):
        return {"metric": Metric() if metric == "identity" else None, "metric_kind": one_of("metric", metric, KINDS)}
    return {"metric": metric if isinstance(metric, Metric) else _from_covariance(metric), "metric_kind": "auto"}


def _from_covariance(covariance: Numbers) -> Metric:
    if is_traced(covariance):
        diagonal = jnp.ndim(covariance) == 1
        return Diagonal(scale=jnp.sqrt(covariance)) if diagonal else Dense.of(jnp.linalg.cholesky(covariance))
    array = np.asarray(covariance)
    if array.dtype.kind in "iuf" and np.isfinite(array).all():
        if array.ndim == 1 and (array > 0).all():
            return Diagonal(scale=np.sqrt(array))
        if array.ndim == 2 and array.shape[0] == array.shape[1] and np.allclose(array, array.T, rtol=1e-5, atol=0):
            try:
                return Dense.of(np.linalg.cholesky(array))
            except np.linalg.LinAlgError:
                pass
    raise JaxmcError(
        f"metric must be one of {', '.join(map(repr, KINDS))}, a vector of positive variances or a symmetric "
        f"positive-definite covariance matrix, got {covariance!r}."
    )
