"""Supports that tie the elements of a vector together: by their sum, or by their order."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core.support import Shape, Support, is_one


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

    name = "sum_to_zero"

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

    name = "simplex"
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
        return (value > 0).all() & is_one(value.sum(-1))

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

    name = "ordered"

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

    name = "positive_ordered"

    def constrain(self, free: Array) -> tuple[Array, Array | float]:
        return jnp.exp(free).cumsum(-1), free.sum()

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(jnp.diff(value, prepend=0))

    def contains(self, value: Array) -> Array | bool:
        return super().contains(value) & (value > 0).all()


def log_floor(dtype: DTypeLike) -> float:
    """The logarithm of the least value to give a density. It leaves room for a gradient such as count / value."""
    limits = jnp.finfo(dtype)
    return math.log(limits.tiny) - 2 * math.log(limits.eps)


def with_gradient_of(source: Array, value: Array) -> Array:
    """Exactly `value`, with the gradient of `source`."""
    return jax.lax.stop_gradient(value) + (source - jax.lax.stop_gradient(source))


simplex = _Simplex()
sum_to_zero = _SumToZero()
ordered = _Ordered()
positive_ordered = _PositiveOrdered()
