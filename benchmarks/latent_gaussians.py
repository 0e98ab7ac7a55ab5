"""Two small latent Gaussian models with exact answers: `python -m benchmarks.latent_gaussians`.

The data are simulated. Given the scales all is normal, so their posterior is known on a grid. The table has the share
of the default's draws below each scale's exact quantiles, and the largest gap in Monte Carlo standard errors.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special

import jaxmc
from benchmarks import harness

SHARES = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


class Case(NamedTuple):
    logdensity: Callable
    init: dict
    quantiles: dict
    """Of each scale, at the `SHARES`."""


def _grid(**tops):
    """Of cells from 0 to each scale's top: their edges, and their middles as arrays that broadcast."""
    cells = round(2e6 ** (1 / len(tops))) if len(tops) > 2 else 400
    edges = {name: np.linspace(0, top, cells + 1) for name, top in tops.items()}
    return edges, np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges.values()), indexing="ij", sparse=True)


def _quantiles(edges, log_weights):
    weights = special.softmax(log_weights)
    margins = (np.moveaxis(weights, axis, 0).reshape(len(weights), -1).sum(axis=1) for axis in range(weights.ndim))
    return {
        name: np.interp(SHARES, np.r_[0, margin.cumsum()], own)
        for (name, own), margin in zip(edges.items(), margins, strict=True)
    }


def icar(side=15):
    """An intrinsic field on a square map, seen through noise. Both sds have half-normal priors."""
    places = np.arange(side**2).reshape(side, side)
    first = np.r_[places[:-1].ravel(), places[:, :-1].ravel()]
    second = np.r_[places[1:].ravel(), places[:, 1:].ravel()]
    differences = np.eye(side**2)[first] - np.eye(side**2)[second]
    values, vectors = (each[..., 1:] for each in np.linalg.eigh(differences.T @ differences))
    rng = np.random.default_rng(0)
    y = vectors @ (rng.normal(size=len(values)) / np.sqrt(values)) + rng.normal(0, 0.3, side**2)

    def logdensity(p):
        prior = -jnp.sum((p["field"][first] - p["field"][second]) ** 2) / (2 * p["step"] ** 2)
        prior -= len(values) * jnp.log(p["step"]) + (p["step"] ** 2 + p["noise"] ** 2) / 2
        return prior + norm.logpdf(y, p["field"], p["noise"]).sum()

    edges, (step, noise) = _grid(step=2, noise=1)
    variances = step[..., None] ** 2 / values + noise[..., None] ** 2
    log_weights = -np.sum(np.log(variances) + (y @ vectors) ** 2 / variances, axis=-1) / 2 - (step**2 + noise**2) / 2
    return Case(logdensity, {"field": np.zeros(side**2), "step": 1.0, "noise": 1.0}, _quantiles(edges, log_weights))


def trend(steps=80):
    """A level that moves by a slope and by steps of its own, seen through noise. All three sds are half-normal."""
    rng = np.random.default_rng(0)
    y = np.cumsum(np.cumsum(rng.normal(0, 0.05, steps)) + rng.normal(0, 0.2, steps)) + rng.normal(0, 0.5, steps)

    def logdensity(p):
        level, slope = p["level"], p["slope"]
        prior = norm.logpdf(level[0], 0, 5) + norm.logpdf(level[1:], level[:-1] + slope[:-1], p["level_sd"]).sum()
        prior += norm.logpdf(slope[0]) + norm.logpdf(slope[1:], slope[:-1], p["slope_sd"]).sum()
        prior -= (p["level_sd"] ** 2 + p["slope_sd"] ** 2 + p["noise"] ** 2) / 2
        return prior + norm.logpdf(y, level, p["noise"]).sum()

    edges, (level_sd, slope_sd, noise) = _grid(level_sd=0.9, slope_sd=0.3, noise=0.9)
    log_weights = -(level_sd**2 + slope_sd**2 + noise**2) / 2
    level, slope, a, b, c = 0.0, 0.0, 25.0, 0.0, 1.0  # Kalman's filter, with the covariance [[a, b], [b, c]]
    for value in y:
        variance, error = a + noise**2, value - level
        log_weights = log_weights - (np.log(variance) + error**2 / variance) / 2
        level, slope = level + a * error / variance, slope + b * error / variance
        a, b, c = a - a * a / variance, b - a * b / variance, c - b * b / variance
        level, a, b, c = level + slope, a + 2 * b + c + level_sd**2, b + c, c + slope_sd**2
    init = {"level": np.zeros(steps), "slope": np.zeros(steps), **dict.fromkeys(edges, 1.0)}
    return Case(logdensity, init, _quantiles(edges, log_weights))


EXACT = {"icar": icar, "trend": trend}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    seeds, rows = parser.parse_args().seeds, []
    for name, build in EXACT.items():
        case = build()
        support = dict.fromkeys(case.quantiles, jaxmc.positive)
        runs = [jaxmc.sample(case.logdensity, case.init, support=support, seed=seed, progress=False) for seed in seeds]
        for scale, cuts in case.quantiles.items():
            below = [1.0 * (run.draws[scale][..., None] <= cuts) for run in runs]
            gap = max(np.max(abs(each.mean(axis=(0, 1)) - SHARES) / jaxmc.diagnostics.mcse(each)) for each in below)
            shares = np.mean([each.mean(axis=(0, 1)) for each in below], axis=0)
            troubled = sum(bool(run.problems) for run in runs)
            rows.append([name, scale, *(f"{share:.2%}" for share in shares), float(gap), troubled])
    print(harness.markdown_table(["model", "scale", *map("{:.0%}".format, SHARES), "gap", "with a problem"], rows))


if __name__ == "__main__":
    main()
