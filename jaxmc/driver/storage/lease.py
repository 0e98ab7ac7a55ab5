"""A lock for file systems that have no `flock`: a file whose holder keeps rewriting it."""

import contextlib
import errno
import itertools
import os
import signal
import tempfile
import threading
import time
import uuid
from pathlib import Path
from typing import Any

BEAT_SECONDS, SILENCE_SECONDS = 1.0, 20.0


def has_native_locks(folder: Path) -> bool:
    """Whether the system can lock a file here, and will unlock it when the process ends."""
    if os.name != "posix":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
    return True


class Lease:
    """Hosts cannot see each other's processes and their clocks differ, so only silence shows that a holder is gone."""

    def __init__(self, path: Path) -> None:
        self.path, self._token = path, uuid.uuid4().hex.encode()
        self._released = threading.Event()

    def acquire(self) -> None:
        """Raises TimeoutError if a living process holds the lease."""
        if (seen := self._read()) is not None:
            deadline = time.monotonic() + SILENCE_SECONDS
            while (now := self._read()) == seen and time.monotonic() < deadline:
                time.sleep(BEAT_SECONDS / 4)
            if now == seen:
                self.path.unlink(missing_ok=True)
        try:
            with self.path.open("xb") as file:
                file.write(self._token)
        except FileExistsError:
            raise TimeoutError from None
        threading.Thread(target=self._beat, name="jaxmc-lease", daemon=True).start()
        if _in_main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, self._end_process)

    @property
    def is_held(self) -> bool:
        """False once another process has taken over, as it may while this one is suspended."""
        return (self._read() or b"").startswith(self._token)

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if self.is_held:
                self.path.unlink()
        if _in_main_thread() and signal.getsignal(signal.SIGTERM) == self._end_process:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def _end_process(self, number: int, frame: Any) -> None:
        self.release()
        signal.raise_signal(number)

    def _beat(self) -> None:
        for count in itertools.count():
            if self._released.wait(BEAT_SECONDS):
                return
            with contextlib.suppress(OSError), self.path.open("rb+") as file:
                if file.read(len(self._token)) == self._token:
                    file.write(b" %d" % count)

    def _read(self) -> bytes | None:
        try:
            return self.path.read_bytes()
        except FileNotFoundError:
            return None


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
