"""A chain's communicating classes and their periods, which depend only on which steps are possible."""

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.finite.inputs import checked_state, transition_matrix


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
    return classes_of(transition_matrix(matrix))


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
    return closed_classes_of(transition_matrix(matrix))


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
    classes = classes_of(matrix)
    if state is not None:
        state = checked_state(state, len(matrix))
        classes = [states for states in classes if state in states]
    periods = {period_of(matrix[np.ix_(states, states)]) for states in classes}
    if len(periods) > 1:
        raise JaxmcError(f"The classes of this chain have different periods, {sorted(periods)}. Pass `state`.")
    return periods.pop()


def classes_of(matrix: np.ndarray) -> list[np.ndarray]:
    from scipy.sparse import csgraph, csr_array

    count, labels = csgraph.connected_components(csr_array(matrix > 0), connection="strong")
    return sorted((np.flatnonzero(labels == label) for label in range(count)), key=lambda states: states[0])


def closed_classes_of(matrix: np.ndarray) -> list[np.ndarray]:
    return [states for states in classes_of(matrix) if not np.delete(matrix[states], states, axis=1).any()]


def period_of(block: np.ndarray) -> int:
    from scipy.sparse import csgraph, csr_array

    depth = csgraph.shortest_path(csr_array(block > 0), unweighted=True, indices=0).astype(int)
    sources, targets = np.nonzero(block)
    return int(np.gcd.reduce(depth[sources] + 1 - depth[targets]))
