"""How much memory there is, on the host and on a device."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import platform

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups: the files of the limit and of the use, and the prefix of the entries in memory.stat.
_V2, _V1 = ("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def free_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or its Slurm job."""
    import psutil

    return max(min([psutil.virtual_memory().available, *_room_in_cgroups()]), 0)


def device_memory() -> int | None:
    """All that JAX may use on the default accelerator; None on a CPU. What is free would make tiles vary by chance."""
    return None if platform.on_cpu() else (platform.default_device().memory_stats() or {}).get("bytes_limit")


def size_in_bytes(tree: PyTree) -> int:
    """Of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _room_in_cgroups() -> Iterator[int]:
    """Under each limit, from the process's own group up to the root. The cache of files gives way when it must."""
    for folder, (limit, use, prefix) in _cgroups():
        with contextlib.suppress(OSError, ValueError):  # no such file, or the limit "max"
            room = int((folder / limit).read_text())
            with contextlib.suppress(OSError, ValueError):
                entries = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                cached = sum(int(entries.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                room -= int((folder / use).read_text()) - cached
            yield room


def _cgroups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                # A container sees its own group as the root, under a path that does not exist there.
                yield from (
                    (_CGROUPS / controllers / group, _V1 if controllers else _V2) for group in (own, *own.parents)
                )
