"""`anneal` and the particle methods stop, go on, and spread over devices with the results of a plain run."""

import dataclasses
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.driver.engine.supervisor import Supervisor
from jaxmc.methods.restarts import Restarts
from tests.driver.test_devices import virtual
from tests.driver.worker import _join, quietly

DISTANCES = np.random.default_rng(0).integers(1, 100, (30, 30))
PARTICLES = {"num_particles": 101, "num_replicates": 3}


def draw(key):
    return jax.random.normal(key, (2,))


def normal(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


def anneal(shift=1.0, **options):
    def bumpy(x):
        return jnp.sum((x - shift) ** 2 + jnp.sin(5 * x))

    return quietly(jaxmc.anneal, bumpy, np.zeros(3), **{"num_steps": 2000, "num_chains": 5} | options)


def tour(**options):
    return quietly(jaxmc.models.travelling_salesman(DISTANCES).anneal, num_steps=4000, num_chains=5, **options)


def smc(shift=1.0, **options):
    return quietly(jaxmc.smc, lambda x: normal(x) - 30 * jnp.sum((x - shift) ** 2), draw, normal, **PARTICLES | options)


def splitting(shift=1.0, **options):
    return quietly(jaxmc.splitting, lambda x: x.sum() - shift, 4.0, draw, normal, **PARTICLES | options)


def two_modes(x, shift):
    return normal(x) - 30 * jnp.sum((abs(x) - shift) ** 2)


def nested_sampling(shift=1.0, **options):
    return quietly(jaxmc.nested_sampling, lambda x: two_modes(x, shift), draw, normal, **PARTICLES | options)


METHODS = {method.__name__: method for method in (anneal, tour, smc, splitting, nested_sampling)}


def fields(result):
    public = [field.name for field in dataclasses.fields(result)[:-1] if field.name[0] != "_"]
    return jax.tree.map(str, result.problems), [vars(result)[name] for name in public]


def assert_same(one, other):
    np.testing.assert_equal(*(jax.tree.leaves(fields(each)) for each in (one, other)))


@pytest.fixture(autouse=True)
def python_handles_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def stopped(method, monkeypatch, stages, **options):
    """The result, or None, of a call that gets Ctrl-C after this many stages."""
    pause, left = Supervisor.pause, iter(range(stages - 1, -1, -1))

    def interrupting(*arguments):
        if not next(left):
            signal.raise_signal(signal.SIGINT)
        return pause(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Supervisor, "pause", interrupting)
        try:
            return method(**options)
        except KeyboardInterrupt:
            return None


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_run_stopped_twice_ends_as_an_unbroken_one_and_then_stays_as_it_is(name, tmp_path, monkeypatch):
    method, annealing = METHODS[name], name in ("anneal", "tour")
    unbroken = method()
    for stages in (1, 70) if annealing else (1, 2):
        result = stopped(method, monkeypatch, stages, directory=tmp_path)
        assert (result is not None) == annealing
    if annealing:
        np.testing.assert_array_equal(result.history.value, unbroken.history.value[:, :71])
        assert result.problems[-1].kind == "interrupted" and "same call again" in result.problems[-1].message
    assert_same(method(directory=tmp_path), unbroken)

    files = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}
    monkeypatch.setattr(Supervisor, "pause", lambda *arguments: pytest.fail("it took a stage"))
    assert_same(method(directory=tmp_path), unbroken)
    assert files == {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}


@pytest.mark.parametrize("method", [anneal, smc, splitting, nested_sampling])
def test_another_run_is_refused(method, tmp_path, monkeypatch):
    stopped(method, monkeypatch, 1, directory=tmp_path)
    for changes, message in [
        ({"shift": 1.001}, "log-density"),
        ({"seed": 1}, "seed"),
        ({"num_steps": 7}, "differs|was"),
    ]:
        with pytest.raises(jaxmc.JaxmcError, match=f"holds a different run: .*({message})"):
            method(directory=tmp_path, **changes)
    with pytest.raises(jaxmc.JaxmcError, match=f"the method was {method.__name__}, and is now sample"):
        jaxmc.sample(normal, np.zeros(2), directory=tmp_path)
    with pytest.raises(jaxmc.JaxmcError, match=f"Call {method.__name__} again"):
        jaxmc.load(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxmc.smc, jaxmc.nested_sampling])
def test_a_black_box_needs_no_kernel_and_a_run_goes_on_after_it_raises(method, tmp_path):
    def logdensity(x):
        if box.evaluations > limit:
            raise OSError("the solver failed")
        return (stats.norm.logpdf(x) + stats.norm.logpdf(1.0, x, 0.1)).sum(axis=1)

    def call(**options):
        box.evaluations = 0
        return method(box, draw, normal, num_particles=200, **options)

    box, limit = jaxmc.black_box(logdensity, vectorized=True), np.inf
    unbroken, whole = call(), box.evaluations
    assert abs(unbroken.log_evidence - 2 * stats.norm.logpdf(1, 0, 1.01**0.5)) < 4.5 * unbroken.log_evidence_mcse < 0.3
    limit = 0.6 * whole
    with pytest.raises(OSError, match="the solver failed") as caught:
        call(directory=tmp_path)
    assert "is saved in" in caught.value.__notes__[-1]
    limit = np.inf
    assert_same(call(directory=tmp_path), unbroken)
    assert box.evaluations < 0.7 * whole


def test_ctrl_c_in_annealings_trials_returns_their_best(monkeypatch):
    advance, calls = Restarts.advance, iter(range(40))

    def interrupted(self, *arguments, **options):
        if next(calls) == 39:
            signal.raise_signal(signal.SIGINT)
        return advance(self, *arguments, **options)

    monkeypatch.setattr(Restarts, "advance", interrupted)
    result = anneal()
    assert [problem.kind for problem in result.problems] == ["interrupted"] and result.history.value.shape == (5, 0)
    assert result.best_value == pytest.approx(np.sum((result.best_state - 1) ** 2 + np.sin(5 * result.best_state)))
    assert result.best_value < 3


@pytest.mark.parametrize(("method", "phase"), [(anneal, "annealing"), (smc, "smc"), (splitting, "splitting")])
def test_progress_is_written_to_a_log(method, phase, capsys):
    method(progress=True)
    assert f"{phase}: step " in capsys.readouterr().err


def elsewhere(out, devices, cluster=None):
    command = [sys.executable, "-m", "tests.methods.test_resume", json.dumps([str(out), cluster])]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], env=os.environ | virtual(devices))


@pytest.mark.slow
def test_devices_and_hosts_give_the_results_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with elsewhere(tmp_path / "0", 2, [port, 0]) as first, elsewhere(tmp_path / "1", 2, [port, 1]) as second:
        try:
            assert [first.wait(400), second.wait(60)] == [0, 0]
        finally:
            first.kill()
            second.kill()
    for rank in "01":
        for name, result in pickle.loads((tmp_path / rank).read_bytes()).items():
            assert_same(result, METHODS[name]())


if __name__ == "__main__":
    out, cluster = json.loads(sys.argv[1])
    jax.config.update("jax_enable_x64", True)
    _join(*cluster)
    stored = Path(out).with_name("run")
    results = {"anneal": anneal(devices="cpu"), "smc": smc(devices="cpu", directory=stored), "tour": tour()}
    results["nested_sampling"] = nested_sampling(devices="cpu")
    results["splitting"] = splitting(devices=jax.local_devices())
    Path(out).write_bytes(pickle.dumps(results))
