"""The tuner that a GPU would run, run on the CPU, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.adaptation import limits
from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners import on_device
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.adaptation.tuners.single import SingleTuner
from jaxmc.core.per_set import repeated
from jaxmc.core.trees import taken
from jaxmc.driver.engine import program
from jaxmc.driver.warmup import loop
from jaxmc.kernels.hamiltonian.dynamics import DynamicsState, Trajectory
from tests import harness
from tests.driver import many
from tests.driver.worker import quietly

ROUNDS = 30


@pytest.fixture(autouse=True)
def compiled(monkeypatch, float32):
    """The tuners' programs, under a GPU's plan in which any run is large enough for one."""
    programs, compile_ = [], on_device.compile_in_background
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(limits, "TUNED_ON_A_GPU_FROM", 0)
    monkeypatch.setattr(on_device, "compile_in_background", lambda *given: programs.append(given) or compile_(*given))
    return programs


def round_of_a_normal(number, shape):
    """Any points give its metric exactly, so it does not matter that a traced fit counts some of them twice."""
    rng = np.random.default_rng(number)
    scales = 2.0 ** (np.arange(shape[-1]) % 5)
    origin, momentum, fresh = rng.standard_normal((3, *shape), np.float32)
    x = ((0.6 * origin + 0.8 * fresh) * scales).astype(np.float32)
    duration, error, rate = rng.random((3, *shape[:-1]), np.float32)
    last = Trajectory((origin * scales).astype(np.float32), momentum, duration, error)
    state = DynamicsState(x, -error, (-x / scales**2).astype(np.float32), last)
    return Round(Stage.at(number, ROUNDS), state, {"acceptance_rate": rate.astype(float) ** 0.2}, reparameterised=True)


@pytest.mark.parametrize(("sets", "chains", "size"), [((), 40, 200), ((3,), 8, 4)], ids=["low rank", "sets"])
def test_round_by_round_it_does_what_numpy_does(compiled, sets, chains, size):
    plain = SingleTuner(jaxmc.microcanonical(), size)
    traced = on_device.on_device(plain)
    first = plain.init(jaxmc.microcanonical())
    ours = numpys = repeated(first, *sets) if sets else first
    for number in range(ROUNDS):
        seen = round_of_a_normal(number, (*sets, chains, size))
        numpys = plain.update(*numpys, seen)
        if number < 8:
            ours = numpys
            continue
        states = taken(seen.state, np.arange(5) % 3) if sets else seen.state  # spare sets fill a tile
        ours = traced.update(*ours, seen._replace(state=jax.device_put(states)))
        assert list(map(type, jax.tree.leaves(ours[0]))) == list(map(type, jax.tree.leaves(numpys[0])))
        found, expected = ((each[0].replace(metric=None), each[1]) for each in (ours, numpys))
        for leaf, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(np.asarray(leaf), wanted, rtol=1e-4, atol=1e-5)
    found, expected = (taken(each[0].metric, 0) if sets else each[0].metric for each in (ours, numpys))
    np.testing.assert_allclose(found.unwhiten(np.ones(size)), expected.unwhiten(np.ones(size)), rtol=1e-4)
    assert len(compiled) == 1


def sample(**options):
    return jaxmc.sample(harness.logdensity, harness.START, support=harness.SUPPORT, num_draws=100, **options)


def assert_right(run):
    harness.assert_follows(run.draws["scale"], stats.gamma(3))
    harness.assert_follows(run.draws["x"][..., 0] - 0.7 * run.draws["scale"], stats.norm())


@pytest.mark.slow
def test_whole_states_leave_the_device_in_few_rounds(compiled, monkeypatch):
    joins, join = [], program.Program.join
    monkeypatch.setattr(program.Program, "join", lambda *given: joins.append(bool(compiled)) or join(*given))
    assert_right(sample(kernel=jaxmc.hmc(), reparameterise=False))
    assert len(compiled) == 1 and sum(joins) < 20


@pytest.mark.slow
def test_a_run_that_is_stopped_there_goes_on_from_its_checkpoint(compiled, monkeypatch, tmp_path):
    next_stage = loop.next_stage

    def failing(cohort):
        if cohort.number == 50:
            raise OSError("stopped")
        return next_stage(cohort)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="stopped"):
        patch.setattr(loop, "next_stage", failing)
        sample(kernel=jaxmc.hmc(), num_chains=64, directory=tmp_path)
    assert compiled
    resumed = quietly(sample, kernel=jaxmc.hmc(), num_chains=64, directory=tmp_path)
    np.testing.assert_array_equal(resumed.draws["x"], quietly(sample, kernel=jaxmc.hmc(), num_chains=64).draws["x"])


@pytest.mark.slow
def test_data_sets_that_part_ways_share_one_program(compiled):
    data = many.regressions(np.logspace(-1, 1, 12))
    many.assert_right(many.sample_many(data), data, range(12))
    assert len(compiled) == 1


def test_a_device_with_no_room_leaves_it_to_numpy(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.setattr(on_device, "compile_in_background", exhausted)
    assert_right(sample(kernel=jaxmc.hmc(), reparameterise=False))


@pytest.mark.slow
def test_a_remedy_reads_the_window_that_is_there():
    run = quietly(jaxmc.sample, lambda x: -jnp.sum(jnp.log1p(x**2)), np.zeros(2), num_chains=64, num_draws=500)
    harness.assert_follows(run.draws[..., 0], stats.cauchy())
    assert any("tail" in note for note in run.notes)
