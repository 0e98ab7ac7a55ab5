"""Each shortcut is taken under any JAX where it works, and one that does not work costs only speed."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc.core.xla import chains_last, compilation, fingerprint, primitives, shortcuts, whole_loop
from tests.harness import assert_follows

SHORT = {"num_chains": 8, "num_draws": 500}
NAMES = ["chains last", "lean callbacks", "lean gradients", "primitives", "reuse of compiled programs", "whole loops"]


def test_every_shortcut_works_under_this_jax():
    assert sorted(name for name, trial in shortcuts.TRIALS.items() if trial) == NAMES


@pytest.mark.slow
def test_the_readmes_example_takes_every_shortcut_and_compiles_nothing_again_under_a_later_version_number():
    example = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "README.md").read_text("utf-8"), re.S)[1]
    script = f"""
import jax
jax.__version__, jax.__version_info__ = "9.0.0", (9, 0, 0)
exec({example!r})
from jaxmc.core.xla import shortcuts
assert all(shortcuts.TRIALS.values())
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: "backend_compile" in event and 1 / 0)
exec({example!r})
assert not run.problems and run.draws["tau"].dtype == "float64"
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert not done.returncode, done.stderr


@pytest.fixture
def untried(monkeypatch):
    for trial in shortcuts.TRIALS.values():
        monkeypatch.setattr(trial, "passed", None)


@pytest.mark.parametrize(
    ("name", "place", "attribute", "broken"),
    [
        ("chains last", chains_last, "_by_axis", lambda equation, inputs, chains: [inputs[0].array.sum(-1)]),
        ("primitives", primitives, "Primitive", type("Changed", (Primitive,), {"def_abstract_eval": None})),
        ("reuse of compiled programs", fingerprint, "_parameters", lambda equation: {}),
        ("whole loops", whole_loop, "_mark_call", lambda context, *results, always: results),
    ],
)
def test_a_trial_notices_a_change_in_what_it_relies_on(name, place, attribute, broken, untried, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(place, attribute, broken)
        assert not shortcuts.TRIALS[name]
    assert f"plainer paths: {name}." in shortcuts.notes()[0]
    assert shortcuts.TRIALS[name].works()


@pytest.mark.parametrize("turned_off", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_plain_paths_give_right_answers(turned_off, untried, monkeypatch):
    if turned_off:
        monkeypatch.setenv("JAXMC_SHORTCUTS", "0")
    for trial in [] if turned_off else shortcuts.TRIALS.values():
        trial.passed = False
    monkeypatch.setattr(chains_last, "evaluate", lambda *given: pytest.fail("chains last"))
    monkeypatch.setattr(compilation, "Fingerprint", lambda *given: pytest.fail("reuse"))
    run = jaxmc.sample(lambda x: -(x**2) / 2, 0.0, **SHORT)
    assert_follows(run.draws, stats.norm())
    assert len(run.notes) == (not turned_off)
    square = np.array([[0, 1, 2, 1], [1, 0, 1, 2], [2, 1, 0, 1], [1, 2, 1, 0]])
    assert jaxmc.models.travelling_salesman(square).anneal(num_steps=400).best_value == 4


def swapped(x):
    return x[np.array([1, 0])]


def prior(x):
    return norm.logpdf(x).sum()


def posterior(x):
    return prior(x) + prior(swapped(x))


def draw(key):
    return jax.random.normal(key, (2,))


PARTICLES = {"num_particles": 300, "num_replicates": 8}
HALVED_VARIANCE = {
    "sample": lambda: jaxmc.sample(posterior, np.zeros(2), **SHORT).draws,
    "sample_many": lambda: jaxmc.sample_many(lambda x, _: posterior(x), np.zeros(2), data=np.ones((2, 1)))[0].draws,
    "smc": lambda: jaxmc.smc(posterior, draw, prior, **PARTICLES).draws,
    "nested_sampling": lambda: jaxmc.nested_sampling(posterior, draw, prior, **PARTICLES).draws,
    "particle_filter": lambda: (
        jaxmc.particle_filter(draw, lambda key, x: x, lambda y, x: prior(swapped(x)), np.zeros(1), **PARTICLES).draws
    ),
}


@pytest.fixture
def faulty_gather(monkeypatch):
    gather = chains_last._SHAPE_RULES["gather"]
    monkeypatch.setitem(chains_last._SHAPE_RULES, "gather", lambda *given: [gather(*given)[0] + 1])
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())


@pytest.mark.parametrize("method", HALVED_VARIANCE)
def test_a_faulty_rule_is_noticed_at_the_start_and_vmap_takes_over(method, faulty_gather):
    draws = HALVED_VARIANCE[method]()[..., 0]
    assert abs(draws.mean()) < 4 * draws.mean(axis=1).std(ddof=1) / np.sqrt(len(draws))


def test_splitting_notices_it_too(faulty_gather):
    result = jaxmc.splitting(lambda x: swapped(x)[0], 3.0, draw, prior, **PARTICLES)
    assert abs(result.probability - stats.norm.sf(3)) < 4 * result.mcse


@pytest.mark.parametrize("rule", [lambda *given: 1 / 0, lambda equation, inputs, chains: [inputs[0].array]])
def test_a_rule_that_raises_or_gives_another_shape_leaves_the_whole_program_to_vmap(rule, monkeypatch):
    monkeypatch.setitem(chains_last._SHAPE_RULES, "reshape", rule)
    assert_follows(jaxmc.sample(lambda x: -0.5 * x**2, 0.0, **SHORT).draws, stats.norm())
