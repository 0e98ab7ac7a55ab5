"""One writer, on file systems whose locks are missing or reach only their own host."""

import errno
import fcntl
import os
import signal
from pathlib import Path

import filelock
import pytest

import jaxmc
from jaxmc.driver.storage import writer
from jaxmc.driver.storage.directory import Directory
from tests.driver.worker import ENDLESS, assert_same, length, load, process, sample, wait_for


@pytest.fixture(params=["local", errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def useless_locks(request, monkeypatch):
    def flock(*arguments):
        if request.param != "local":
            raise OSError(request.param, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(writer, "BEAT_SECONDS", 0.02)


@pytest.fixture
def suspended(tmp_path, monkeypatch):
    """A writer on another host, whose heartbeat has stopped."""
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)
    monkeypatch.setattr(writer, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(writer, "SILENCE_SECONDS", 0.1)
    directory = Directory(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(filelock.SoftFileLease, "_start_heartbeat", lambda *arguments: None)
        directory.claim()
    yield directory
    directory.release()


def test_a_living_writer_keeps_others_out_until_it_ends(tmp_path, useless_locks):
    first, second = Directory(tmp_path), Directory(tmp_path)
    first.claim()
    with pytest.raises(jaxmc.JaxmcError, match="another process is running"):
        second.claim()
    first.write({"method": "smc", "by": "first"})
    first.release()
    second.claim()
    assert second.read()["by"] == "first"
    second.release()
    assert set(os.listdir(tmp_path)) <= {"jaxmc.json", "jaxmc.lock", "checkpoints"}


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_writer_that_wakes_in_the_middle_of_a_write_changes_nothing(tmp_path, monkeypatch, suspended, step):
    successor = Directory(tmp_path)
    original = getattr(Path, step)

    def after_a_takeover(*arguments):
        monkeypatch.setattr(Path, step, original)
        successor.claim()
        successor.write({"method": "smc", "by": "successor"})
        return original(*arguments)

    monkeypatch.setattr(Path, step, after_a_takeover)
    with pytest.raises(jaxmc.JaxmcError, match="took over"), suspended.writing():
        suspended.write({"method": "smc", "by": "suspended"})
    suspended.release()
    assert successor.read()["by"] == "successor"
    assert (tmp_path / "jaxmc.lease").exists()
    successor.write({"method": "smc", "by": "successor, again"})
    successor.release()


@pytest.mark.parametrize("content", [b"", b"\0" * 50, b"0123456789abcdef 17"])
def test_whatever_a_crash_leaves_of_a_lease_is_taken_over(tmp_path, monkeypatch, content):
    monkeypatch.setattr(writer, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(writer, "SILENCE_SECONDS", 0.1)
    (tmp_path / "jaxmc.lease").write_bytes(content)
    directory = Directory(tmp_path)
    directory.claim()
    directory.release()


@pytest.mark.slow
def test_a_stopped_process_is_replaced_and_ends_when_it_wakes(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)
    with process(calls=[{"directory": tmp_path, "num_draws": ENDLESS}], silence=3.0) as child:
        monkeypatch.setattr(writer, "SILENCE_SECONDS", 3.0)
        wait_for(child, "saved draws", times=3)
        with pytest.raises(jaxmc.JaxmcError, match="another process"):
            Directory(tmp_path).claim()
        child.send_signal(signal.SIGSTOP)
        os.waitpid(child.pid, os.WUNTRACED)
        wanted = length(load(tmp_path)) + 50
        sample(directory=tmp_path, num_draws=wanted)
        child.send_signal(signal.SIGCONT)
        wait_for(child, "took over")
    assert_same(load(tmp_path), sample(num_draws=wanted))
