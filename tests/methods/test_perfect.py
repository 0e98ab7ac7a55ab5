import numpy as np
import pytest

import jaxmc
from jaxmc import coupling_from_the_past
from jaxmc.models import ising, potts
from tests.enumeration import Spins, lattice_bonds, p_value

WEAR = [[0.95, 0.04, 0.01, 0], [0, 0.9, 0.05, 0.05], [0, 0, 0.8, 0.2], [1, 0, 0, 0]]
MEETS_ONLY_AT_0 = [[0.5, 0.5], [1, 0]]  # reading the state at the moment of coalescence would always give 0


@pytest.mark.parametrize(
    ("matrix", "law"),
    [
        (WEAR, [5 / 8, 1 / 4, 3 / 32, 1 / 32]),
        (MEETS_ONLY_AT_0, [2 / 3, 1 / 3]),
        ([[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5], [0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5]], [1 / 4] * 4),
        ([[0, 1, 0], [0, 0.2, 0.8], [0, 0.4, 0.6]], [0, 1 / 3, 2 / 3]),
        ([[1.0]], [1]),
    ],
)
def test_draws_from_a_matrix_are_exact(matrix, law):
    assert p_value(coupling_from_the_past(matrix, 30_000).draws, law) > 1e-4


def test_keeping_only_quick_draws_is_caught():
    result = coupling_from_the_past(MEETS_ONLY_AT_0, 30_000)
    assert p_value(result.draws[result.num_steps <= 3], [2 / 3, 1 / 3]) < 1e-9


@pytest.mark.parametrize(("shape", "temperature", "field"), [((3, 3), 3.0, 0.0), ((2, 8), 3.5, -0.2)])
def test_monotone_draws_are_exact(shape, temperature, field):
    draws = coupling_from_the_past(ising(shape, temperature, field=field), 10_000).draws
    assert Spins(shape, lattice_bonds(shape), temperature, field).p_value(draws) > 1e-4


def test_a_draw_does_not_depend_on_where_the_search_began():
    model = ising(5, [1.0, 2.0])
    first = coupling_from_the_past(model, 200, track=model.observables)
    with pytest.warns(jaxmc.SamplingWarning, match="Raise max_steps"):
        # The last try now starts at a time that is no power of 2.
        again = coupling_from_the_past(model, 200, track=model.observables, max_steps=first.num_steps.max() - 1)
    assert first.draws["energy"].shape == (200, 2)
    assert np.array_equal(first.draws["energy"], again.draws["energy"])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ([[0, 1], [1, 0]], "period 2"),
        (np.eye(3), "3 closed classes"),
        ([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]], "had not coalesced"),
        (ising((8, 8), 1.0), "had not coalesced"),
        (ising(4, 1.0, coupling=-1), "antiferromagnetic"),
        (potts(4, 1.0, num_colours=3), "Potts"),
    ],
)
def test_what_cannot_coalesce_is_an_error(model, cause):
    with pytest.raises(jaxmc.JaxmcError, match=cause):
        coupling_from_the_past(model, 10, max_steps=100)
