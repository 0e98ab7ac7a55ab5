"""Writing on systems that flush and rename in their own ways, all of them simulated."""

import errno
import fcntl
import os
import stat
import sys
from pathlib import Path

import pytest

from jaxmc.core import files
from tests.driver.worker import assert_same, load, sample


def failing_fsync(code, kind=lambda mode: True):
    def fsync(descriptor):
        if kind(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    return fsync


def test_a_run_goes_on_where_folders_cannot_be_flushed(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_fsync(errno.EINVAL, stat.S_ISDIR))
    sample(directory=tmp_path)
    assert_same(load(tmp_path), sample())


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EBADF])
def test_a_mount_that_cannot_flush_at_all_is_written_to(tmp_path, monkeypatch, code):
    monkeypatch.setattr(os, "fsync", failing_fsync(code))
    files.write_atomically(tmp_path / "a", b"new")
    files.sync_names(tmp_path)
    assert (tmp_path / "a").read_bytes() == b"new"


def test_a_failed_flush_is_an_error_that_does_not_blame_a_full_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_fsync(errno.EIO, stat.S_ISDIR))
    with pytest.raises(OSError, match="Check the disk and its mount"):
        sample(directory=tmp_path)


def test_on_macos_the_drives_cache_is_emptied(tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, call: flushed.append((os.fstat(descriptor).st_ino, call)))
    files.write_atomically(tmp_path / "a", b"new")
    files.sync_names(tmp_path)
    assert flushed == [((tmp_path / "a").stat().st_ino, 51), (tmp_path.stat().st_ino, 51)]


@pytest.mark.parametrize(("refusals", "content"), [(3, b"new"), (100, b"old")])
def test_on_windows_a_rename_waits_for_a_reader(tmp_path, monkeypatch, refusals, content):
    busy = PermissionError(errno.EACCES, "Access is denied")
    busy.winerror = 5
    errors = [busy] * refusals
    replace = Path.replace

    def refusing(*paths):
        if errors:
            raise errors.pop()
        replace(*paths)

    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    try:
        files.write_atomically(tmp_path / "a", b"new")
    except PermissionError:
        assert errors
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [content]
