"""The timed posteriors, on simulated data. Each is a density of one flat vector, which suits the peers best."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_SCORED = 48


class Model(NamedTuple):
    logdensity: Callable
    data: dict
    size: int
    operations: int
    """The least arithmetic in one chain's gradient."""

    def scored(self, x, data=None):
        """The parameters whose ESS counts: the first four, which hold any hyperparameters, and a spread of the rest."""
        spread = np.linspace(4, self.size - 1, _SCORED - 4).astype(int)
        return x[..., np.unique([0, 1, 2, 3, *spread])]

    def bytes_moved(self, chains):
        """The least, for one gradient of each chain in float32: the data and the positions in, the gradients out."""
        return 4 * (sum(array.size for array in self.data.values()) + 2 * chains * self.size)


def _normal(x, log_sd):
    return -0.5 * jnp.sum(x**2) * jnp.exp(-2 * log_sd) - x.size * log_sd


def _half_normal_of_log(log_sd):
    return jnp.sum(log_sd - 0.5 * jnp.exp(2 * log_sd))


def logistic(rng, quick):
    """Neighbouring columns have a correlation of a half."""
    rows, columns = (500, 8) if quick else (200_000, 50)
    index = np.arange(columns)
    x = rng.normal(size=(rows, columns)) @ np.linalg.cholesky(0.5 ** np.abs(index[:, None] - index)).T
    y = x @ rng.normal(0, 0.2, columns) + rng.logistic(size=rows) > 0

    def logdensity(beta, data):
        logit = data["x"] @ beta
        return jnp.sum(data["y"] * logit - jax.nn.softplus(logit)) + _normal(beta, np.log(2.5))

    return Model(logdensity, {"x": x, "y": y.astype(float)}, columns, 4 * rows * columns)


def crossed(rng, quick):
    """Scores of people on items, with a centred effect for each."""
    rows, people, items = (600, 15, 10) if quick else (100_000, 4000, 1000)
    person = rng.integers(people, size=rows)
    item = rng.integers(items, size=rows)
    y = rng.normal(1 + rng.normal(0, 0.7, people)[person] + rng.normal(0, 0.4, items)[item])

    def logdensity(x, data):
        mu, log_sds, a, b = x[0], x[1:4], x[4 : 4 + people], x[4 + people :]
        prior = _normal(mu, np.log(5)) + _half_normal_of_log(log_sds) + _normal(a, log_sds[0]) + _normal(b, log_sds[1])
        return prior + _normal(data["y"] - mu - a[data["person"]] - b[data["item"]], log_sds[2])

    return Model(logdensity, {"person": person, "item": item, "y": y}, 4 + people + items, 7 * rows)


def spatial(rng, quick):
    """Counts on a square grid, whose log-rate is an intrinsic autoregression of unknown scale."""
    side = 5 if quick else 48
    frequencies = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    precisions = frequencies[:, None] + frequencies
    precisions[0, 0] = np.inf
    basis = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(side)) / side)
    basis /= np.linalg.norm(basis, axis=0)
    field = basis @ (0.7 * rng.normal(size=(side, side)) / np.sqrt(precisions)) @ basis.T

    def logdensity(x, data):
        log_sd, log_rate = x[0], x[1:].reshape(side, side)
        roughness = jnp.sum(jnp.diff(log_rate, axis=0) ** 2) + jnp.sum(jnp.diff(log_rate, axis=1) ** 2)
        prior = _half_normal_of_log(log_sd) - 0.5 * roughness * jnp.exp(-2 * log_sd) - (side**2 - 1) * log_sd
        return prior + jnp.sum(data["counts"] * log_rate - jnp.exp(log_rate))

    return Model(logdensity, {"counts": rng.poisson(20 * np.exp(field)).astype(float)}, 1 + side**2, 16 * side**2)


MODELS = {model.__name__: model for model in (logistic, crossed, spatial)}


def load(name, quick):
    return MODELS[name](np.random.default_rng(0), quick)
