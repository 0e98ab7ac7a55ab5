"""Constrained sets, each with a smooth map onto it from unconstrained space: their base, and the elementwise ones.

A density on a set of lower dimension is taken with respect to its free entries, as in Stan: all but the last of a
simplex or of a sum to zero, the lower triangle of a covariance factor, and the strict one of a correlation factor.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers
from jaxmc.core.validation import strict_keywords

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Support:
    """The whole real line, and the base of every other support."""

    units: tuple[float, ...] | None = dataclasses.field(default=None, compare=False, kw_only=True)
    """A scale for each free entry, which a kernel may adopt. It does not change the set."""

    name: ClassVar[str] = "real"
    """As `jaxmc` exports it."""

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
        return self.name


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

    name = "positive"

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


def is_one(total: Array) -> Array:
    return (abs(total - 1) < 1e-4).all()


real = Support()
positive = _Positive()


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
