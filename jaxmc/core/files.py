"""Files that are either whole or absent, whenever the process or the power is cut."""

import contextlib
import errno
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".partial"

# How SMB, FUSE and other mounts say that they cannot flush a file or a folder. Any other error is a failed write.
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EBADF, errno.EACCES, errno.EPERM)
# Windows' "access denied" and "sharing violation", which it gives while a reader or a virus scanner has a file open.
_BUSY = (5, 32)
_RETRY_SECONDS = (0.001, 0.01, 0.1, 0.5, 2.0)


@contextlib.contextmanager
def replacing(path: Path, partial: Path | None = None) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole. The content is on the disk before the name."""
    partial = partial or path.with_name(path.name + PARTIAL)
    try:
        yield partial
        with partial.open("rb+") as file, _if_supported():
            _flush(file.fileno())
        _rename(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def replacing_unlocked(path: Path) -> contextlib.AbstractContextManager[Path]:
    """`replacing`, in a folder that has no lock, so that each process needs a partial file of its own."""
    import psutil

    path.parent.mkdir(parents=True, exist_ok=True)
    for left in path.parent.glob(".jaxmc-partial.*"):
        if left.suffix[1:].isdecimal() and not psutil.pid_exists(int(left.suffix[1:])):
            left.unlink(missing_ok=True)
    return replacing(path, path.with_name(f".jaxmc-partial.{uuid.uuid4().hex}.{os.getpid()}"))


def write_atomically(path: Path, content: bytes | memoryview, partial: Path | None = None) -> None:
    with replacing(path, partial) as file:
        file.write_bytes(content)


def sync_names(folder: Path) -> None:
    """Put a folder's new names on the disk, where the system has a way to."""
    with _if_supported():
        descriptor = os.open(folder, os.O_RDONLY)  # on Windows, EACCES
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def _if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise


def _flush(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Not every file system has the call that empties that.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _rename(partial: Path, path: Path) -> None:
    for seconds in _RETRY_SECONDS:
        try:
            partial.replace(path)
            return
        except OSError as error:
            if getattr(error, "winerror", None) not in _BUSY:
                raise
        time.sleep(seconds)
    partial.replace(path)
