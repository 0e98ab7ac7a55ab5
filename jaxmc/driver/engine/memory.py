"""How much memory there is, on the host and on a device."""

import math

import jax

from jaxmc.core import cgroups
from jaxmc.core.trees import PyTree
from jaxmc.core.xla import platform


def free_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or its Slurm job."""
    import psutil

    return max(min([psutil.virtual_memory().available, *cgroups.free_bytes()]), 0)


def device_memory() -> int | None:
    """All that JAX may use on the default accelerator; None on a CPU. What is free would make tiles vary by chance."""
    return None if platform.on_cpu() else (platform.default_device().memory_stats() or {}).get("bytes_limit")


def surely_fits(count: float) -> bool:
    """Whether arrays of this many bytes fit the device, with whatever copies, padding and workspace XLA adds."""
    return count < (device_memory() or math.inf) / 5


def size_in_bytes(tree: PyTree) -> int:
    """Of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
