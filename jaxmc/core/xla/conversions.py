"""Keep JAX from reusing, in one precision, a NumPy array that it converted for the other.

JAX remembers each array's conversion for as long as a traced program holds it, and does not note the precision. So a
density that was once traced in float32 would keep its rounded data in float64, and after a float64 run the user's own
float32 code would fail to compile.
"""

import contextlib
import functools
import weakref
from typing import Any

import jax
import numpy as np

_converted: weakref.WeakValueDictionary[tuple[int, np.dtype], Any] = weakref.WeakValueDictionary()


@functools.cache
def keep_apart() -> None:
    """Remember conversions by their dtype too, if this JAX does not. Within one precision nothing changes."""
    if are_apart():
        return
    with contextlib.suppress(ImportError, AttributeError):  # data that stay rounded are then reported as a problem
        from jax._src.dtypes import register_canonicalize_value_handler
        from jax._src.literals import TypedNdArray

        register_canonicalize_value_handler(np.ndarray, functools.partial(_conversion, TypedNdArray))


def are_apart() -> bool:
    array = np.ones(2)

    def traced(*, float64: bool) -> Any:
        with jax.enable_x64(float64):
            return jax.make_jaxpr(lambda: jax.lax.neg(array))()

    programs = traced(float64=False), traced(float64=True)
    return programs[1].out_avals[0].dtype == np.float64


def _conversion(typed: type, array: np.ndarray) -> Any:
    key = id(array), jax.dtypes.canonicalize_dtype(array.dtype)
    if (found := _converted.get(key)) is None:
        found = _converted[key] = typed(np.asarray(array, key[1]))
        # While the conversion lives, so does the array, and no other can take its id.
        weakref.finalize(found, id, array).atexit = False
    return found
