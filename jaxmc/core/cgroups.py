"""The limits that a container, Slurm or systemd puts on this process through Linux's control groups."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")
# For each version of cgroups: the files of the limit and of the use, and the prefix of the entries in memory.stat.
_MEMORY_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def free_bytes() -> Iterator[int]:
    """Under each limit on memory. The cache of files gives way when it must."""
    for folder, version in _groups("memory"):
        limit, use, prefix = _MEMORY_FILES[version]
        with contextlib.suppress(OSError, ValueError):  # no such file, or the limit "max"
            room = int((folder / limit).read_text())
            with contextlib.suppress(OSError, ValueError):
                entries = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                cached = sum(int(entries.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                room -= int((folder / use).read_text()) - cached
            yield room


def cpu_quotas() -> Iterator[float]:
    """Each quota of processor time, in cores. `loky.cpu_count` reads only the root's, and so misses a job's own."""
    for folder, version in _groups("cpu"):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the quota "max"
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
            if quota > 0:
                yield quota / period


def _groups(controller: str) -> Iterator[tuple[Path, int]]:
    """The folders from the process's own group up to the root, each with its version of cgroups."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                # A container sees its own group as the root, under a path that does not exist there.
                for group in (own, *own.parents):
                    yield _ROOT / controllers / group, 1 if controllers else 2


def core_count() -> int:
    """The cores that this process can keep busy. More threads than its quota pays for would all be stalled in turn."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas()])


@functools.cache
def _quotas() -> list[int]:
    return [math.ceil(quota) for quota in cpu_quotas()]
