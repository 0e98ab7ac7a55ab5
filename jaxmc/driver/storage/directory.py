"""A run's directory: whose it is, who may write to it, and its checkpoints."""

import contextlib
import errno
import json
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from jaxmc.core import archive
from jaxmc.core.errors import JaxmcError
from jaxmc.core.files import PARTIAL, sync_names
from jaxmc.driver.storage.migration import Checkpoint, upgraded
from jaxmc.driver.storage.writer import LEASE, LOCK, InUse, Writer

FORMAT, VERSION = "jaxmc run", 1
_MARKER = "jaxmc.json"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Directory:
    def __init__(self, path: object) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path):
            raise JaxmcError(f"directory must be the path of a folder on a mounted file system, got {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self.draws, self.checkpoints = self.path / "draws.zarr", self.path / "checkpoints"
        self.damaged: list[str] = []
        self._newest_sound: Path | None = None
        self._writer: Writer | None = None

    def holds_a_run(self) -> bool:
        try:
            marker = json.loads((self.path / _MARKER).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return False
        if not isinstance(marker, dict) or marker.get("format") != FORMAT:
            return False
        if marker.get("version") != VERSION:
            raise JaxmcError(
                f"{self.path} holds a run in version {marker.get('version')} of the format, and this jaxmc reads "
                f"version {VERSION}. Upgrade jaxmc."
            )
        return True

    def claim(self) -> None:
        """Become the one writer, until `release` or the end of the process."""
        self._refuse_other_files()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._writer = Writer(self.path)
        except InUse:
            raise JaxmcError(
                f"{self.path} is in use: another process is running in it. Wait for that one or stop it, or choose "
                "another directory. jaxmc.load can read the run meanwhile."
            ) from None
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise JaxmcError(f"{self.path} cannot be written ({error.strerror}). Choose another directory.") from error
        with self.writing():
            if not self.holds_a_run():
                self.put(self.path / _MARKER, json.dumps({"format": FORMAT, "version": VERSION}).encode())
            self.checkpoints.mkdir(exist_ok=True)
            sync_names(self.path)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        try:
            self.claim()
            yield
        finally:
            self.release()

    def release(self) -> None:
        if self._writer is not None:
            self._writer.release()

    def put(self, file: Path, content: bytes | memoryview) -> None:
        """The one way to write a file of the run. It fails once another process has taken over."""
        assert self._writer is not None
        self._writer.write(file, content)

    def read(self) -> Checkpoint | None:
        """The newest checkpoint that is sound. None if the run has nothing yet that could be lost."""
        while True:
            self.damaged = []
            with contextlib.suppress(FileNotFoundError):  # a running job has replaced the files just listed
                for file in reversed(self._files()):
                    try:
                        checkpoint = archive.unpack(file.read_bytes())
                    except archive.Damaged:
                        self.damaged.append(file.name)
                    else:
                        self._newest_sound = file
                        return upgraded(checkpoint)
                break
        if any(self.draws.glob("*/*/c.*")):
            raise JaxmcError(
                f"{self.path} holds draws, but its checkpoints are {'all damaged' if self.damaged else 'missing'}, so "
                f"the run cannot go on. xarray.open_datatree can still read {self.draws.name}. For a new run, choose "
                "another directory."
            )
        return None

    def write(self, checkpoint: Checkpoint) -> None:
        """Add a checkpoint, and keep the last sound one to fall back on."""
        older = self._files()
        file = self.checkpoints / f"{int(older[-1].stem) + 1 if older else 0:08}.npz"
        self.put(file, archive.pack(checkpoint))
        sync_names(self.checkpoints)
        for old in older:
            if old != self._newest_sound:
                with contextlib.suppress(PermissionError):  # on Windows, while a reader has it open
                    old.unlink()
        self._newest_sound = file

    def clear(self) -> None:
        """Remove the run's draws and checkpoints. The checkpoints go last, so no draws are ever left without one."""
        with self.writing():
            for folder in (self.draws, self.path / "sets", self.checkpoints):
                if folder.exists():
                    shutil.rmtree(folder)
            self.checkpoints.mkdir()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Say what a failed write, such as one to a full disk, means for the run."""
        self._refuse_if_replaced()
        try:
            yield
        except OSError as error:
            self._refuse_if_replaced()
            mend = "Make room on the disk" if error.errno in _NO_ROOM else "Check the disk and its mount"
            raise OSError(
                error.errno,
                f"Writing to {self.path} failed: {error.strerror or error}. The run is safe up to its last "
                f"checkpoint. {mend}, or move the directory, and run the same call again to go on.",
            ) from error

    def _refuse_if_replaced(self) -> None:
        if self._writer is not None and self._writer.replaced and self.holds_a_run():
            raise JaxmcError(f"Another process took over {self.path} while this one was suspended. Let that one go on.")

    def _files(self) -> list[Path]:
        files = (file for file in self.checkpoints.glob("*.npz") if re.fullmatch(r"\d{8,}", file.stem))
        return sorted(files, key=lambda file: int(file.stem))

    def _refuse_other_files(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise JaxmcError(f"directory must be a folder, but {self.path} is a file. Choose another path.")
        names = sorted(entry.name for entry in self.path.iterdir()) if self.path.is_dir() else []
        own = (LOCK, _MARKER + PARTIAL)
        others = [name for name in names if name not in own and not name.startswith((".", LEASE))]
        if others and not self.holds_a_run():
            raise JaxmcError(
                f"{self.path} holds files that are not a jaxmc run's ({', '.join(others[:3])}"
                f"{', ...' if len(others) > 3 else ''}), and they are left alone. Choose a new or empty directory."
            )
