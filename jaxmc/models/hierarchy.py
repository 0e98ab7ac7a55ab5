"""The normal hierarchy of meta-analysis, in its non-centred form: y ~ N(theta, sigma), theta = mu + tau z."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.support import positive
from jaxmc.core.trees import Keywords


@validation.strict_keywords
def normal_hierarchy(data: Keywords, *, mu_sd: float = 5.0, tau_scale: float = 5.0) -> Keywords:
    """The normal hierarchy of meta-analysis, as in the eight schools: y ~ N(theta, sigma), with theta = mu + tau z.

    The priors are z ~ N(0, 1), mu ~ N(0, mu_sd) and tau ~ half-Cauchy(0, tau_scale). It records mu, tau and theta.

    Args:
        data: a dict or table of the estimates `data["y"]` and their standard errors `data["sigma"]`.
        mu_sd: the standard deviation of the prior of mu.
        tau_scale: the scale of the prior of tau.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init", "support", "track" and "data".

    Example:
        >>> import jaxmc
        >>> schools = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
        >>> run = jaxmc.sample(**jaxmc.models.normal_hierarchy(schools))
        >>> print(sorted(run.draws), 4 < run.draws["mu"].mean() < 5)
        ['mu', 'tau', 'theta'] True

    References:
        Rubin (1981), Estimation in parallel randomized experiments.
    """
    y, sigma = np.asarray(data["y"]), np.asarray(data["sigma"])
    if y.ndim != 1 or y.shape != sigma.shape or not {y.dtype.kind, sigma.dtype.kind} <= set("iuf"):
        raise JaxmcError(
            f"y and sigma must be lists of numbers of one length, got {y.dtype} of shape {y.shape} and {sigma.dtype} "
            f"of shape {sigma.shape}."
        )
    if (bad := ~(np.isfinite(y) & np.isfinite(sigma) & (sigma > 0))).any():
        row = bad.argmax()
        raise JaxmcError(f"y must be finite and sigma above 0, but data row {row + 1} has {y[row]} and {sigma[row]}.")
    return {
        "logdensity": _logdensity,
        "init": {"mu": 0.0, "tau": 1.0, "z": np.zeros(len(y))},
        "support": {"tau": positive},
        "track": _effects,
        "data": {
            "y": y.astype(float),
            "sigma": sigma.astype(float),
            "mu_sd": validation.positive_number("mu_sd", mu_sd),
            "tau_scale": validation.positive_number("tau_scale", tau_scale),
        },
    }


def _effects(p: Mapping[str, Array]) -> dict[str, Array]:
    return {"mu": p["mu"], "tau": p["tau"], "theta": p["mu"] + p["tau"] * p["z"]}


def _logdensity(p: Mapping[str, Array], data: Mapping[str, Array]) -> Array:
    residuals = (data["y"] - _effects(p)["theta"]) / data["sigma"]
    squares = jnp.sum(residuals**2 + p["z"] ** 2) + (p["mu"] / data["mu_sd"]) ** 2
    return -0.5 * squares - jnp.log1p((p["tau"] / data["tau_scale"]) ** 2)
