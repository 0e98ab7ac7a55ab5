"""The run that the storage tests stop and resume, and a process that makes it: `python -m tests.driver.worker JSON`."""

import contextlib
import errno
import fcntl
import json
import os
import resource
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.driver import job, records
from jaxmc.driver.engine import supervisor
from jaxmc.driver.storage import keeper, writer
from jaxmc.driver.storage.directory import Directory
from jaxmc.driver.warmup import loop

ENDLESS = 10**6
CENTRE = np.array([1.0, -2.0])


def logdensity(p, data):
    return -0.5 * jnp.sum((p["x"] - data["centre"]) ** 2) - p["s"]


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.SamplingWarning)
        return function(*arguments, **keywords)


def sample(**changes):
    arguments = {
        "logdensity": logdensity,
        "init": {"s": 1.0, "x": np.zeros(2)},
        "data": {"centre": CENTRE},
        "support": {"s": jaxmc.positive},
        "num_chains": 8,
        "num_warmup": 100,
        "num_draws": 300,
    }
    return quietly(jaxmc.sample, **arguments | changes)


def load(directory):
    return quietly(jaxmc.load, directory)


def length(run):
    return run.stats["lp"].shape[1]


def assert_same(run, other):
    assert jax.tree.structure((run.draws, run.stats)) == jax.tree.structure((other.draws, other.stats))
    for mine, theirs in zip(*(jax.tree.leaves((r.draws, r.stats)) for r in (run, other)), strict=True):
        np.testing.assert_array_equal(np.asarray(mine), np.asarray(theirs), strict=True)


def _save_often():
    """Small blocks, short segments, and a checkpoint after each."""
    records._BLOCK_BYTES, supervisor._SEGMENT_SECONDS, keeper.Keeper.due = (
        2**15,
        0.002,
        property(lambda self: bool(self.directory)),
    )


@contextlib.contextmanager
def process(env=None, **settings):
    """`main(**settings)` in a process of its own, which is gone afterwards."""
    command = [sys.executable, "-m", "tests.driver.worker", json.dumps(settings, default=str)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": os.environ | (env or {})}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **options) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_for(child, word, times=1):
    """Until the child has printed a line with this word so many times."""
    for line in child.stdout:
        if word in line and not (times := times - 1):
            return
    raise AssertionError(f"the process ended before {word!r}:\n{child.stderr.read()}")


def _announce():
    write, step, draw = Directory.write, loop.next_stage, job.Job._pause

    def announced_write(self, checkpoint):
        write(self, checkpoint)
        print("saved draws" if checkpoint["record"]["drawn"] else "saved warm-up", flush=True)

    def slow_step(*arguments):
        time.sleep(0.004)
        return step(*arguments)

    def announced_pause(self, *arguments):
        if self.record.drawn and self.request.directory is None:
            print("drew", flush=True)
        return draw(self, *arguments)

    Directory.write, loop.next_stage, job.Job._pause = announced_write, slow_step, announced_pause


def _die_writing(name, times):
    """Be killed when a file with this in its path is half written."""
    replace = Path.replace

    def dying(self, target):
        nonlocal times
        if name in str(target) and not (times := times - 1):
            os.truncate(self, self.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(self, target)

    Path.replace = dying


def _join(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=20,
    )


def no_flock(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")


def _stall_compilation():
    def stalled(self, **options):
        print("compiling", flush=True)
        time.sleep(60)

    job.OneSet.compile = stalled


def main(calls, die_writing=None, file_limit=None, cluster=None, often=True, flock=True, stall=False, silence=None):
    """Make each call, and print what came of it. A call's "out" names a file for its draws."""
    jax.config.update("jax_enable_x64", True)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it ignored
    if cluster:
        _join(*cluster)
    if not flock:
        fcntl.flock = no_flock
    if silence:
        writer.SILENCE_SECONDS = silence
    if stall:
        _stall_compilation()
    if often:
        _save_often()
    _announce()
    if die_writing:
        _die_writing(*die_writing)
    if file_limit:
        jax.config.update("jax_enable_compilation_cache", False)
        sys.dont_write_bytecode = True  # Python 3.11 would keep a file that the limit cut short, and fail to import it
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    for call in calls:
        out = call.pop("out", None)
        if "centre" in call:
            call["data"] = {"centre": np.array(call.pop("centre"))}
        try:
            run = sample(**call)
        except jaxmc.JaxmcError as error:
            print("refused:", error, flush=True)
            continue
        if out:
            np.savez(out, **run.draws, **run.stats)
        print("returned", length(run), *(problem.kind for problem in run.problems), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
