"""BLAS's threads, when runs overlap in threads of the caller's."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from jaxmc.driver.engine import blas


class PerThread(threading.local):
    """As MKL is, and OpenBLAS under OpenMP."""

    num_threads = 3

    def set_num_threads(self, count):
        self.num_threads = count


def overlap(limits):
    """The `limits()` that two threads see once both have entered, once the first has left, and once both have."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        stacks = {first: contextlib.ExitStack(), second: contextlib.ExitStack()}
        for thread, stack in stacks.items():
            thread.submit(stack.enter_context, blas.one_blas_thread()).result()
        seen = [[thread.submit(limits).result() for thread in stacks]]
        for leaving, stack in stacks.items():
            leaving.submit(stack.close).result()
            seen.append([thread.submit(limits).result() for thread in stacks])
    return seen


def test_the_last_to_leave_restores_a_limit_of_the_whole_process():
    controller = threadpoolctl.ThreadpoolController().select(internal_api="openblas").select(threading_layer="pthreads")
    if not controller.lib_controllers:
        pytest.skip("NumPy has another BLAS here")

    def limits():
        return max(each["num_threads"] for each in controller.info())

    with controller.limit(limits=2):
        threadpoolctl.OpenBLASController.clear_controlling_thread()  # as in a process that starts with two
        assert overlap(limits) == [[1, 1], [1, 1], [2, 2]]


def test_each_thread_restores_a_limit_of_its_own(monkeypatch):
    library = PerThread()
    monkeypatch.setattr(blas, "_libraries", lambda scipy_loaded: [(library, True)])
    assert overlap(lambda: library.num_threads) == [[1, 1], [3, 1], [3, 3]]
