"""Keep BLAS to one thread while the cores are busy with separate tiles.

JAX factorises and solves with SciPy's LAPACK, whose threads spin as they wait. With a pool of them under each of our
own, a Gaussian process takes several times as long.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, OpenBLASController, ThreadpoolController

_lock = threading.Lock()
_holders = 0
_process_limits: dict[str, tuple[LibController, int]] = {}
"""Each library whose limit is the whole process's, by its path, with the limit that the first holder found."""


@functools.cache
def _libraries(scipy_loaded: bool) -> list[tuple[LibController, bool]]:
    """Each, and whether every thread has its own limit. The search is repeated once SciPy has brought its BLAS."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [(each, each.info(debugging_info=True)["thread_limit_scope"] == "current_thread") for each in libraries]


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For the calling thread. Where a limit is the whole process's, the last thread to leave restores it."""
    global _holders
    thread_limits = []
    with _lock:
        for library, per_thread in _libraries("scipy.linalg" in sys.modules):
            if per_thread:
                thread_limits.append((library, _limit(library, 1)))
            elif library.filepath not in _process_limits:
                _process_limits[library.filepath] = library, _limit(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            for library, threads in thread_limits:
                _limit(library, threads)
            _holders -= 1
            while _process_limits and not _holders:
                _limit(*_process_limits.popitem()[1])


def _limit(library: LibController, threads: int) -> int:
    """Set the limit, and return the one before."""
    before = library.num_threads
    # threadpoolctl gives OpenBLAS to the first thread that limits it, and from then on silently ignores all others.
    OpenBLASController.clear_controlling_thread(force=True)
    library.set_num_threads(threads)
    OpenBLASController.clear_controlling_thread(force=True)
    return before
