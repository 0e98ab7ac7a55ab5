"""How one call computes: its precision, and its gradients. JAX's global settings stay as they are."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla import conversions


class Numerics(NamedTuple):
    """Those of one attempt at a call. `driver/attempts.py` chooses them.

    Attributes:
        float64: whether JAX's 64-bit types are on.
        finite_slopes: whether gradients pass over an operation's slope where that is infinite or undefined.
        plain_batching: whether chains go through `jax.vmap`, since the faster way failed its comparison.
        may_narrow: whether the user's code was written under float32, and gets that if it needs it.
        may_widen: whether the call begins again in float64 if float32 proves too coarse.
        may_guard: whether it begins again with `finite_slopes` if a start has no gradient.
        callers_float64: JAX's setting outside the call, which `in_force` notes.
        attempt: marks the attempt's checkpoints.
        abandoned: the marks of this call's earlier attempts, whose checkpoints it may remove.
    """

    float64: bool
    finite_slopes: bool = False
    plain_batching: bool = False
    may_narrow: bool = False
    may_widen: bool = False
    may_guard: bool = False
    callers_float64: bool = False
    attempt: str = ""
    abandoned: tuple[str, ...] = ()

    def settled(self) -> "Numerics":
        """For later work on the attempt's result."""
        return Numerics(self.float64, self.finite_slopes, self.plain_batching)

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        token = _current.set(self._replace(callers_float64=is_float64()))
        try:
            with precision(float64=self.float64):
                yield
        finally:
            _current.reset(token)


class NeedsFloat64(JaxmcError):
    """A value is beyond JAX's 32-bit types."""


class TracingError(JaxmcError):
    """A user's function failed while JAX traced it."""


class UndefinedGradient(JaxmcError):
    """The log-density is finite at a start, and its gradient is not."""


class FaultyBatching(JaxmcError):
    """A chain among others does not get what it gets alone."""


_current: contextvars.ContextVar[Numerics | None] = contextvars.ContextVar("numerics", default=None)
default_dtype: contextvars.ContextVar[str | None] = contextvars.ContextVar("default dtype", default=None)


@contextlib.contextmanager
def by_default(dtype: str | None) -> Iterator[None]:
    """Have this stand for `dtype` in the calls that give none, as a config's `compute.precision` does."""
    token = default_dtype.set(dtype)
    try:
        yield
    finally:
        default_dtype.reset(token)


def current() -> Numerics:
    """Outside any call, JAX's own setting."""
    return _current.get() or Numerics(is_float64())


def is_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def is_wide(array: Any) -> bool:
    """Whether JAX has its dtype only with the 64-bit types on."""
    return array.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def precision(*, float64: bool) -> contextlib.AbstractContextManager[object]:
    """Use this in place of `jax.enable_x64`, which alone would mix up the two precisions' copies of NumPy arrays."""
    if float64 != is_float64():
        conversions.keep_apart()
    return jax.enable_x64(float64)


def asks_for_float64(dtype: DTypeLike | None) -> bool:
    """From the argument `dtype`."""
    with contextlib.suppress(TypeError, ValueError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype) == np.float64
    raise JaxmcError(f'dtype must be "float32" or "float64", or left out, got {dtype!r}.')
