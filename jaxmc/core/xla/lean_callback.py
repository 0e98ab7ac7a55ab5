"""A call into Python with NumPy arrays. `jax.pure_callback` first makes JAX arrays of them, which is slow."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from jaxmc.core.xla.shortcuts import Trial

_primitive = Primitive("jaxmc_callback")
_primitive.multiple_results = True


def call(arrays: Sequence[Array], callback: Callable[..., list[np.ndarray]], result_avals: Any) -> list[Array]:
    """For a program that is neither batched nor differentiated again. Bind it only if `WORKS`."""
    return _primitive.bind(*arrays, callback=callback, result_avals=result_avals)


with contextlib.suppress(Exception):  # the trial then fails too
    from jax.interpreters import mlir

    def _lowered(context: Any, *operands: Any, callback: Callable[..., Any], result_avals: Any) -> Any:
        forms: Any = context.avals_in, context.avals_out
        options: dict[str, Any] = {"has_side_effect": False, "returns_token": False}
        return mlir.emit_python_callback(context, callback, None, list(operands), *forms, **options)[0]

    _primitive.def_abstract_eval(lambda *operands, callback, result_avals: result_avals)
    mlir.register_lowering(_primitive, _lowered, cacheable=False)


def _calls_back() -> bool:
    words = np.arange(2, dtype=np.uint32)
    forms = (jax.core.ShapedArray(words.shape, words.dtype),)
    program = jax.jit(lambda given: call([given], lambda array: [array + 1], forms)).lower(words).compile()
    (result,) = program(words)
    return result.tolist() == [1, 2]


WORKS = Trial("lean callbacks", _calls_back)
