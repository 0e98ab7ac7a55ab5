"""A black box's workers, and the programs that they run, end with the run."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from tests.driver.worker import load

PROGRAM = """
import subprocess, sys
import jaxmc
from jaxmc.driver.job import Job

def logdensity(x):
    subprocess.run(["sleep", "0.01"], check=True)
    return -0.5 * x**2

def announced(self, *arguments, pause=Job._pause):
    if self.record.drawn >= 3:
        print("drawing", flush=True)
    return pause(self, *arguments)

Job._pause = announced
box = jaxmc.black_box(logdensity, workers=2)
settings = {"kernel": jaxmc.random_walk(2.0), "num_chains": 4, "num_warmup": 0, "num_draws": 10**5}
jaxmc.sample(box, 0.0, directory=sys.argv[1] or None, **settings)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "number", "stored"),
    [(os.kill, signal.SIGKILL, False), (os.kill, signal.SIGTERM, True), (os.killpg, signal.SIGTERM, True)],
)
def test_a_signal_ends_the_run_and_its_workers(tmp_path, send, number, stored):
    command = [sys.executable, "-c", PROGRAM, tmp_path if stored else ""]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as child:
        try:
            assert child.stdout.readline() == "drawing\n"
            send(child.pid, number)
            _, errors = child.communicate(timeout=45)  # which returns once no process holds the pipes
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == -number and "Traceback" not in errors
    if stored:
        assert load(tmp_path).draws.shape[1] >= 3
        assert not (tmp_path / "jaxmc.lease").exists()
