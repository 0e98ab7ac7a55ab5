import jax
import numpy as np
import pytest
from scipy import sparse

import jaxmc
from jaxmc.models import ising, potts
from tests.enumeration import Spins, lattice_bonds


def over(function, states):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(states))


@pytest.mark.parametrize(("shape", "periodic"), [((2,), True), ((1, 5), True), ((3, 2, 2), (True, False, True))])
def test_energy_is_the_sum_over_bonds(shape, periodic):
    exact = Spins(shape, lattice_bonds(shape, periodic, 0.7), 2.0, -0.3)
    model = ising(shape, 2.0, coupling=0.7, field=-0.3, periodic=periodic)
    logdensity, seen = over(lambda spins: (model(spins), model.observables(spins)), exact.states)
    assert np.allclose(logdensity, -exact.energies / 2)
    assert np.allclose(seen["energy"], exact.energies / np.prod(shape))
    assert np.allclose(seen["magnetization"], exact.states.reshape(len(logdensity), -1).mean(axis=1))
    assert np.allclose(seen["abs_magnetization"], abs(seen["magnetization"]))


@pytest.mark.parametrize("periodic", [True, False])
def test_correlations_of_a_ring_and_a_line(periodic):
    model, exact = ising(7, 1.5, periodic=periodic), Spins((7,), lattice_bonds((7,), periodic), 1.5)
    t, distances = np.tanh(1 / 1.5), np.arange(4)
    expected = (t**distances + t ** (7 - distances)) / (1 + t**7) if periodic else t**distances
    assert np.allclose(exact.law @ over(lambda spins: model.correlation(spins, distances), exact.states), expected)


def test_two_colours_are_ising_at_half_the_coupling():
    states = Spins((3, 3), [], 1.0).states

    def measured(model, spins):
        return np.array(
            over(lambda s: (model(s) - model(model.start), model.abs_magnetization(s), model.correlation(s)), spins)
        )

    two = potts((3, 3), 2.0, num_colours=2, coupling=2.0, field=0.6)
    assert np.allclose(measured(two, (1 - states) // 2), measured(ising((3, 3), 2.0, field=0.3), states))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_matrix_counts_each_bond_once(form):
    exact = Spins((3,), [(0, 1, 2.0), (1, 2, -0.5)], 1.0)
    model = ising(3, 1.0, coupling=form([[0, 2, 0], [2, 0, -0.5], [0, -0.5, 0]]))
    assert np.allclose(over(model, exact.states), -exact.energies)


def test_temperature_and_field_may_be_traced():
    values = over(lambda x: ising(4, x, field=x)(np.ones(4, int)), np.array([1.0, 2.0]))
    assert np.allclose(values, [8, 6])


def test_other_values_are_impossible():
    states = np.array([[0, 1, 2], [0, 1, 3], [-1, 0, 0], [0.5, 0, 0]])
    assert over(potts(3, 1.0, num_colours=3), states).tolist() == [0, -np.inf, -np.inf, -np.inf]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"temperature": 0}, "temperature must be above 0"),
        ({"temperature": [1, -2]}, "temperature must be above 0"),
        ({"temperature": np.nan}, "temperature must hold finite"),
        ({"temperature": "hot"}, "temperature must hold finite"),
        ({"temperature": []}, "vector"),
        ({"shape": (4, 0)}, "side"),
        ({"shape": 2.5}, "side"),
        ({"shape": ()}, "shape must"),
        ({"field": [1, 2]}, "field must"),
        ({"periodic": "free"}, "periodic must"),
        ({"coupling": [1, 2]}, "coupling must"),
        ({"coupling": np.triu(np.ones((3, 3)), 1)}, "symmetric"),
        ({"coupling": np.ones((3, 3))}, "itself"),
        ({"coupling": np.zeros((3, 2))}, "square"),
        ({"edges": [(0, 3)]}, "from 0 to 2"),
        ({"edges": [(0, 1, 0.5)]}, "pairs"),
        ({"edges": [(0, 1)], "coupling": [1, 2]}, "each of 1 edges"),
        ({"edges": [(0, 1)], "periodic": False}, "graph"),
        ({"feild": 1}, "Did you mean 'field'"),
    ],
)
def test_bad_models(arguments, cause):
    with pytest.raises(jaxmc.JaxmcError, match=cause):
        ising(**{"shape": 3, "temperature": 1.0, **arguments})


def test_bad_colours_and_distances():
    with pytest.raises(jaxmc.JaxmcError, match="num_colours"):
        potts(3, 1.0, num_colours=1)
    with pytest.raises(jaxmc.JaxmcError, match="less than 3"):
        ising(3, 1.0).correlation(np.ones(3), 3)
