"""Operations of jaxmc's own, which JAX traces, batches and lowers by the rules given here."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxmc.core.xla.shortcuts import Trial

Rule = Callable[..., Any]


def define(name: str, plain: Rule, forms: Rule, batch: Rule, *, on_cpu: Rule | None = None) -> Primitive:
    """One with several results, which `plain` computes and `forms` describes. Bind it only if `WORK`."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    with contextlib.suppress(Exception):  # the trial then fails in the same way
        from jax.interpreters import batching, mlir

        primitive.def_impl(jax.jit(plain))
        primitive.def_abstract_eval(forms)
        batching.primitive_batchers[primitive] = batch
        mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=True))
        mlir.register_lowering(primitive, mlir.lower_fun(on_cpu or plain, multiple_results=True), platform="cpu")
    return primitive


def _is_batched_and_lowered() -> bool:
    negate = define(
        "jaxmc_trial", lambda x: [jax.lax.neg(x)], lambda x: [x], lambda given, axes: (negate.bind(*given), axes)
    )
    lowered = jax.jit(jax.vmap(negate.bind, 1)).lower(np.zeros((2, 3), np.float32))
    return lowered.out_info[0].shape == (3, 2) and "negate" in lowered.as_text()


WORK = Trial("primitives", _is_batched_and_lowered)
