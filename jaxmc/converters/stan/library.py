"""A Stan model's functions, through BridgeStan's C interface. Its Python methods cost more than a small gradient."""

import ctypes
import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_bool, c_int, c_uint, c_void_p
from typing import Any

import numpy as np

from jaxmc.core.cgroups import core_count

_WORTH_A_THREAD = 200_000  # nanoseconds of gradients
_BYTES = 8  # of a double
_pool = ThreadPoolExecutor(thread_name_prefix="jaxmc-stan")


class Library:
    """Of a `bridgestan.StanModel`. Its `identity` tells a stored run's model from another."""

    def __init__(self, model: Any, identity: bytes) -> None:
        self.identity = hashlib.sha256(identity).digest()
        self._model = model  # which owns the handle
        self.widths = [model.param_num(include_tp=True, include_gq=generated) for generated in (False, True)]
        self._is_thread_safe = "STAN_THREADS=true" in model.model_info()
        self._nanoseconds = 0
        """Of one gradient. They decide who computes it, and never what comes of it."""
        functions = ctypes.CDLL(model.lib_path)

        def declared(name: str, result: Any, *arguments: Any) -> Any:
            return ctypes.CFUNCTYPE(result, *arguments)((name, functions))

        flags_and_pointers = c_void_p, c_bool, c_bool, *[c_void_p] * 4
        self._gradient = declared("bs_log_density_gradient", c_int, *flags_and_pointers)
        self._constrain = declared("bs_param_constrain", c_int, *flags_and_pointers)
        self._new_generator = declared("bs_rng_construct", c_void_p, c_uint, c_void_p)
        self._free_generator = declared("bs_rng_destruct", None, c_void_p)

    def slopes(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and its gradient at each row. Where Stan rejects a point, the density is zero."""
        vectors = np.ascontiguousarray(vectors, float)
        count, size = vectors.shape
        values, gradients = np.empty(count), np.empty((count, size))
        first_vector, first_value, first_gradient = (each.ctypes.data for each in (vectors, values, gradients))
        gradient, handle, waiting = self._gradient, self._model.model, iter(range(count))

        def work() -> int:
            done = 0
            for row in waiting:
                place = _BYTES * row
                addresses = first_vector + place * size, first_value + place, first_gradient + place * size
                if gradient(handle, True, True, *addresses, None):
                    values[row], gradients[row] = -np.inf, 0
                done += 1
            return done

        repaid = count * self._nanoseconds // _WORTH_A_THREAD if self._is_thread_safe else 0
        helpers = [_pool.submit(work) for _ in range(min(core_count(), count, repaid) - 1)] if repaid > 1 else []
        began = time.thread_time_ns()
        try:
            if done := work():
                self._nanoseconds = (time.thread_time_ns() - began) // done
        finally:
            for helper in helpers:  # which write to the arrays above
                if not helper.cancel():
                    helper.result()
        return values, gradients

    def quantities(self, vectors: np.ndarray, *, generated: bool) -> tuple[np.ndarray, list[int]]:
        """A row of parameters, transformed ones and any `generated` quantities for each; and the rows that failed.

        Random numbers are seeded by the vector itself, so they follow from the run's seed and need no state.
        """
        vectors = np.ascontiguousarray(vectors, float)
        table = np.empty((len(vectors), self.widths[generated]))
        handle, first_vector, first_row = self._model.model, vectors.ctypes.data, table.ctypes.data
        failed = []
        for row, vector in enumerate(vectors):
            addresses = first_vector + row * vector.nbytes, first_row + row * _BYTES * table.shape[1]
            generator = self._new_generator(_seed_of(vector), None) if generated else None
            if self._constrain(handle, True, generated, *addresses, generator, None):
                table[row] = np.nan
                failed.append(row)
            if generated:
                self._free_generator(generator)
        return table, failed


def _seed_of(vector: np.ndarray) -> int:
    return int.from_bytes(hashlib.blake2s(vector.data, digest_size=4).digest())
