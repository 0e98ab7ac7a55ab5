"""Calling a black box's function, here or in worker processes. The workers import this, so it imports no JAX."""

import atexit
import contextlib
import copy
import functools
import os
import pickle
import signal
import sys
import sysconfig
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.errors import JaxmcError

_IDLE_SECONDS = 60
_WATCH_SECONDS = 0.1
_SEQUENCES = (tuple, list)
_IMMUTABLE = frozenset({float, int, np.float64, np.float32, np.int64, np.int32})
_LIGHT = 2**16  # bytes
_MOST_PARCELS = 256  # for a pool of unknown size


class Task(NamedTuple):
    function: Callable[..., Any]
    gradient: Any
    vectorized: bool

    def answer(self, position: Any, further: Any, slopes: bool) -> tuple[Any, ...]:
        """The value, and the gradient if `slopes`. `further` is the other arguments and the keywords."""

        # Either side may be a work array that the function goes on to overwrite.
        arguments, keywords = further
        try:
            value = _copied(self.function(_copied(position), *arguments, **keywords))
            if self.gradient is not True:
                if not slopes:
                    return (value,)
                return value, _copied(self.gradient(_copied(position), *arguments, **keywords))
        except Exception as error:
            with np.printoptions(floatmode="unique", threshold=200, legacy="1.25"):
                error.add_note(f"The black box was called at the position{'s' * self.vectorized} {position!r}.")
            raise
        if not isinstance(value, _SEQUENCES) or len(value) != 2:
            raise JaxmcError(f"With gradient=True, the function must return (value, gradient), got {value!r:.200}.")
        return tuple(value[: 1 + slopes])


def _copied(value: Any) -> Any:
    """A deep copy. For the usual types it takes a tenth as long as `copy.deepcopy`."""
    kind = type(value)
    if kind is np.ndarray:
        return value.copy()
    if kind in _IMMUTABLE:
        return value
    if kind is tuple:
        return tuple(map(_copied, value))
    if kind is dict:
        return {key: _copied(item) for key, item in value.items()}
    return copy.deepcopy(value)


class Evaluator:
    """The workers get the function as it is at the first call, as a traced program gets a closure's values."""

    def __init__(self, task: Task, workers: Any) -> None:
        self.task, self.workers = task, None if workers == 1 else workers
        self._sent: bytes | None = None

    def shares(self, count: int) -> int:
        """The number of calls among which to divide this many positions."""
        if self.workers is None:
            return 1
        return min(count, self.workers if isinstance(self.workers, int) else os.cpu_count() or 1)

    def run(self, positions: list[Any], further: Any, *, slopes: bool) -> list[tuple[Any, ...]]:
        if self.workers is None:
            return [self.task.answer(position, further, slopes) for position in positions]
        task, arguments = self._sent or _pickled(self.task), _pickled(further)
        # A second parcel for each worker evens out their loads, unless it means sending much data again.
        parcels_each = 2 if len(task) + len(arguments) < _LIGHT else 1
        count = parcels_each * self.workers if isinstance(self.workers, int) else _MOST_PARCELS
        size = -(-len(positions) // count)
        parcels = [(task, arguments, positions[at : at + size], slopes) for at in range(0, len(positions), size)]
        pool = _processes(self.workers) if isinstance(self.workers, int) else self.workers
        try:
            answers = [answer for some in pool.map(_answers, parcels) for answer in some]
        except BrokenExecutor:  # a worker died, as C code can make it
            _processes.cache_clear()
            raise
        if self._sent is None:
            self._require_same(answers[0][0], lambda: self.task.answer(positions[0], further, False)[0])
            self._sent = task
        return answers

    def _require_same(self, theirs: Any, evaluate: Callable[[], Any]) -> None:
        """A worker imports modules afresh, and so misses whatever has since been changed in them here."""
        with contextlib.suppress(TypeError):  # a value that is no number is refused by whoever reads it
            same = functools.partial(np.allclose, rtol=1e-7, atol=1e-7, equal_nan=True)
            if not same(ours := evaluate(), theirs) and np.array_equal(ours, evaluate(), equal_nan=True):
                raise JaxmcError(
                    f"The black box gives {theirs!r} in a worker and {ours!r} in this process. It reads something that "
                    "was set here after its module was imported. Pass that as `data`, or leave `workers` out."
                )


@functools.cache
def _processes(count: int) -> Any:
    """Not loky's own reusable pool, which belongs to a thread: XLA's threads are new to Python at every callback."""
    import loky

    threads = str(max(loky.cpu_count() // count, 1))
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), threads)
    return loky.ProcessPoolExecutor(
        count, timeout=_IDLE_SECONDS, initializer=_serve, initargs=(os.getpid(),), env=limits
    )


atexit.register(_processes.cache_clear)  # a pool that outlives loky's own modules complains as it goes


def _pickled(value: object) -> bytes:
    """With the user's own module by value if that can be done, since a worker may be unable to import it."""
    import cloudpickle

    module = sys.modules.get(getattr(getattr(value, "function", None), "__module__", ""))
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    if module and not (getattr(module, "__file__", None) or "").startswith(installed):
        cloudpickle.register_pickle_by_value(module)
        try:
            with contextlib.suppress(Exception):
                return cloudpickle.dumps(value)
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise JaxmcError(
            f"The black box cannot be sent to workers: {error}. Define it in a module that they can import, with any "
            "library handle or open file made there; or leave `workers` out."
        ) from error


_unpickled = functools.lru_cache(4)(pickle.loads)


def _answers(parcel: tuple[bytes, bytes, list[Any], bool]) -> list[tuple[Any, ...]]:
    task, further, positions, slopes = parcel
    return [_unpickled(task).answer(position, _unpickled(further), slopes) for position in positions]


def _serve(parent: int) -> None:
    """Make a worker live just as long as its parent.

    Ctrl-C and a scheduler's SIGTERM reach the whole process group, and the run stops in good order only if its workers
    go on.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Not SIG_IGN, which a program that the black box starts would inherit: it could then not be terminated.
    signal.signal(signal.SIGTERM, lambda number, frame: None)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed cannot dismiss its workers, nor the programs that they run."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)
