"""Centred hierarchies like the eight schools, simulated from their prior, and their exact posteriors."""

import numpy as np
from scipy.special import ndtr

GROUPS = 8
_SCALE = 5.0  # of the priors: normal for mu, and half-Cauchy for tau


def simulated(sets, seed):
    rng = np.random.default_rng(seed)
    sigma = rng.uniform(9, 18, (sets, GROUPS))
    tau = np.minimum(_SCALE * np.abs(rng.standard_cauchy((sets, 1))), 100)
    theta = rng.normal(rng.normal(0, _SCALE, (sets, 1)), tau, (sets, GROUPS))
    return {"y": rng.normal(theta, sigma), "sigma": sigma}


def logdensity(p, data):
    import jax.numpy as jnp

    mu, tau, theta = p["mu"], p["tau"], p["theta"]
    prior = -0.5 * (mu / _SCALE) ** 2 - jnp.log1p((tau / _SCALE) ** 2)
    population = -0.5 * jnp.sum(((theta - mu) / tau) ** 2) - GROUPS * jnp.log(tau)
    return prior + population - 0.5 * jnp.sum(((data["y"] - theta) / data["sigma"]) ** 2)


def model():
    """Keywords for `sample` and `sample_many`."""
    import jaxmc

    start = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(GROUPS)}
    return {"logdensity": logdensity, "init": start, "support": {"tau": jaxmc.positive}}


def probabilities(draws, data):
    """The exact distribution functions of tau, of mu given tau, and of each theta given both, at one set's draws.

    They are uniform if the draws are right. That of tau is by quadrature, and the others are normal.
    """
    y, noise = np.asarray(data["y"]), np.asarray(data["sigma"]) ** 2
    mu, tau, theta = (np.asarray(draws[name], float) for name in ("mu", "tau", "theta"))

    def given(tau):
        """The precision and the mean of mu, and the log marginal likelihood."""
        variances = noise + tau[..., None] ** 2
        precision = _SCALE**-2 + np.sum(1 / variances, axis=-1)
        mean = np.sum(y / variances, axis=-1) / precision
        misfit = np.sum(np.log(variances) + y**2 / variances, axis=-1) + np.log(precision) - precision * mean**2
        return precision, mean, -misfit / 2

    grid = np.linspace(-14, 9, 2301)
    log_weights = grid - np.log1p((np.exp(grid) / _SCALE) ** 2) + given(np.exp(grid))[2]
    weights = np.exp(log_weights - log_weights.max())
    of_tau = np.interp(np.log(tau), grid, (np.cumsum(weights) - weights / 2) / weights.sum())
    precision, mean, _ = given(tau)
    own_precision = 1 / noise + tau[..., None] ** -2
    own_mean = (y / noise + (mu / tau**2)[..., None]) / own_precision
    of_theta = ndtr((theta - own_mean) * np.sqrt(own_precision))
    return np.dstack([of_tau, ndtr((mu - mean) * np.sqrt(precision)), of_theta])
