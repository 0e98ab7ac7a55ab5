"""Threads that each call compiled code on their own tiles. XLA releases the interpreter lock while it runs."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from jaxmc.core.cgroups import core_count
from jaxmc.core.xla import platform
from jaxmc.core.xla.compilation import with_current_settings
from jaxmc.driver.engine.blas import one_blas_thread

T = TypeVar("T")

_WORTH_A_THREAD = 1.5e-3  # seconds
_pool = ThreadPoolExecutor(os.cpu_count(), "jaxmc")  # it starts no thread until one is needed


def on_cores(function: Callable[[int], T], count: int, *, seconds: float = 1.0) -> list[T]:
    """[function(0), ..., function(count − 1)]. The calling thread takes its share, or all if that is brief.

    `seconds` is a guess at the work in all.
    """
    results: list[Any] = [None] * count
    waiting = iter(range(count))

    def work() -> None:
        try:
            for index in waiting:
                results[index] = function(index)
        finally:
            for _ in waiting:  # after an error or Ctrl-C, the other threads start nothing more
                pass

    # An accelerator's tiles go one after another, since each may fill its memory.
    threads = 1 if seconds < _WORTH_A_THREAD or not platform.on_cpu() else min(core_count(), count)
    # Not by `threads`, which follows the clock, since the size of BLAS's pool can change its rounding.
    with one_blas_thread() if count > 1 else contextlib.nullcontext():
        helpers = [_pool.submit(with_current_settings(one_blas_thread()(work))) for _ in range(threads - 1)]
        try:
            work()
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
    return results
