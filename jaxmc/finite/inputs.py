"""Transition matrices, weights and starts, checked and in float64."""

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers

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


def checked_weights(weights: ArrayLike) -> np.ndarray:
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


def checked_state(state: Numbers, size: int) -> int:
    if not validation.is_number(state, "iu") or not 0 <= state < size:
        raise JaxmcError(f"Expected a state, a whole number from 0 to {size - 1}; got {state!r}.")
    return int(state)


def start_law(start: ArrayLike, size: int) -> np.ndarray:
    law = _as_floats(start, "start")
    if law.ndim == 0:
        return (np.arange(size) == checked_state(start, size)).astype(np.float64)
    if law.shape != (size,) or not (law >= 0).all() or abs(law.sum() - 1) > _SUM_TOLERANCE:
        raise JaxmcError(f"start must be a state, or {size} probabilities that sum to 1; got {law}.")
    return law / law.sum()


def _as_floats(values: object, what: str) -> np.ndarray:
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind == "c":
            raise TypeError("its entries are complex")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise JaxmcError(f"Expected {what} as an array of real numbers with rows of one length: {error}") from None
