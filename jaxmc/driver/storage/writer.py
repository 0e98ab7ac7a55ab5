"""One writer for a directory, whatever its file system's locks are worth.

A lease tells a newcomer whether the last writer still runs. It cannot stop one that was only suspended, and may wake
in the middle of a write. So each writer stages its files in a folder of its own, which its successor removes: from then
on the file system itself refuses the old writer's renames.
"""

import contextlib
import os
import shutil
import time
import uuid
from pathlib import Path

from jaxmc.core.files import PARTIAL, write_atomically

LOCK = "jaxmc.lock"
LEASE = "jaxmc.lease"
BEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0
_STAGING = ".jaxmc-writer-"


class InUse(Exception):
    """A living process writes to the directory."""


class Writer:
    """The right to write to `folder`, from now until `release`, a takeover or the end of the process."""

    def __init__(self, folder: Path) -> None:
        self._staging = folder / f"{_STAGING}{uuid.uuid4().hex}"
        with contextlib.ExitStack() as held:
            _lock(folder / LOCK, held)
            _lease(folder / LEASE, held)
            # Ours comes first, so that of two newcomers at least one sees the other's.
            self._staging.mkdir()
            held.callback(shutil.rmtree, self._staging, ignore_errors=True)
            for other in set(folder.glob(f"{_STAGING}*")) - {self._staging}:
                shutil.rmtree(other, ignore_errors=True)
                if other.exists():
                    raise InUse
            self._held = held.pop_all()

    @property
    def replaced(self) -> bool:
        """Whether another process has taken over."""
        return not self._staging.exists()

    def write(self, path: Path, content: bytes | memoryview) -> None:
        write_atomically(path, content, self._staging / f"{uuid.uuid4().hex}{PARTIAL}")

    def release(self) -> None:
        self._held.close()


def _lock(path: Path, held: contextlib.ExitStack) -> None:
    """Where the system's lock reaches, a newcomer is refused at once, and a suspended writer keeps its run."""
    import filelock

    lock = filelock.FileLock(path, blocking=False, thread_local=False, fallback_to_soft=False)
    try:
        held.enter_context(lock)
    except filelock.Timeout:
        raise InUse from None
    except OSError:
        pass  # no locks here; if nothing can be written either, the lease says so


def _lease(path: Path, held: contextlib.ExitStack) -> None:
    """Take it if it is free, if its holder was on this host and has ended, or after a silence."""
    import filelock

    lease = filelock.SoftFileLease(
        path, lease_duration=SILENCE_SECONDS, heartbeat_interval=BEAT_SECONDS, blocking=False, thread_local=False
    )
    first_beat = _last_beat(path)
    deadline = time.monotonic() + SILENCE_SECONDS
    while True:
        with contextlib.suppress(filelock.Timeout):
            held.enter_context(lease)
            return
        if _last_beat(path) not in (first_beat, None):
            raise InUse
        if time.monotonic() > deadline:
            path.unlink(missing_ok=True)  # filelock never takes over an empty file, as a power cut may leave
        time.sleep(BEAT_SECONDS / 4)


def _last_beat(path: Path) -> int | None:
    try:
        # Opening makes NFS ask its server, where a bare `stat` may be a minute old.
        with path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None
