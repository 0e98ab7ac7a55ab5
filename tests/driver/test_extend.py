"""`run.extend` gives the draws of an unbroken run."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.core.xla import compilation
from jaxmc.driver.warmup import loop
from tests.driver.worker import assert_same, length, load, quietly, sample


def funnel(p, data):
    return -0.5 * (p["v"] / 3) ** 2 - 0.5 * jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) - 2.5 * p["v"]


CALLS = {
    "plain": {},
    "thinned": {"thin": 3, "track": lambda p: p["x"] * p["s"]},
    "pilots": {"num_chains": 1024},
    "learned coordinates": {
        "logdensity": funnel,
        "init": {"v": 0.0, "x": np.zeros(5)},
        "support": None,
        "num_warmup": 200,
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_it_is_an_unbroken_run_with_no_warm_up_and_no_compilation(name, monkeypatch):
    unbroken, short = sample(num_draws=100, **CALLS[name]), sample(num_draws=30, **CALLS[name])
    monkeypatch.setattr(loop, "next_stage", lambda *_: pytest.fail("it warmed up"))
    monkeypatch.setattr(compilation, "_compile", lambda *_: pytest.fail("it compiled"))
    for longer in (quietly(short.extend, 70), quietly(quietly(short.extend, 1).extend, 69)):
        assert_same(longer, unbroken)
        assert (longer.problems, longer.notes, length(short)) == (unbroken.problems, unbroken.notes, 30)


def test_the_verdict_is_made_anew():
    short = sample(num_draws=10)
    with pytest.warns(jaxmc.SamplingWarning, match="effective draws"):
        short.extend(2)
    assert short.problems and not short.extend(1000).problems


def test_moments_go_on():
    short, unbroken = (sample(num_draws=draws, keep_draws=False) for draws in (300, 700))
    for _ in range(2):
        np.testing.assert_array_equal(short.extend(400).summary(), unbroken.summary())


def test_a_directory_gets_the_new_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = sample(directory="run")
    monkeypatch.chdir(tmp_path.parent)
    assert_same(stored.extend(100), unbroken := sample(num_draws=400))
    assert_same(load(tmp_path / "run"), unbroken)


def test_a_converted_model():
    numpyro = pytest.importorskip("numpyro")
    model = jaxmc.from_numpyro(lambda: numpyro.sample("rate", numpyro.distributions.Gamma(2, 1)))
    assert_same(jaxmc.sample(**model, num_draws=500).extend(100), jaxmc.sample(**model, num_draws=600))


def test_what_cannot_be_extended():
    run = sample()
    for bad in (0, 2.5, None):
        with pytest.raises(jaxmc.JaxmcError, match="num_draws"):
            run.extend(bad)
    with pytest.raises(jaxmc.JaxmcError, match="GB of memory"):
        run.extend(10**9)
    assert_same(copy := pickle.loads(pickle.dumps(run)), run)
    with pytest.raises(jaxmc.JaxmcError, match="directory"):
        copy.extend(10)
