"""`sample_many` streams, resumes and spreads over devices and hosts."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmc
from benchmarks import schools
from jaxmc.core.trees import taken
from jaxmc.driver.engine import set_chains
from jaxmc.driver.many import job
from jaxmc.driver.many.block import ROOM_FOR_REMEDIES, SetBlock
from jaxmc.driver.storage.keeper import Keeper
from tests.driver.many import assert_same, logdensity, regressions, sample_many
from tests.driver.worker import load
from tests.harness import assert_mean

DATA = regressions(np.logspace(-1, 1, 10))
DATA["y"][2, 0] = np.nan
SHORT = {"num_draws": 300, "num_warmup": 60}


@pytest.fixture(autouse=True)
def blocks_of_four(monkeypatch):
    monkeypatch.setattr(set_chains, "_MOST_IN_TURN", 1)
    monkeypatch.setattr(job, "core_count", lambda: 2)


def stopping(monkeypatch, method, times, stop):
    """`stop()` after that many calls of a method of the second block."""
    original, calls = getattr(SetBlock, method), []

    def counted(self, *arguments):
        original(self, *arguments)
        calls.append(self.numbers.start)
        if self.numbers.start == 4 and calls.count(4) == times:
            stop()

    monkeypatch.setattr(SetBlock, method, counted)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "times"), [("_warm_up", 25), ("_draw", 1)])
def test_ctrl_c_returns_the_finished_sets_and_the_run_goes_on(tmp_path, monkeypatch, method, times):
    with monkeypatch.context() as patch:
        stopping(patch, method, times, lambda: signal.raise_signal(signal.SIGINT))
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        partial = sample_many(DATA, directory=tmp_path, **SHORT)
        signal.signal(signal.SIGINT, previous)
    assert partial.troubled == load(tmp_path).troubled == [2, *range(4, 10)]
    assert partial[9].problems[0].kind == "interrupted" and load(tmp_path)[4].problems[0].kind == "unfinished"
    with monkeypatch.context() as patch:
        stopping(patch, "_start", 1, lambda: pytest.fail("the block began again"))
        resumed = sample_many(DATA, directory=tmp_path, **SHORT)
    assert_same(resumed, unbroken := sample_many(DATA, **SHORT))
    assert_same(partial, unbroken, range(4))
    assert_same(load(tmp_path), unbroken)


@pytest.mark.slow
def test_a_crash_a_damaged_file_and_more_draws(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Keeper, "due", True)
        stopping(patch, "_draw", 2, lambda: 1 / 0)
        sample_many(DATA, directory=tmp_path, **SHORT)
    first = next((tmp_path / "sets").glob("*.npz"))
    first.write_bytes(first.read_bytes()[:-1000])
    mended = sample_many(DATA, directory=tmp_path, **SHORT)
    assert "damaged" in mended.notes[-1]
    assert_same(mended, sample_many(DATA, **SHORT))
    longer = SHORT | {"num_draws": 400}
    assert_same(sample_many(DATA, directory=tmp_path, **longer), sample_many(DATA, **longer))
    with pytest.raises(jaxmc.JaxmcError, match="400 draws"):
        sample_many(DATA, directory=tmp_path, **SHORT)
    monkeypatch.setattr(set_chains.SetChains, "advance", lambda *_: pytest.fail("a finished run took a step"))
    assert sample_many(DATA, directory=tmp_path, **longer).troubled == load(tmp_path).troubled == [2]


def test_a_second_ctrl_c_in_a_chunk_returns_the_finished_sets(monkeypatch):
    unbroken, advance = sample_many(DATA, **SHORT), set_chains.SetChains.advance

    def impatient(self, kernels, first_steps, into, thin=1):
        if 4 in self.members and first_steps[0] > ROOM_FOR_REMEDIES:
            raise KeyboardInterrupt
        advance(self, kernels, first_steps, into, thin)

    monkeypatch.setattr(set_chains.SetChains, "advance", impatient)
    partial = sample_many(DATA, **SHORT)
    assert [run.problems[0].kind for run in partial[4:]] == ["interrupted"] * 6
    assert_same(partial, unbroken, range(4))


def test_a_failure_in_a_chunk_saves_the_block_as_it_was(tmp_path, monkeypatch):
    advance, calls = set_chains.SetChains.advance, itertools.count()

    def failing(self, *arguments):
        advance(self, *arguments)
        if next(calls) == 20:
            raise ZeroDivisionError

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError, match="The run so far is saved"):
        patch.setattr(set_chains.SetChains, "advance", failing)
        sample_many(DATA, directory=tmp_path, **SHORT)
    assert_same(sample_many(DATA, directory=tmp_path, **SHORT), sample_many(DATA, **SHORT))


def test_another_run_is_refused(tmp_path):
    sample_many(DATA, directory=tmp_path, **SHORT)
    last_changed = DATA | {"x": np.concatenate([DATA["x"][:-1], 2 * DATA["x"][-1:]])}
    for changes in ({"data": last_changed}, {"seed": 1}, {"logdensity": lambda p, data: 2 * logdensity(p, data)}):
        with pytest.raises(jaxmc.JaxmcError, match="different run"):
            sample_many(**{"data": DATA, "directory": tmp_path} | SHORT | changes)
    for checkpoint in (tmp_path / "checkpoints").iterdir():
        checkpoint.unlink()
    with pytest.raises(jaxmc.JaxmcError, match="no sound checkpoint"):
        sample_many(last_changed, directory=tmp_path, **SHORT)


@pytest.mark.slow
def test_two_hosts_of_two_devices_give_the_draws_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    calls = [
        {"out": f"{tmp_path}/{rank}.npz", "cluster": [port, rank], "directory": f"{tmp_path}/run"} for rank in (0, 1)
    ]
    command, root = [sys.executable, "-m", "tests.driver.many"], Path(__file__).parents[2]
    children = [subprocess.Popen([*command, json.dumps(call)], cwd=root, env=environment) for call in calls]
    try:
        assert [child.wait(200) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    alone = sample_many(regressions([1] * 13), num_draws=300).stacked().draws["beta"]
    for call in calls:
        np.testing.assert_array_equal(np.load(call["out"])["beta"], alone)
    # XLA rounds this model otherwise in tiles of another width, so the hosts can only agree with each other.
    first, second = (dict(np.load(call["out"])) for call in calls)
    np.testing.assert_array_equal(first["tau"], second["tau"])
    draws, data = {name: first[name] for name in ("mu", "tau", "theta")}, schools.simulated(13, 0)
    each = [schools.probabilities(taken(draws, np.s_[:, :, number]), taken(data, number)) for number in range(13)]
    assert_mean(np.concatenate(each)[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])
