"""What every method's call goes through: choose its numerics, and try again under others if the model needs them."""

import functools
import inspect
import re
import uuid
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmc.core import numerics, validation
from jaxmc.core.errors import JaxmcError, announced
from jaxmc.core.numerics import FaultyBatching, NeedsFloat64, Numerics, TracingError, UndefinedGradient
from jaxmc.core.xla import jaxprs
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.starts import PerChain
from jaxmc.driver.storage.keeper import stored_numerics

P = ParamSpec("P")
R = TypeVar("R")


def method(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public method of `function`: act on its `dtype`, and raise its result's problems as warnings."""

    @validation.strict_keywords
    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        if jaxprs.is_tracing():
            raise JaxmcError(
                f"jaxmc.{function.__name__} cannot run under jit, vmap, grad or scan, since it makes decisions on the "
                "host. Call it outside them; or inside, tune with jaxmc.warmup and step the kernel that it returns."
            )
        bound = inspect.signature(function).bind(*arguments, **keywords)
        given = dict(bound.arguments)
        dtype = numerics.default_dtype.get() if given.get("dtype") is None else given["dtype"]
        first = _first_numerics(dtype, given.get("devices"), given.get("directory"))
        # Where JAX's 64-bit types are on, a float32 start is the user's choice.
        widens_start = "init" in given and (dtype is not None or not numerics.is_float64())

        def attempt() -> R:
            if widens_start:
                bound.arguments["init"] = _widened(given["init"]) if numerics.is_float64() else given["init"]
            return function(*bound.args, **bound.kwargs)

        result = attempted(attempt, first, given.get("directory"))
        announced(getattr(result, "problems", []))
        return result

    return call


def attempted(attempt: Callable[[], R], chosen: Numerics, directory: Any = None) -> R:
    """`attempt()` under the `chosen` numerics, or under others that mend its failure. No change is made twice."""
    notes = []
    while True:
        chosen = chosen._replace(attempt=uuid.uuid4().hex)
        try:
            with chosen.in_force():
                result = attempt()
            if chosen.may_widen and any(each.kind == "precision" for each in getattr(result, "problems", ())):
                raise NeedsFloat64
        except Exception as error:
            if chosen.may_widen and _caused_by(NeedsFloat64, error):
                chosen = chosen._replace(float64=True, may_widen=False)
                notes.append("float32 proved too coarse for this model, so it ran in float64.")
            elif chosen.may_narrow and _may_need_float32(error) and stored_numerics(directory) is None:
                chosen = chosen._replace(float64=False, may_narrow=False)
                notes.append(f"The model ran in float32, since it fails in float64. {str(error).splitlines()[0]}")
            elif chosen.may_guard and _caused_by(UndefinedGradient, error):
                chosen = chosen._replace(finite_slopes=True, may_guard=False)
            elif not chosen.plain_batching and _caused_by(FaultyBatching, error):
                chosen = chosen._replace(plain_batching=True)
            else:
                raise
            chosen = chosen._replace(abandoned=(*chosen.abandoned, chosen.attempt))
        else:
            getattr(result, "notes", []).extend(notes)
            return result


def _first_numerics(dtype: Any, devices: Any, directory: Any) -> Numerics:
    stored = stored_numerics(directory)
    usual = stored or Numerics(True, may_guard=True)
    if dtype is not None:
        return usual._replace(float64=numerics.asks_for_float64(dtype))
    if stored or numerics.is_float64():
        return usual
    platform = Placement.of(devices).platform
    if platform == "cpu":
        return usual._replace(may_narrow=True)
    return usual._replace(float64=False, may_widen=platform == "gpu")  # other accelerators have no float64


def _may_need_float32(error: Exception) -> bool:
    """Code that was written for float32 fails while it is traced, or later over a dtype, as a foreign function does."""
    names_a_dtype = re.search(r"(?i)\b(float|int|f)32\b", str(error)) is not None
    return _caused_by(TracingError, error) or (names_a_dtype and not isinstance(error, JaxmcError))


def _caused_by(kind: type[Exception], error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, kind) or _caused_by(kind, error.__cause__))


def _widened(init: Any) -> Any:
    """Outside the call, `jnp.zeros(3)` could only be float32."""

    def widened(leaf: Any) -> Any:
        narrow = getattr(leaf, "dtype", None) in (np.dtype(np.float32), np.dtype(np.complex64))
        return np.asarray(leaf, np.promote_types(leaf.dtype, np.float64)) if narrow else leaf

    if isinstance(init, PerChain):
        return PerChain(_widened(init.positions))
    return jax.tree.map(widened, init)
