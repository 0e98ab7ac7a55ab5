"""What schedulers do to a run: SIGTERM at any moment, on file systems with no locks, and a requeue elsewhere."""

import fcntl
import signal
import socket

import pytest

import jaxmc
from jaxmc.driver.storage.directory import Directory
from tests.driver.worker import ENDLESS, length, load, no_flock, process, sample, wait_for


@pytest.mark.slow
def test_without_flock_sigterm_frees_the_directory_for_another_host(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", no_flock)
    with process(calls=[{"directory": tmp_path, "num_draws": ENDLESS}], flock=False) as child:
        wait_for(child, "saved draws")
        with pytest.raises(jaxmc.JaxmcError, match="another process"):
            Directory(tmp_path).claim()
        child.terminate()
        child.communicate(timeout=100)
    assert child.returncode == -signal.SIGTERM
    assert not (tmp_path / "jaxmc.lease").exists()
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
    wanted = length(load(tmp_path)) + 10
    assert length(sample(directory=tmp_path, num_draws=wanted)) == wanted


def test_sigterm_during_compilation_ends_a_distributed_job(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    settings = {"calls": [{"directory": tmp_path}], "stall": True}
    with process(cluster=[port, 0], **settings) as first, process(cluster=[port, 1], **settings) as second:
        for child in (first, second):
            wait_for(child, "compiling")
        for child in (second, first):
            child.terminate()
            assert child.wait(30) == -signal.SIGTERM
