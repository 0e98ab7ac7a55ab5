"""`python -m benchmarks.gpu` must work at the first attempt, so its code runs here, small, on a CPU."""

import importlib.util
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxmc
from benchmarks import harness
from benchmarks.gpu import __main__ as command
from benchmarks.gpu import answers, models, results


@pytest.mark.slow
def test_the_quick_form_checks_and_measures_everything(tmp_path):
    path = tmp_path / "gpu.jsonl"
    words = [sys.executable, "-m", "benchmarks.gpu", "--quick", "--out", path]
    done = subprocess.run(words, cwd=harness.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "6 of 6 known answers are right" in done.stdout
    for gap in results.read(path, "gap"):
        assert gap["why"] == "blackjax is not installed" and not importlib.util.find_spec("blackjax")
    measured = {(each["name"], each["sampler"]): each for each in results.read(path, "answer")}
    assert all((name, "numpyro") in measured for name in (*models.MODELS, "sets"))
    for name in models.MODELS:
        ours, theirs = measured[name, "jaxmc"], measured[name, "numpyro"]
        np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in answers.CHECKS if name not in answers.SELFTEST and name != "killed"])
def test_each_known_answer(name):
    passed, detail = answers.CHECKS[name]()
    assert passed, detail


def test_it_ends_in_nine_minutes_even_if_every_process_hangs(monkeypatch, tmp_path):
    clock, timeouts = [0.0], []

    def hanging(function, timeout, **_):
        timeouts.append(timeout)
        clock[0] += timeout
        raise harness.ProcessFailed(f"stopped after {timeout} s")

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(harness, "in_fresh_process", hanging)
    monkeypatch.setattr(sys, "argv", ["gpu", "--out", str(tmp_path / "gpu.jsonl")])
    assert command.main() == 1 and 450 < clock[0] < 530
    assert {each["name"] for each in results.read(tmp_path / "gpu.jsonl", "gap")} == {"card", *command.PARTS}
    assert min(timeouts[-4:]) > 15


def test_sample_runs_without_what_only_storage_export_or_the_command_line_need():
    absent = "arviz filelock h5netcdf h5py jinja2 loky matplotlib openpyxl pandas psutil pydantic typer xarray zarr"
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent.split()}))\n"
        "import jaxmc; jaxmc.sample(lambda x: -x * x, 0.0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_wrong_kernel_fails_its_check():
    def too_wide(key, p):
        share = jax.random.beta(key, 2, 5)
        return {"share": share, "x": 5 * share + 1.1 * jax.random.normal(jax.random.fold_in(key, 1))}

    assert not answers.continuous(lambda: jaxmc.gibbs(too_wide))()[0]
