"""The multinomial logit: P(j) ∝ exp(Σₖ βₖ xₖⱼ) over the alternatives j that are available."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Keywords, Numbers
from jaxmc.models.arguments import as_array


@validation.strict_keywords
def multinomial_logit(
    attributes: Mapping[str, ArrayLike],
    choice: ArrayLike,
    *,
    available: ArrayLike | None = None,
    prior_sd: float = 10.0,
) -> Keywords:
    """The posterior of a logit's coefficients under independent normal priors, as keywords for `sample`.

    `jaxmc.sample(**multinomial_logit(...))` draws one scalar for each key of `attributes`.

    Args:
        attributes: for each coefficient, what it multiplies, of shape (case, alternative) or (alternative,). The
            constant of the first of three alternatives is `[1, 0, 0]`.
        choice: the chosen alternative in each case, counted from 0.
        available: whether each alternative could be chosen, (case, alternative). By default all could. The attributes
            of one that could not are ignored, and may be NaN.
        prior_sd: the standard deviation of each coefficient's prior, whose mean is 0.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init" and "data".

    Example:
        >>> import jaxmc
        >>> model = jaxmc.models.multinomial_logit({"first": [1, 0]}, choice=[0] * 300 + [1] * 100)
        >>> print(f"{jaxmc.sample(**model).draws['first'].mean():.1f}")  # log 3
        1.1

    References:
        McFadden (1974), Conditional logit analysis of qualitative choice behavior.
    """
    prior_sd = validation.positive_number("prior_sd", prior_sd)
    if not isinstance(attributes, Mapping) or not attributes:
        raise JaxmcError(f"attributes must be a dict with an array for each coefficient, got {attributes!r}.")
    choice = as_array("choice", choice, float)
    arrays = {name: as_array(f"attributes[{name!r}]", values, float) for name, values in attributes.items()}
    count = max((array.shape[-1] for array in arrays.values() if array.ndim), default=0)
    if choice.ndim != 1 or not choice.size or count < 2:
        raise JaxmcError(
            f"A logit needs one choice for each case and two or more alternatives, got choices of shape {choice.shape} "
            f"and {count} alternative(s)."
        )
    shape = (len(choice), count)
    _refuse(~np.isin(choice, range(count)), f"choice must be a whole number from 0 to {count - 1}")
    offered = _by_case(
        "available", np.ones(count) if available is None else as_array("available", available, float), shape
    )
    _refuse(~np.isin(offered, (0, 1)).all(axis=1), "available must be true or false")
    offered, chosen = offered == 1, (np.arange(len(choice)), choice.astype(int))
    _refuse(~offered[chosen], "The chosen alternative must be available")

    # Only differences in utility matter. Taking them from the chosen alternative leaves no large terms to cancel.
    differences = {}
    for name, array in arrays.items():
        values = np.where(offered, _by_case(f"attributes[{name!r}]", array, shape), 0.0)
        _refuse(~np.isfinite(values).all(axis=1), f"attributes[{name!r}] must be finite")
        differences[name] = np.ascontiguousarray(np.where(offered, values - values[chosen][:, None], 0.0).T)
    data = {"differences": differences, "available": np.ascontiguousarray(offered.T), "prior_sd": prior_sd}
    return {"logdensity": _logdensity, "init": dict.fromkeys(arrays, 0.0), "data": data}


@validation.strict_keywords
def logit_probabilities(position: Mapping[str, Numbers], data: Mapping[str, Numbers]) -> Array:
    """The probability of each alternative under a multinomial logit.

    Args:
        position: a value for each coefficient, such as one draw.
        data: the entry "data" of what `multinomial_logit` returned.

    Returns:
        An array of shape (case, alternative), with 0 for an alternative that is not available.

    Example:
        >>> import jaxmc, numpy as np
        >>> model = jaxmc.models.multinomial_logit({"first": [1, 0]}, choice=[0])
        >>> print(np.round(jaxmc.models.logit_probabilities({"first": np.log(3)}, model["data"]), 2))
        [[0.75 0.25]]
    """
    return jax.nn.softmax(_utilities(position, data), axis=0).T


def _logdensity(position: Mapping[str, Numbers], data: Mapping[str, Numbers]) -> Array:
    utilities = _utilities(position, data)
    top = jax.lax.stop_gradient(utilities.max(axis=0))
    log_likelihood = -jnp.sum(top + jnp.log(jnp.exp(utilities - top).sum(axis=0)))
    return log_likelihood - 0.5 * sum(value**2 for value in position.values()) / data["prior_sd"] ** 2


def _utilities(position: Mapping[str, Numbers], data: Mapping[str, Numbers]) -> Array:
    utilities = sum(position[name] * values for name, values in data["differences"].items())
    return jnp.where(data["available"], utilities, -jnp.inf)


def _by_case(name: str, array: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if array.shape not in (shape, shape[1:]):
        raise JaxmcError(f"{name} must have shape {shape} (case, alternative) or {shape[1:]}, got {array.shape}.")
    return np.broadcast_to(array, shape)


def _refuse(bad: np.ndarray | np.bool_, rule: str) -> None:
    if bad.any():
        raise JaxmcError(f"{rule}, but is not in {bad.sum():,} case(s), first in case {bad.argmax()} (counted from 0).")
