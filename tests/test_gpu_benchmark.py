"""`python -m benchmarks.gpu` must work at the first attempt, so its code runs here, small, on a CPU."""

import importlib.util
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmc
from benchmarks import harness
from benchmarks.gpu import answers, models, results


@pytest.mark.slow
def test_the_quick_form_checks_and_measures_everything(tmp_path):
    path = tmp_path / "gpu.jsonl"
    command = [sys.executable, "-m", "benchmarks.gpu", "--quick", "--out", path]
    done = subprocess.run(command, cwd=harness.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "4 of 4 known answers are right" in done.stdout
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


def test_a_wrong_kernel_fails_its_check():
    def too_wide(key, p):
        share = jax.random.beta(key, 2, 5)
        return {"share": share, "x": 5 * share + 1.1 * jax.random.normal(jax.random.fold_in(key, 1))}

    assert not answers.continuous(lambda: jaxmc.gibbs(too_wide))()[0]
