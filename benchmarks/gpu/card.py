"""What the card can do at best, and how much of the time it does nothing."""

import contextlib
import shutil
import statistics
import subprocess
import time

import jax
import jax.numpy as jnp

_UTILISATION = ["nvidia-smi", "--id=0", "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "-lms", "100"]


def ceilings(quick):
    """Bytes a second of a large copy, read and written; and operations a second of a product in all of float32."""
    side = 256 if quick else 8192
    matrix = jax.random.normal(jax.random.key(0), (side, side), jnp.float32)
    long = jnp.tile(matrix.ravel(), 8)
    return {
        "device": jax.devices()[0].device_kind,
        "bytes": 2 * long.nbytes / _seconds(jnp.negative, long),
        "operations": 2 * side**3 / _seconds(lambda x: jnp.dot(x, x, precision="highest"), matrix),
    }


def _seconds(function, array):
    function = jax.jit(function)
    times = []
    for _ in range(7):
        began = time.perf_counter()
        function(array).block_until_ready()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


@contextlib.contextmanager
def watching():
    """A dict that ends with "seconds", and with "idle": the driver's share of them in which no kernel ran, or None."""
    has_card = jax.default_backend() == "gpu" and shutil.which("nvidia-smi")
    watcher = has_card and subprocess.Popen(_UTILISATION, stdout=subprocess.PIPE, text=True)
    seen = {"idle": None}
    began = time.perf_counter()
    try:
        yield seen
    finally:
        seen["seconds"] = time.perf_counter() - began
        if watcher:
            watcher.terminate()
            busy = [int(word) for word in watcher.communicate()[0].split() if word.isdigit()]
            seen["idle"] = 1 - statistics.mean(busy) / 100 if busy else None
