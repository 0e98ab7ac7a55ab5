"""Keep BLAS to one thread while the cores are busy with separate tiles.

JAX factorises and solves with SciPy's LAPACK, whose threads spin as they wait. With a pool of them under each of our
own, a Gaussian process takes several times as long.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limit = contextlib.ExitStack()


@functools.cache
def _libraries(scipy_loaded: bool) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only once SciPy has brought a BLAS of its own."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last to leave restores it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
