import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from jaxmc import JaxmcError, finite

WEAR = [[0.95, 0.04, 0.01, 0], [0, 0.9, 0.05, 0.05], [0, 0, 0.8, 0.2], [1, 0, 0, 0]]


def birth_death(up, down):
    matrix = np.diag(up, 1) + np.diag(down, -1)
    return matrix + np.diag(np.maximum(0, 1 - matrix.sum(axis=1)).round(14))


def ruin(p, goal=4):
    return birth_death([0] + [p] * (goal - 1), [1 - p] * (goal - 1) + [0])


def test_machine_wear():
    assert_allclose(finite.stationary_distributions(WEAR), [[5 / 8, 1 / 4, 3 / 32, 1 / 32]], rtol=1e-13)
    assert not finite.is_reversible(WEAR)
    assert finite.return_times(WEAR)[3] == pytest.approx(32)
    assert finite.period(WEAR) == 1
    assert finite.spectral_gap(WEAR) == pytest.approx(1 - np.sort(abs(np.linalg.eigvals(WEAR)))[-2])
    assert_allclose(finite.n_step_law(WEAR, 13), np.linalg.matrix_power(WEAR, 13))
    assert_allclose(finite.n_step_law(WEAR, 10**30, start=2), [5 / 8, 1 / 4, 3 / 32, 1 / 32], rtol=1e-12)


@pytest.mark.parametrize(("p", "q"), [(0.1, 0.3), (0.9, 0.8)])
def test_two_states(p, q):
    matrix = [[1 - p, p], [q, 1 - q]]
    limit = np.array([q, p]) / (p + q)
    assert_allclose(finite.stationary_distributions(matrix), [limit])
    assert finite.spectral_gap(matrix) == pytest.approx(1 - abs(1 - p - q))
    for n in (0, 1, 6):
        assert_allclose(finite.n_step_law(matrix, n, [0.2, 0.8]), limit + ([0.2, 0.8] - limit) * (1 - p - q) ** n)


def test_gamblers_ruin():
    fair, states = ruin(0.5), np.arange(5)
    assert [c.tolist() for c in finite.communicating_classes(fair)] == [[0], [1, 2, 3], [4]]
    assert [c.tolist() for c in finite.closed_classes(fair)] == [[0], [4]]
    assert_allclose(finite.stationary_distributions(fair), np.eye(5)[[0, 4]])
    assert_allclose(finite.absorption_probabilities(fair), np.c_[1 - states / 4, states / 4])
    assert_allclose(finite.absorption_times(fair), states * (4 - states))
    assert_allclose(finite.return_times(fair), [1, np.inf, np.inf, np.inf, 1])
    assert (finite.period(fair, 0), finite.period(fair, 2), finite.spectral_gap(fair)) == (1, 2, 0)
    with pytest.raises(JaxmcError, match="different periods"):
        finite.period(fair)


def test_tiny_absorption_probabilities_keep_their_digits():
    wins = finite.absorption_probabilities(ruin(0.1, 100))[:, 1]
    assert_allclose(wins, (9.0 ** np.arange(101) - 1) / (9.0**100 - 1), rtol=1e-11)


def test_ehrenfest():
    urn = birth_death(1 - np.arange(10) / 10, np.arange(1, 11) / 10)
    assert_allclose(finite.stationary_distributions(urn)[0], stats.binom.pmf(range(11), 10, 0.5))
    assert (finite.period(urn), finite.is_reversible(urn), finite.spectral_gap(urn)) == (2, True, 0)
    assert finite.spectral_gap((urn + np.eye(11)) / 2) == pytest.approx(1 / 10)


def test_dense_chain_agrees_with_linear_algebra():
    matrix = np.random.default_rng(0).dirichlet(np.ones(9), size=9)
    (law,) = finite.stationary_distributions(matrix)
    assert_allclose(law @ matrix, law)
    matrix[[2, 5, 7]] = np.eye(9)[[7, 5, 2]]
    free = [0, 1, 3, 4, 6, 8]
    visits = np.linalg.inv(np.eye(6) - matrix[np.ix_(free, free)])
    assert_allclose(finite.absorption_times(matrix)[free], visits.sum(axis=1))
    assert_allclose(finite.absorption_probabilities(matrix)[free, 1], visits @ matrix[free, 5])


def test_nearly_reducible_chain():
    matrix = birth_death([0.5, 1e-30, 0.5], [0.5, 3e-30, 0.5])
    assert_allclose(finite.stationary_distributions(matrix), [[3 / 8, 3 / 8, 1 / 8, 1 / 8]], rtol=1e-12)
    assert finite.absorption_times([[1, 1e-30], [0, 1]])[0] == pytest.approx(1e30)


def test_modes_across_a_valley_below_the_smallest_float():
    steps = [1e-100] * 4 + [0.5] * 4
    assert_allclose(finite.stationary_distributions(birth_death(steps, steps[::-1]))[0, [0, -1]], 0.5, rtol=1e-11)


def test_gap_under_a_strong_drift():
    gap = finite.spectral_gap(birth_death([0.1] * 199, [0.9] * 199))
    assert gap == pytest.approx(1 - 0.6 * np.cos(np.pi / 200))


def test_small_cases():
    assert finite.period(np.roll(np.eye(6), 1, axis=1)) == 6
    assert finite.period([[0, 1], [0, 1]], 0) == 0
    assert finite.spectral_gap([[1]]) == 1
    assert finite.spectral_gap([[0.7, 0.3], [0, 1]]) == pytest.approx(0.3)


@pytest.mark.parametrize(("rule", "accept"), [("metropolis", lambda r: min(1, r)), ("barker", lambda r: r / (1 + r))])
def test_metropolis_hastings(rule, accept):
    weights = np.array([20, 8, 3, 1])
    for proposal in (np.full((4, 4), 0.25), np.random.default_rng(0).dirichlet(np.ones(4), size=4)):
        matrix = finite.metropolis_hastings_matrix(weights, proposal, rule=rule)
        assert_allclose(finite.stationary_distributions(matrix), [weights / 32])
        assert finite.is_reversible(matrix)
        for i, j in itertools.permutations(range(4), 2):
            ratio = weights[j] * proposal[j, i] / (weights[i] * proposal[i, j])
            assert matrix[i, j] == pytest.approx(proposal[i, j] * accept(ratio))
    walk = birth_death([0.5] * 3, [0.5] * 3)
    matrix = finite.metropolis_hastings_matrix([0, 0, 1, 3], walk, rule=rule)
    assert_allclose(finite.stationary_distributions(matrix), [[0, 0, 0.25, 0.75]])
    one_way = np.roll(np.eye(4), 1, axis=1)
    assert_allclose(finite.metropolis_hastings_matrix(weights, one_way, rule=rule), np.eye(4))


def test_gibbs():
    weights = np.array([[1, 2], [3, 4]])
    assert_allclose(finite.gibbs_matrix(weights)[0], [(1 / 4 + 1 / 3) / 2, 1 / 3, 3 / 8, 0])
    assert_allclose(finite.gibbs_matrix(weights, scan="systematic")[0], [1 / 12, 2 / 12, 9 / 28, 12 / 28])
    weights = np.random.default_rng(0).random((2, 3, 4))
    weights[0, 1] = 0
    for scan in ("random", "systematic"):
        matrix = finite.gibbs_matrix(weights, scan=scan)
        assert_allclose(finite.stationary_distributions(matrix), [weights.ravel() / weights.sum()])
        assert finite.is_reversible(matrix) == (scan == "random")
    assert len(finite.closed_classes(finite.gibbs_matrix(np.eye(2)))) == 2


def test_float32_and_sparse_matrices_are_accepted():
    assert_allclose(finite.transition_matrix(np.float32(WEAR)).sum(axis=1), 1, rtol=1e-15)
    assert_allclose(finite.transition_matrix(sparse.csr_array(WEAR)), WEAR)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: finite.transition_matrix([[0.5, 0.5]]), r"square.*\(1, 2\)"),
        (lambda: finite.transition_matrix([[1], [0.5, 0.5]]), "rows of one length"),
        (lambda: finite.transition_matrix([[1, 0], [1.5, -0.5]]), "Row 1.*-0.5 in column 1"),
        (lambda: finite.transition_matrix([[1, 0], [np.nan, 1]]), "Row 1.*nan"),
        (lambda: finite.transition_matrix([[1, 0], [0.5, 0.4]]), "Row 1.*sums to 0.9"),
        (lambda: finite.transition_matrix(np.transpose(WEAR)), "transpose"),
        (lambda: finite.n_step_law(WEAR, -1), "num_steps"),
        (lambda: finite.n_step_law(WEAR, 1, 4), "0 to 3"),
        (lambda: finite.n_step_law(WEAR, 1, [1, 1, 0, 0]), "sum to 1"),
        (lambda: finite.metropolis_hastings_matrix([1, 2], WEAR), "each of 4 states"),
        (lambda: finite.metropolis_hastings_matrix([1] * 4, WEAR, rule="x"), "barker"),
        (lambda: finite.gibbs_matrix([[1, -2]]), r"weights\[0, 1\]"),
        (lambda: finite.gibbs_matrix([0, 0]), "All the weights"),
        (lambda: finite.gibbs_matrix(np.ones((100, 100))), "8192"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(JaxmcError, match=message):
        call()
