"""Constrained sets, each with a smooth map onto it from unconstrained space.

A density on a set of lower dimension is taken with respect to its free entries, as in Stan: all but the last of a
simplex or of a sum to zero, the lower triangle of a covariance factor, and the strict one of a correlation factor.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers
from jaxmc.core.validation import strict_keywords

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Support:
    """The whole real line, and the base of every other support."""

    units: tuple[float, ...] | None = dataclasses.field(default=None, compare=False, kw_only=True)
    """A scale for each free entry, which a kernel may adopt. It does not change the set."""

    has_radius: ClassVar[bool] = False
    """Whether the free entries hold more than the value does, which `with_new_radius` then draws afresh."""

    may_underflow: ClassVar[bool] = False
    """Whether a density may have mass at values too small for a float, for which `shortfall` then accounts."""

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        """The point in the set, and the log of the map's Jacobian determinant."""
        return free, 0.0

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        return value

    def with_new_radius(self, key: Array, free: Array) -> Array:
        """Other free entries for the same value, drawn from their distribution given it."""
        return free

    def shortfall(self, value: Array) -> Array:
        """How far the logarithm of what each entry stands for lies below the entry's own."""
        return jnp.zeros_like(value)

    def contains(self, value: Array) -> Array | bool:
        """Whether the whole array lies in the set."""
        return True

    def accepts(self, start: Array) -> Array | bool:
        """Whether `unconstrain` can take this start."""
        return self.contains(start)

    def free_shape(self, shape: Shape) -> Shape:
        """The unconstrained shape for a leaf of this shape. Raises ValueError if the set has no such leaf."""
        return shape

    def ends(self) -> tuple[Numbers, Numbers]:
        """An interval's lower and upper bounds. Any other set gives infinite ones."""
        return -np.inf, np.inf

    def fixed_entries(self, shape: Shape) -> np.ndarray:
        """Which entries of a leaf have one value all over the set."""
        return np.zeros(shape, bool)

    def __repr__(self) -> str:
        """The name that this module gives it."""
        return next((name for name, each in globals().items() if isinstance(each, Support) and each == self), "real")


class _Positive(Support):
    """`jaxmc.positive`, the support in which every element is above 0.

    Give it as `support=`, for the whole position or for one leaf, as in `{"tau": jaxmc.positive}`. Write the density on
    the natural scale. A continuous kernel moves the logarithm, and the Jacobian is added for you.

    Example:
        >>> import jaxmc
        >>> run = jaxmc.sample(lambda x: -x, 1.0, support=jaxmc.positive)
        >>> print(run.draws.min() > 0, f"{run.draws.mean():.0f}")
        True 1
    """

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        return jnp.exp(free), free.sum()

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value)

    def contains(self, value: Array) -> Array | bool:
        return (value > 0).all()


@dataclasses.dataclass(frozen=True, repr=False)
class _Interval(Support):
    lows: tuple[float, ...]
    highs: tuple[float, ...]
    shape: Shape

    def ends(self) -> tuple[Numbers, Numbers]:
        return np.reshape(self.lows, self.shape), np.reshape(self.highs, self.shape)

    def _frame(self, like: Array) -> tuple[Numbers, Numbers, Numbers]:
        """(origin, extent, bounded): a value is origin + extent × (sigmoid if bounded, else exp)."""
        low, high = (end.astype(like.dtype) for end in self.ends())
        bounded = np.isfinite(low) & np.isfinite(high)
        extent = np.where(bounded, high - low, np.where(np.isfinite(low), 1, -1)).astype(like.dtype)
        return np.where(np.isfinite(low), low, high), extent, bounded

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        origin, extent, bounded = self._frame(free)
        log_rest = jnp.where(bounded, jax.nn.log_sigmoid(-free), 0.0)
        log_part = jnp.where(bounded, jax.nn.log_sigmoid(free), free)
        return origin + extent * jnp.exp(log_part), jnp.sum(np.log(np.abs(extent)) + log_part + log_rest)

    def unconstrain(self, value: Array) -> Array:
        origin, extent, bounded = self._frame(value)
        part = (value - origin) / extent
        return jnp.log(part) - jnp.log1p(-jnp.where(bounded, part, 0.0))

    def contains(self, value: Array) -> Array | bool:
        low, high = self.ends()
        return ((value > low) & (value < high)).all()

    def free_shape(self, shape: Shape) -> Shape:
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise ValueError(f"its bounds have shape {self.shape}")
        return shape

    def __repr__(self) -> str:
        return f"interval{tuple(end.tolist() for end in self.ends())}"


class _SumToZero(Support):
    """`jaxmc.sum_to_zero`, the support of elements that sum to 0 along the last axis, as centred effects do.

    Give it as `support=`, and write the density on the natural scale, with respect to all but the last element.
    Independent normals of variance s² then give each of n elements the variance s² (1 − 1 / n). A point is reached by a
    reflection, so that no element is special.

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(5), support=jaxmc.sum_to_zero)
        >>> print(abs(run.draws.sum(axis=-1)).max() < 1e-5, f"{run.draws.var():.1f}")
        True 0.8
    """

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        size, total = free.shape[-1] + 1, free.sum(-1, keepdims=True)
        value = jnp.concatenate([free - total / (size + size**0.5), -total / size**0.5], -1)
        return value, -0.5 * math.log(size) * total.size

    def unconstrain(self, value: Array) -> Array:
        centred = value - value.mean(-1, keepdims=True)
        return centred[..., :-1] - centred[..., -1:] / (value.shape[-1] ** 0.5 + 1)

    def contains(self, value: Array) -> Array | bool:
        return (abs(value.sum(-1)) <= 1e-4 * abs(value).sum(-1)).all()

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("it needs a last axis of length 2 or more")
        return (*shape[:-1], shape[-1] - 1)


class _Simplex(Support):
    """`jaxmc.simplex`, the support of positive elements that sum to 1 along the last axis.

    Give it as `support=`, and write the density on the natural scale. The Jacobian is added for you.
    The density is with respect to all but the last element, as a Dirichlet's is. A point is the softmax of a vector
    that sums to zero, reached by a reflection so that no component is special.

    Example:
        >>> import jax.numpy as jnp, jaxmc
        >>> counts = jnp.array([1.0, 2.0, 4.0])
        >>> run = jaxmc.sample(lambda p: counts @ jnp.log(p), jnp.ones(3) / 3, support=jaxmc.simplex)
        >>> print(run.draws.mean(axis=(0, 1)).round(1))  # of a Dirichlet(2, 3, 5)
        [0.2 0.3 0.5]
    """

    may_underflow = True

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        size = free.shape[-1] + 1
        logs = jax.nn.log_softmax(sum_to_zero.constrain(free)[0])
        # Below the floor, a value holds the logarithm of its depth. Its gradient stays that of the true logarithm.
        floor = log_floor(logs.dtype)
        held = jnp.where(logs < floor, floor - jnp.log1p(floor - logs), logs)
        return jnp.exp(with_gradient_of(logs, held)), jnp.sum(logs + 0.5 * math.log(size) / size)

    def unconstrain(self, value: Array) -> Array:
        return sum_to_zero.unconstrain(jnp.log(value) - self.shortfall(value))

    def shortfall(self, value: Array) -> Array:
        held = jnp.maximum(log_floor(jnp.result_type(value, float)) - jnp.log(value), 0)
        return jnp.expm1(held) - held

    def contains(self, value: Array) -> Array | bool:
        return (value > 0).all() & _is_one(value.sum(-1))

    def free_shape(self, shape: Shape) -> Shape:
        return sum_to_zero.free_shape(shape)


class _Ordered(Support):
    """`jaxmc.ordered`, the support of elements that strictly increase along the last axis.

    Give it as `support=`, and write the density on the natural scale. The Jacobian is added for you.
    A continuous kernel moves the first element and the logarithms of the gaps.

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.array([-1.0, 1.0]), support=jaxmc.ordered)
        >>> print((run.draws[..., 0] < run.draws[..., 1]).all())
        True
    """

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        return jnp.concatenate([free[..., :1], jnp.exp(free[..., 1:])], -1).cumsum(-1), free[..., 1:].sum()

    def unconstrain(self, value: Array) -> Array:
        return jnp.concatenate([value[..., :1], jnp.log(jnp.diff(value))], -1)

    def contains(self, value: Array) -> Array | bool:
        return (value[..., 1:] > value[..., :-1]).all()

    def free_shape(self, shape: Shape) -> Shape:
        if not shape:
            raise ValueError("it needs a vector")
        return shape


class _PositiveOrdered(_Ordered):
    """`jaxmc.positive_ordered`, the support of positive elements that strictly increase along the last axis.

    Give it as `support=`, and write the density on the natural scale. The Jacobian is added for you.

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: -x.sum(), np.array([1.0, 2.0]), support=jaxmc.positive_ordered)
        >>> print(run.draws.mean(axis=(0, 1)).round(1))  # the least and the greatest of two exponentials
        [0.5 1.5]
    """

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        return jnp.exp(free).cumsum(-1), free.sum()

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(jnp.diff(value, prepend=0))

    def contains(self, value: Array) -> Array | bool:
        return super().contains(value) & (value > 0).all()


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
        return _is_cholesky(value) & _is_one((value**2).sum(-1))

    def free_shape(self, shape: Shape) -> Shape:
        return _triangle_shape(shape, -1)

    def fixed_entries(self, shape: Shape) -> np.ndarray:
        return np.triu(np.ones(shape, bool), 1) | (np.arange(shape[-1]) == 0)[:, None]


def log_floor(dtype: DTypeLike) -> float:
    """The logarithm of the least value to give a density. It leaves room for a gradient such as count / value."""
    limits = jnp.finfo(dtype)
    return math.log(limits.tiny) - 2 * math.log(limits.eps)


def with_gradient_of(source: Array, value: Array) -> Array:
    """Exactly `value`, with the gradient of `source`."""
    return jax.lax.stop_gradient(value) + (source - jax.lax.stop_gradient(source))


def _is_one(total: Array) -> Array:
    return (abs(total - 1) < 1e-4).all()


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


real = Support()
positive = _Positive()
simplex = _Simplex()
sum_to_zero = _SumToZero()
ordered = _Ordered()
positive_ordered = _PositiveOrdered()
covariance_cholesky = _CovarianceCholesky()
correlation_cholesky = _CorrelationCholesky()


@strict_keywords
def interval(low: Numbers, high: Numbers) -> Support:
    """The support in which every element is strictly between `low` and `high`.

    Args:
        low: the lower bound, a number or an array that broadcasts to the leaf. It may be −inf if `high` is finite.
        high: the upper bound, likewise. It may be inf if `low` is finite.

    Returns:
        A support, to give as `support=`. Write the density on the natural scale; the Jacobian is added for you.

    Example:
        >>> import jaxmc
        >>> run = jaxmc.sample(lambda x: 0.0, 2.5, support=jaxmc.interval(2, 3))
        >>> print(f"{run.draws.mean():.1f}")
        2.5
    """
    try:
        lows, highs = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
    except (TypeError, ValueError) as error:
        raise JaxmcError(f"interval needs numbers, or arrays of one shape, got {low!r} and {high!r}.") from error
    if not (lows < highs).all() or not (np.isfinite(lows) | np.isfinite(highs)).all():
        raise JaxmcError(f"interval needs low < high, at least one of them finite, got low={low} and high={high}.")
    return _Interval(tuple(lows.ravel().tolist()), tuple(highs.ravel().tolist()), lows.shape)


def in_units(support: Support, units: np.ndarray) -> Support:
    """The same set, with these scales for its free entries."""
    return dataclasses.replace(support, units=tuple(units.tolist()))
