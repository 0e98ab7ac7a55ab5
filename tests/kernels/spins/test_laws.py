"""Chains from one ordered start must reach the enumerated law, which tests ergodicity as well as invariance."""

import jax
import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph

import jaxmc
from jaxmc.core.density import Density
from jaxmc.kernels.spins import values
from jaxmc.kernels.spins.packed import PackedSweep
from jaxmc.kernels.spins.sweep import Sweep
from jaxmc.kernels.spins.swendsen_wang import cluster_roots
from jaxmc.models import ising, potts
from tests.enumeration import Spins, lattice_bonds, stepped

RNG = np.random.default_rng(0)
EDGES = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 2), (1, 0)]  # one is repeated, and site 5 has none
KERNELS = {
    "sweep": jaxmc.spin_sweep,
    "heat bath": lambda model: jaxmc.spin_sweep(model, rule="heat_bath"),
    "single": jaxmc.single_spin,
    "clusters": jaxmc.swendsen_wang,
}


def lattice(shape, temperature, field=0.0, num_colours=None, **options):
    exact = Spins(shape, lattice_bonds(shape, **options), temperature, field, num_colours)
    if num_colours:
        return potts(shape, temperature, num_colours=num_colours, field=field, **options), exact
    return ising(shape, temperature, field=field, **options), exact


def graph(couplings, field, num_colours=None):
    exact = Spins((6,), [(*edge, j) for edge, j in zip(EDGES, couplings, strict=True)], 1.5, field, num_colours)
    options = {"edges": EDGES, "coupling": couplings, "field": field}
    return potts(6, 1.5, num_colours=num_colours, **options) if num_colours else ising(6, 1.5, **options), exact


SYSTEMS = {
    "ring": lattice((4,), 2.0),
    "2x2": lattice((2, 2), 4.0),
    "3x3": lattice((3, 3), 4.0),
    "4x4": lattice((4, 4), 2.5, field=0.1),
    "glass": lattice((2, 3), 2.0, RNG.normal(size=(2, 3)), periodic=[False, True], coupling=RNG.normal(size=(2, 2, 3))),
    "free cube": lattice((2, 2, 2), 2.5, periodic=False, coupling=[1.0, 0.5, -0.7]),
    "packed ring": lattice((10,), 2.0),
    "packed torus": lattice((2, 8), 3.0, field=0.4),
    "potts": lattice((2, 3), 1.8, [0.3, 0.0, -0.4], num_colours=3),
    "many colours": lattice((2,), 1.0, RNG.normal(size=17), num_colours=17),
    "graph": graph(RNG.normal(size=7), RNG.normal(size=6)),
    "potts graph": graph(RNG.random(7), RNG.normal(size=(6, 3)), num_colours=3),
}
CASES = {
    "sweep": ["ring", "2x2", "3x3", "glass", "packed ring", "potts", "graph"],
    "heat bath": ["free cube", "packed torus", "many colours", "potts graph"],
    "single": ["glass", "potts graph"],
    "clusters": ["4x4", "glass", "potts", "graph"],
}


def final_p_value(kernel, model, exact, density=None):
    spins, cached, invalid = stepped(kernel, density or model, np.repeat(model.start[None], 6000, axis=0), 40)
    assert np.ptp(cached - np.log(exact.law[exact.number(spins)])) < 1e-4
    assert not invalid.any()
    return exact.p_value(spins)


@pytest.mark.parametrize(("kernel", "system"), [(kernel, system) for kernel in CASES for system in CASES[kernel]])
def test_chains_reach_the_exact_law(kernel, system):
    model, exact = SYSTEMS[system]
    assert final_p_value(KERNELS[kernel](model), model, exact) > 1e-4


def test_a_tempered_density_is_honoured(float32):
    model, exact = ising((2, 8), 0.9, field=0.4), SYSTEMS["packed torus"][1]
    tempered = Density(lambda spins: 0.3 * model(spins) + 7, beta=0.3)
    assert final_p_value(jaxmc.spin_sweep(model), model, exact, tempered) > 1e-4


def test_a_sweep_that_always_takes_a_level_move_is_caught(monkeypatch):
    monkeypatch.setattr(values, "_NEAR_TIE", 0.0)
    model, exact = SYSTEMS["ring"]
    assert final_p_value(jaxmc.spin_sweep(model), model, exact) < 1e-9


@pytest.mark.parametrize("shape", [(4, 70), (2, 4, 128)])
def test_packing_changes_nothing_where_the_sweep_is_deterministic(shape):
    model = ising(shape, 1e-60, coupling=-1.0, field=0.5)
    kernel, starts = jaxmc.spin_sweep(model), RNG.choice([-1.0, 1.0], (2, *shape))
    assert isinstance(kernel, PackedSweep)
    packed, plain = (stepped(each, model, starts) for each in (kernel, Sweep(system=model, rule="metropolis")))
    assert np.array_equal(packed[0], plain[0]) and np.allclose(packed[1], plain[1])


@pytest.mark.parametrize("kind", ["lattice", "graph"])
def test_clusters_are_the_connected_components(kind):
    shape = (9, 6, 37)
    sites = np.arange(np.prod(shape)).reshape(shape)
    edges = np.stack([np.stack([sites, np.roll(sites, -1, axis)], -1) for axis in range(3)]).reshape(-1, 2)
    frozen = RNG.random((4, len(edges))) < np.array([[0.0], [0.25], [0.4], [1.0]])
    if kind == "graph":
        edges = RNG.permutation(sites.size)[edges]
    model, layout = (ising(sites.size, 1, edges=edges), (1, -1)) if kind == "graph" else (ising(shape, 1), (3, *shape))
    roots = jax.jit(jax.vmap(lambda bonds: cluster_roots(model._geometry, list(bonds.reshape(layout)))))(frozen)
    for own, bonds in zip(roots, frozen, strict=True):
        matrix = coo_array((np.ones(bonds.sum()), edges[bonds].T), shape=(sites.size, sites.size))
        labels = csgraph.connected_components(matrix, directed=False)[1]
        assert np.array_equal(own, np.unique(labels, return_index=True)[1][labels])
