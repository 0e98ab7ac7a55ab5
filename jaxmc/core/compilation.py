"""Compile a function once for each distinct program it traces to.

`jax.jit` remembers a function by its identity, so it goes on using the old value of a global or a closed-over array
that has since changed. Here the function is traced at every call and the executable is found by what was traced.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_KEPT = 32
_executables: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()
_config: Any = jax.config  # its settings are attributes made at run time

# Rules for differentiating a call, which do not affect running it.
_UNUSED_PARAMETERS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})

CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": False}
"""For any long loop on a CPU. The cores go to separate tiles of chains, not to parts of one product."""
SMALL_ARRAY_OPTIONS = CPU_OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}
"""For loops over small arrays, where calls to the YNNPACK library cost more than they save."""
TINY_ARRAY_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 12) else {}
"""To add for loops over tiny arrays: before jaxlib 0.12 there is a quicker code generator, as good for them."""
SEPARATE_KERNEL_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
"""Keeps XLA from making one function of a whole loop, which suits scalar work but compiles on one core only."""
RUN_ONCE_OPTIONS = TINY_ARRAY_OPTIONS | {"xla_backend_optimization_level": 0}
"""For programs that take longer to compile than to run."""


def compile_in_background(
    function: Callable[..., Any], *arguments: Any, options: dict[str, Any] | None = None
) -> Future[Any]:
    """Trace `function` on the arguments now and compile it on another thread. `options` apply on a CPU only."""
    traced = jax.jit(lambda *given: function(*given)).trace(*arguments)
    options = options if options and jax.default_backend() == "cpu" else {}
    placement = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(arguments)]
    trees = jax.tree.structure(arguments), jax.tree.structure(traced.out_info)
    key = (fingerprint(traced.jaxpr), trees, tuple(placement), _config.jax_default_device, tuple(options.items()))
    result: Future[Any] = Future()
    with _lock:
        if key in _executables:
            _executables.move_to_end(key)
            result.set_result(_executables[key])
            return result
    lowered = traced.lower()

    def work() -> None:
        try:
            executable = _compile(lowered, options)
        except Exception as error:
            result.set_exception(error)
            return
        with _lock:
            _executables[key] = executable
            while len(_executables) > _KEPT:
                _executables.popitem(last=False)
        result.set_result(executable)

    threading.Thread(target=with_current_settings(work)).start()
    return result


def with_current_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, which would not otherwise see this thread's precision and default device."""
    x64, device = _config.jax_enable_x64, _config.jax_default_device

    def wrapped(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return wrapped


def fingerprint(program: Any) -> str:
    """A digest of a traced program: its operations, their settings and its constants."""
    parts: list[Any] = []
    _describe(program, parts)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(item: Any, parts: list[Any]) -> None:
    jaxpr = getattr(item, "jaxpr", item)
    if hasattr(jaxpr, "eqns"):
        _describe(list(getattr(item, "consts", ())), parts)
        _describe_equations(jaxpr, parts)
    elif isinstance(item, tuple | list):
        parts.append(len(item))
        for element in item:
            _describe(element, parts)
    elif hasattr(item, "shape") and hasattr(item, "__array__"):
        array = np.asarray(
            jax.random.key_data(item) if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key) else item
        )
        parts.append((array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()))
    else:
        parts.append(item)


def _describe_equations(jaxpr: Any, parts: list[Any]) -> None:
    numbers: dict[Any, int] = {}

    def note(names: Any) -> None:
        for name in names:
            if isinstance(name, Literal):
                _describe([name.val, name.aval], parts)
            else:
                parts.append(numbers.setdefault(name, len(numbers)))

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    parts.append([name.aval for name in inputs])
    note(inputs)
    for equation in jaxpr.eqns:
        parts.append(equation.primitive.name)
        note([*equation.invars, *equation.outvars])
        _describe([item for item in equation.params.items() if item[0] not in _UNUSED_PARAMETERS], parts)
    note(jaxpr.outvars)


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA's options come and go between releases, and they change only the speed.
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)
