"""Exact analysis of finite Markov chains, in float64 NumPy.

States are numbered from 0, and `matrix[i, j]` is the probability of a step from i to j.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers

__all__ = [
    "absorption_probabilities",
    "absorption_times",
    "closed_classes",
    "communicating_classes",
    "gibbs_matrix",
    "is_reversible",
    "metropolis_hastings_matrix",
    "n_step_law",
    "period",
    "return_times",
    "spectral_gap",
    "stationary_distributions",
    "transition_matrix",
]

_SUM_TOLERANCE = 1e-6  # admits float32 rounding
_MAX_TARGET_STATES = 8192


@validation.strict_keywords
def transition_matrix(matrix: ArrayLike) -> np.ndarray:
    """Check a transition matrix and return a float64 copy.

    It must be square, with finite entries of at least 0 and rows that sum to 1 within 1e-6. The rows of the copy are
    rescaled to remove that rounding.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.
            It may be nested lists, an array or a SciPy sparse matrix.

    Returns:
        The dense float64 copy.

    Example:
        >>> from jaxmc import finite
        >>> finite.transition_matrix([[0, 1], [0.5, 0.5]]).tolist()
        [[0.0, 1.0], [0.5, 0.5]]
    """
    matrix = _as_floats(matrix, "the transition matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise JaxmcError(f"A transition matrix must be square, with a row for each state; got shape {matrix.shape}.")
    for row, column in np.argwhere(~np.isfinite(matrix) | (matrix < 0))[:1]:
        raise JaxmcError(
            f"Row {row} of the transition matrix has {matrix[row, column]} in column {column}; "
            "a probability must be finite and not negative."
        )
    sums = matrix.sum(axis=1)
    for row in np.flatnonzero(abs(sums - 1) > _SUM_TOLERANCE)[:1]:
        transposed = np.allclose(matrix.sum(axis=0), 1)
        fix = "Its columns do sum to 1: pass the transpose." if transposed else "Divide each row by its sum."
        raise JaxmcError(f"Row {row} of the transition matrix sums to {sums[row]:.10g}; each must sum to 1. {fix}")
    return matrix / sums[:, None]


@validation.strict_keywords
def communicating_classes(matrix: ArrayLike) -> list[np.ndarray]:
    """The sets of states that can reach each other, in order of their lowest state.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        An array of states, numbered from 0, for each class.

    Example:
        >>> from jaxmc import finite
        >>> ruin = [[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 1]]
        >>> [states.tolist() for states in finite.communicating_classes(ruin)]
        [[0], [1], [2]]
    """
    return _classes(transition_matrix(matrix))


@validation.strict_keywords
def closed_classes(matrix: ArrayLike) -> list[np.ndarray]:
    """The communicating classes that the chain never leaves. Every other state is transient.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.

    Returns:
        An array of states, numbered from 0, for each class, in order of their lowest state.

    Example:
        >>> from jaxmc import finite
        >>> ruin = [[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 1]]
        >>> [states.tolist() for states in finite.closed_classes(ruin)]
        [[0], [2]]
    """
    return _closed_classes(transition_matrix(matrix))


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
    closed = _closed_classes(matrix)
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
    law = np.eye(len(power)) if start is None else _start_law(start, len(power))
    while num_steps:
        if num_steps % 2:
            law = law @ power
        num_steps //= 2
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)  # or each squaring doubles the rounding error in the sums
    return law


@validation.strict_keywords
def period(matrix: ArrayLike, state: int | None = None) -> int:
    """The greatest common divisor of the times at which a return to `state` is possible; 0 if there are none.

    Args:
        matrix: a transition matrix, whose entry [i, j] is the probability of a step from state i to state j.
        state: numbered from 0. It may be left out when every state has the same period, as in an irreducible chain.

    Returns:
        The period, which is 1 for an aperiodic state.

    Example:
        >>> from jaxmc import finite
        >>> finite.period([[0, 1], [1, 0]])
        2
    """
    matrix = transition_matrix(matrix)
    classes = _classes(matrix)
    if state is not None:
        state = _state(state, len(matrix))
        classes = [states for states in classes if state in states]
    periods = {_period(matrix[np.ix_(states, states)]) for states in classes}
    if len(periods) > 1:
        raise JaxmcError(f"The classes of this chain have different periods, {sorted(periods)}. Pass `state`.")
    return periods.pop()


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
    return all(_is_balanced(matrix[np.ix_(states, states)], tolerance) for states in _closed_classes(matrix))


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
    closed = _closed_classes(matrix)
    if len(closed) > 1 or _period(matrix[np.ix_(closed[0], closed[0])]) > 1:
        return 0.0
    eigenvalues = [_eigenvalues(matrix[np.ix_(states, states)]) for states in _classes(matrix)]
    moduli = np.sort(abs(np.concatenate([[0.0], *eigenvalues])))
    return max(0.0, float(1 - moduli[-2]))


@validation.strict_keywords
def metropolis_hastings_matrix(
    weights: ArrayLike, proposal: ArrayLike, *, rule: Literal["metropolis", "barker"] = "metropolis"
) -> np.ndarray:
    """The exact transition matrix of Metropolis-Hastings on a target proportional to `weights`.

    With r = w(j) Q(j, i) / (w(i) Q(i, j)) for the `proposal` matrix Q, a move from i to j is accepted with probability
    min(1, r) under the rule "metropolis" and r/(1 + r) under "barker". Every move out of a state of weight 0 is taken.

    Args:
        weights: the target's probability of each state, up to a constant. They are not logarithms. At most 8,192.
        proposal: the transition matrix Q, whose entry [i, j] is the probability of proposing j from i.
        rule: "metropolis" or "barker".

    Returns:
        The transition matrix, of the shape of `proposal`.

    Example:
        >>> from jaxmc import finite
        >>> print(finite.metropolis_hastings_matrix([1, 4], [[0, 1], [1, 0]]))
        [[0.   1.  ]
         [0.25 0.75]]

    References:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    weights, proposal = _weights(weights), transition_matrix(proposal)
    if weights.shape != (len(proposal),):
        raise JaxmcError(f"Expected one weight for each of {len(proposal)} states; got shape {weights.shape}.")
    validation.one_of("rule", rule, ("metropolis", "barker"))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_flow = np.log(weights)[:, None] + np.log(proposal)
        log_ratio = np.where(log_flow == -np.inf, np.inf, log_flow.T - log_flow)
    log_accept = np.minimum(0, log_ratio) if rule == "metropolis" else -np.logaddexp(0, -log_ratio)
    rejected = proposal * -np.expm1(log_accept)
    return proposal * np.exp(log_accept) + np.diag(rejected.sum(axis=1))


@validation.strict_keywords
def gibbs_matrix(weights: ArrayLike, *, scan: Literal["random", "systematic"] = "random") -> np.ndarray:
    """The exact transition matrix of the Gibbs sampler on a target proportional to `weights`, one axis a variable.

    States are numbered as in `weights.ravel()`. A step of the "random" scan redraws one variable, chosen uniformly; a
    step of the "systematic" scan redraws all, first axis first. A conditional whose weights are all 0 is uniform.

    Args:
        weights: the target's probability of each state, up to a constant. They are not logarithms. At most 8,192.
        scan: "random" or "systematic".

    Returns:
        The transition matrix, with a row and a column for each weight.

    Example:
        >>> from jaxmc import finite
        >>> print(finite.stationary_distributions(finite.gibbs_matrix([[1, 2], [3, 4]])))
        [[0.1 0.2 0.3 0.4]]

    References:
        Geman and Geman (1984), Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of images.
    """
    weights = _weights(weights)
    validation.one_of("scan", scan, ("random", "systematic"))

    def redraw(laws: np.ndarray, axis: int) -> np.ndarray:
        usable = np.where(weights.any(axis=axis, keepdims=True), weights, 1.0)
        usable = usable / usable.max(axis=axis, keepdims=True)
        return laws.sum(axis=axis + 1, keepdims=True) * (usable / usable.sum(axis=axis, keepdims=True))

    laws = np.eye(weights.size).reshape(weights.size, *weights.shape)
    if scan == "random":
        laws = np.asarray(sum(redraw(laws, axis) for axis in range(weights.ndim))) / weights.ndim
    else:
        for axis in range(weights.ndim):
            laws = redraw(laws, axis)
    return laws.reshape(weights.size, weights.size)


def _as_floats(values: object, what: str) -> np.ndarray:
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind == "c":
            raise TypeError("its entries are complex")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise JaxmcError(f"Expected {what} as an array of real numbers with rows of one length: {error}") from None


def _weights(weights: ArrayLike) -> np.ndarray:
    weights = _as_floats(weights, "the weights")
    if weights.ndim == 0 or not 0 < weights.size <= _MAX_TARGET_STATES:
        raise JaxmcError(f"Expected an array of 1 to {_MAX_TARGET_STATES} weights; got shape {weights.shape}.")
    for index in np.argwhere(~np.isfinite(weights) | (weights < 0))[:1]:
        raise JaxmcError(
            f"weights{index.tolist()} is {weights[tuple(index)]}; a weight must be finite and not negative. "
            "Exponentiate log-densities first."
        )
    if not weights.any():
        raise JaxmcError("All the weights are 0; at least one must be positive.")
    return weights


def _state(state: Numbers, size: int) -> int:
    if not validation.is_number(state, "iu") or not 0 <= state < size:
        raise JaxmcError(f"Expected a state, a whole number from 0 to {size - 1}; got {state!r}.")
    return int(state)


def _start_law(start: ArrayLike, size: int) -> np.ndarray:
    law = _as_floats(start, "start")
    if law.ndim == 0:
        return (np.arange(size) == _state(start, size)).astype(np.float64)
    if law.shape != (size,) or not (law >= 0).all() or abs(law.sum() - 1) > _SUM_TOLERANCE:
        raise JaxmcError(f"start must be a state, or {size} probabilities that sum to 1; got {law}.")
    return law / law.sum()


def _classes(matrix: np.ndarray) -> list[np.ndarray]:
    from scipy.sparse import csgraph, csr_array

    count, labels = csgraph.connected_components(csr_array(matrix > 0), connection="strong")
    return sorted((np.flatnonzero(labels == label) for label in range(count)), key=lambda states: states[0])


def _closed_classes(matrix: np.ndarray) -> list[np.ndarray]:
    return [states for states in _classes(matrix) if not np.delete(matrix[states], states, axis=1).any()]


def _period(block: np.ndarray) -> int:
    from scipy.sparse import csgraph, csr_array

    depth = csgraph.shortest_path(csr_array(block > 0), unweighted=True, indices=0).astype(int)
    sources, targets = np.nonzero(block)
    return int(np.gcd.reduce(depth[sources] + 1 - depth[targets]))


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
    closed = _closed_classes(matrix)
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
