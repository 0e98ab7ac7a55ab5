"""The exact transition matrices of samplers on a finite target."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.finite.inputs import checked_weights, transition_matrix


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
    weights, proposal = checked_weights(weights), transition_matrix(proposal)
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
    weights = checked_weights(weights)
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
