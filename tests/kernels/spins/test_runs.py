"""Spin kernels under the driver and the combinators, and what they refuse."""

import numpy as np
import pytest

import jaxmc
from jaxmc.core.density import Density
from jaxmc.models import ising, potts
from tests.enumeration import Spins, lattice_bonds, stepped
from tests.harness import assert_mean

MODEL = ising((3, 3), 1.0, field=0.1)


def test_chains_stuck_in_ordered_phases_are_reported():
    model = ising((8, 8), 1.2)
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(model, model.start, kernel=jaxmc.spin_sweep(model), track=model.magnetization, num_draws=200)
    assert {"multimodal", "r_hat"} & {problem.kind for problem in run.problems}
    assert set(run.draws.mean(axis=1).round(1)) == {-1, 1}


def test_parallel_tempering_weighs_the_ordered_phases():
    exact = Spins((3, 3), lattice_bonds((3, 3)), 1.0, 0.1)
    kernel = jaxmc.parallel_tempering(jaxmc.spin_sweep(MODEL), [1, 0.5, 0.3, 0.15])
    run = jaxmc.sample(MODEL, MODEL.start, kernel=kernel, track=MODEL.magnetization, num_draws=2000)
    assert_mean(run.draws, exact.law @ exact.states.mean(axis=(1, 2)))


def test_annealing_finds_the_ground_state_of_a_glass():
    coupling = np.random.default_rng(0).normal(size=(2, 4, 4))
    model, exact = ising((4, 4), 1.0, coupling=coupling), Spins((4, 4), lattice_bonds((4, 4), True, coupling), 1.0)
    best = jaxmc.anneal(model, model.start, kernel=jaxmc.spin_sweep(model), maximize=True, num_steps=1000)
    assert np.isclose(best.best_value, -exact.energies.min())


@pytest.mark.parametrize(
    "density",
    [ising((3, 3), 1.1, field=0.1), ising((3, 3), 1.0), lambda spins: MODEL(spins) + spins[0, 0] * spins[1, 1]],
)
def test_another_density_is_refused(density):
    with pytest.raises(jaxmc.JaxmcError, match="does not match"):
        jaxmc.swendsen_wang(MODEL).check_start(density, MODEL.start)


def test_a_constant_may_be_added():
    assert jaxmc.spin_sweep(MODEL).check_start(lambda spins: MODEL(spins) - 12.5, MODEL.start) is None


@pytest.mark.parametrize(
    "density", [ising((3, 3), 2.0), Density(lambda spins: 0.1 * MODEL(spins) + 0.9 * spins.sum(), beta=0.1)]
)
def test_a_mismatch_that_no_start_check_saw_is_an_invalid_move(density):
    assert stepped(jaxmc.spin_sweep(MODEL), density, np.ones((50, 3, 3), int), 10)[2].all()


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (np.zeros((3, 3)), "-1 or"),
        (np.ones((3, 4)), "shape"),
        (np.ones((3, 3), bool), "cannot hold"),
        ({"s": 1}, "dict"),
    ],
)
def test_bad_starts(start, cause):
    with pytest.raises(jaxmc.JaxmcError, match=cause):
        jaxmc.sample(MODEL, start, kernel=jaxmc.spin_sweep(MODEL))


def test_bad_kernels():
    with pytest.raises(jaxmc.JaxmcError, match="antiferromagnetic"):
        jaxmc.swendsen_wang(potts(4, 1.0, num_colours=3, coupling=-1))
    with pytest.raises(jaxmc.JaxmcError, match="heat_bath"):
        jaxmc.spin_sweep(MODEL, rule="glauber")
    with pytest.raises(jaxmc.JaxmcError, match="models.ising"):
        jaxmc.single_spin(lambda spins: 0.0)
