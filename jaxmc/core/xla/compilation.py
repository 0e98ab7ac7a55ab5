"""Compile a function once for each distinct program it traces to.

`jax.jit` remembers a function by its identity, so it goes on using the old value of a global or a closed-over array
that has since changed. Here the function is traced at every call and the executable is found by what was traced. A
program that cannot be shown to be the same as an earlier one is compiled again.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxmc.core import numerics
from jaxmc.core.trees import PyTree
from jaxmc.core.xla import callbacks, jaxprs, platform, shortcuts
from jaxmc.core.xla.fingerprint import Fingerprint, Opaque, tells_programs_apart
from jaxmc.core.xla.options import REQUIRED, RUN_ONCE, Options
from jaxmc.core.xla.platform import with_current_settings
from jaxmc.core.xla.whole_loop import lowering_for

_KEPT = 48  # programs
Executable: TypeAlias = jax.stages.Compiled | callbacks.Guarded
"""A compiled program, to be called with arguments like those that it was traced on."""

Cached: TypeAlias = dict[Hashable, Any]
"""What has been made from one program, by name."""

_cache: OrderedDict[Hashable, tuple[Fingerprint, Cached]] = OrderedDict()
_refused: set[str] = set()
_lock = threading.Lock()
_config: Any = jax.config  # its settings are attributes made at run time


def compile_in_background(
    function: Callable[..., PyTree], *arguments: PyTree, options: Options | None = None
) -> Future[Executable]:
    """Trace `function` on the arguments now and compile it on another thread. `options` apply on a CPU only."""
    with platform.full_precision():
        traced = jax.jit(lambda *given: function(*given)).trace(*arguments)
    options = options if options and shortcuts.are_allowed() else {}
    options = REQUIRED | options if platform.default_device().platform == "cpu" else {}
    result: Future[Executable] = Future()
    placement = tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(arguments))
    trees = jax.tree.structure(arguments), jax.tree.structure(traced.out_info)
    cached = cache_for(traced.jaxpr, trees, placement, tuple(options.items()))
    if "executable" in cached:
        result.set_result(cached["executable"])
        return result
    guard = callbacks.Guard() if callbacks.calls_back(traced.jaxpr) else None
    with lowering_for(options):
        lowered = (_guarded(traced, arguments, guard) if guard else traced).lower()

    def work() -> None:
        try:
            executable = _compile(lowered, options)
        except Exception as error:
            result.set_exception(error)
            return
        cached["executable"] = callbacks.Guarded(executable, guard) if guard else executable
        result.set_result(cached["executable"])

    threading.Thread(target=with_current_settings(work)).start()
    return result


def cache_for(program: jaxprs.Program, *more: Hashable) -> Cached:
    """A place for what follows from `program` and `more` alone. It is the same place whenever they are the same."""
    if not (fingerprint := _fingerprint(program)):
        return {}
    key = fingerprint.key, more, platform.current(), numerics.current().plain_batching, repr(_config.values)
    with _lock:
        made_from, cached = _cache.pop(key, (fingerprint, {}))
        # What is stored may read the very arrays of the program that it was made from.
        _cache[key] = (made_from, cached) if cached and made_from.intact() else (fingerprint, {})
        if len(_cache) > _KEPT:
            _cache.popitem(last=False)
        return _cache[key][1]


def run_once(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The result, in NumPy, of a check that takes longer to compile than to run."""
    program = compile_in_background(function, *arguments, options=RUN_ONCE).result()
    return jax.tree.map(np.asarray, program(*arguments))


def run_optimised(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`jax.jit(function)(*arguments)`, with what `compile_in_background` ensures of constants and callbacks."""
    return compile_in_background(function, *arguments).result()(*arguments)


def _fingerprint(program: jaxprs.Program) -> Fingerprint | None:
    try:
        return Fingerprint(program) if _FINGERPRINTS_WORK else None
    except Opaque:
        return None


_FINGERPRINTS_WORK = shortcuts.Trial("reuse of compiled programs", tells_programs_apart)


def _guarded(traced: jax.stages.Traced, arguments: tuple[PyTree, ...], guard: callbacks.Guard) -> jax.stages.Traced:
    flat, structure = jaxprs.as_function(guard.guarded(traced.jaxpr)), jax.tree.structure(traced.out_info)
    return jax.jit(lambda *given: jax.tree.unflatten(structure, flat(*jax.tree.leaves(given)))).trace(*arguments)


def _compile(lowered: jax.stages.Lowered, options: Options) -> Any:
    options = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA's options come and go between releases, and they change only the speed.
        unknown = {name for name in options if name in str(error)}
        if not unknown:
            raise
        _refused.update(unknown)
        return _compile(lowered, options)
