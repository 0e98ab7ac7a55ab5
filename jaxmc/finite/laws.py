"""Where a chain is after many steps, and how long it takes to get there."""

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.finite.classes import classes_of, closed_classes_of, period_of
from jaxmc.finite.inputs import start_law, transition_matrix


@validation.strict_keywords
def stationary_distributions(matrix: ArrayLike) -> np.ndarray:
    """One stationary distribution for each of `closed_classes`, as rows. Every other is a mixture of these.

    Small probabilities keep their relative accuracy, also when the chain is nearly reducible.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        An array of shape (closed class, state). An irreducible chain has one row.

    Example:
        >>> from jaxmc import finite
        >>> print(finite.stationary_distributions([[0.9, 0.1], [0.4, 0.6]]))
        [[0.8 0.2]]

    References:
        Grassmann, Taksar and Heyman (1985), Regenerative analysis and steady state distributions for Markov chains.
    """
    matrix = transition_matrix(matrix)
    closed = closed_classes_of(matrix)
    laws = np.zeros((len(closed), len(matrix)))
    for law, states in zip(laws, closed, strict=True):
        law[states] = _stationary(matrix[np.ix_(states, states)])
    return laws


@validation.strict_keywords
def n_step_law(matrix: ArrayLike, num_steps: int, start: ArrayLike | None = None) -> np.ndarray:
    """The distribution of the state after `num_steps` steps.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.
        num_steps: a whole number, 0 or more.
        start: a state, numbered from 0, or a probability for each state.

    Returns:
        A probability for each state. With no start, a row of them for each start, which is the matrix's power.

    Example:
        >>> from jaxmc import finite
        >>> print(finite.n_step_law([[0.9, 0.1], [0.4, 0.6]], 2, start=0))
        [0.85 0.15]
    """
    power = transition_matrix(matrix)
    if not isinstance(num_steps, int | np.integer) or num_steps < 0:
        raise JaxmcError(f"num_steps must be a whole number, 0 or more; got {num_steps!r}.")
    law = np.eye(len(power)) if start is None else start_law(start, len(power))
    while num_steps:
        if num_steps % 2:
            law = law @ power
        num_steps //= 2
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)  # or each squaring doubles the rounding error in the sums
    return law


@validation.strict_keywords
def is_reversible(matrix: ArrayLike, *, tolerance: float = 1e-9) -> bool:
    """Whether π(i) P(i, j) = π(j) P(j, i), to a relative `tolerance`, for every stationary distribution π.

    Transient states have π = 0 and so play no part.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.
        tolerance: the largest relative difference between the two sides.

    Returns:
        Whether the chain is in detailed balance.

    Example:
        >>> from jaxmc import finite
        >>> finite.is_reversible([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
        False
    """
    matrix = transition_matrix(matrix)
    return all(_is_balanced(matrix[np.ix_(states, states)], tolerance) for states in closed_classes_of(matrix))


@validation.strict_keywords
def absorption_probabilities(matrix: ArrayLike) -> np.ndarray:
    """The probability of ending in each of `closed_classes` (columns) from each state (rows).

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        An array of shape (state, closed class), whose rows sum to 1.

    Example:
        >>> from jaxmc import finite
        >>> ruin = [[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 1]]
        >>> print(finite.absorption_probabilities(ruin)[1])
        [0.5 0.5]
    """
    return _absorption(transition_matrix(matrix))[0]


@validation.strict_keywords
def absorption_times(matrix: ArrayLike) -> np.ndarray:
    """The expected number of steps from each state until the chain is in a closed class.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        A time for each state, which is 0 in a closed class.

    Example:
        >>> from jaxmc import finite
        >>> ruin = [[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 1]]
        >>> print(finite.absorption_times(ruin))
        [0. 2. 0.]
    """
    return _absorption(transition_matrix(matrix))[1]


@validation.strict_keywords
def return_times(matrix: ArrayLike) -> np.ndarray:
    """The expected number of steps from each state back to itself: 1/π, and infinite for a transient state.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        A time for each state.

    Example:
        >>> from jaxmc import finite
        >>> print(finite.return_times([[0.9, 0.1], [0.4, 0.6]]))
        [1.25 5.  ]
    """
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / stationary_distributions(matrix).sum(axis=0)


@validation.strict_keywords
def spectral_gap(matrix: ArrayLike) -> float:
    """One minus the second largest modulus of an eigenvalue. It is 0 with a periodic closed class, or several.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        The gap, from 0 to 1. Its inverse is the relaxation time.

    Example:
        >>> from jaxmc import finite
        >>> round(finite.spectral_gap([[0.9, 0.1], [0.4, 0.6]]), 6)
        0.5
    """
    matrix = transition_matrix(matrix)
    closed = closed_classes_of(matrix)
    if len(closed) > 1 or period_of(matrix[np.ix_(closed[0], closed[0])]) > 1:
        return 0.0
    eigenvalues = [_eigenvalues(matrix[np.ix_(states, states)]) for states in classes_of(matrix)]
    moduli = np.sort(abs(np.concatenate([[0.0], *eigenvalues])))
    return max(0.0, float(1 - moduli[-2]))


def _eliminate(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Remove the first `count` states in turn, by the subtraction-free method of Grassmann, Taksar and Heyman.

    In the chain watched only on states k and later, `leaving[k]` is the probability of leaving k, `rows[k, k+1:]` is
    where it then goes, and `rows[k+1:, k]` are the probabilities of entering k.
    """
    rows, leaving = rows.copy(), np.empty(count)
    for k in range(count):
        rows[k, k + 1 :] += rows[k, :k] @ rows[:k, k + 1 :]
        rows[k + 1 :, k] += rows[k + 1 :, :k] @ rows[:k, k]
        leaving[k] = rows[k, k + 1 :].sum()
        if leaving[k] == 0:
            raise JaxmcError("Some states are joined only by paths less likely than 1e-308, too small for float64.")
        rows[k, k + 1 :] /= leaving[k]
    return rows, leaving


def _stationary(block: np.ndarray) -> np.ndarray:
    rows, leaving = _eliminate(block, len(block) - 1)
    # In logs, because a valley between two modes can lie below the smallest float.
    log_law = np.zeros(len(block))
    with np.errstate(divide="ignore"):
        for k in reversed(range(len(leaving))):
            log_law[k] = np.logaddexp.reduce(log_law[k + 1 :] + np.log(rows[k + 1 :, k])) - np.log(leaving[k])
    law = np.exp(log_law - log_law.max())
    return law / law.sum()


def _is_balanced(block: np.ndarray, tolerance: float) -> bool:
    flow = _stationary(block)[:, None] * block
    return np.array_equal(block > 0, block.T > 0) and np.allclose(flow, flow.T, rtol=tolerance, atol=1e-300)


def _eigenvalues(block: np.ndarray) -> np.ndarray:
    # A reversible block is similar to a symmetric one, whose eigenvalues stay accurate under a strong drift.
    if _is_balanced(block, 1e-10):
        return np.linalg.eigvalsh(np.sqrt(block) * np.sqrt(block.T))
    return np.linalg.eigvals(block)


def _absorption(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    closed = closed_classes_of(matrix)
    probabilities, times = np.zeros((len(matrix), len(closed))), np.zeros(len(matrix))
    for column, states in enumerate(closed):
        probabilities[states, column] = 1
    transient = np.flatnonzero(~probabilities.any(axis=1))
    count = len(transient)
    from_transient = np.hstack([matrix[np.ix_(transient, transient)], matrix[transient] @ probabilities])
    rows, leaving = _eliminate(from_transient, count)
    holding = np.zeros(count)
    for k in range(count):
        holding[k] = (1 + rows[k, :k] @ holding[:k]) / leaving[k]
    for k in reversed(range(count)):
        onward, later = rows[k, k + 1 : count], transient[k + 1 :]
        probabilities[transient[k]] = rows[k, count:] + onward @ probabilities[later]
        times[transient[k]] = holding[k] + onward @ times[later]
    return probabilities, times
