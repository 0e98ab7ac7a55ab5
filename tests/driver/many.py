"""Regressions whose posteriors are known exactly, for the tests of `sample_many`: `python -m tests.driver.many`."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks import schools
from tests.driver import worker
from tests.harness import assert_mean

ROWS, COLUMNS = 30, 2
START = {"beta": np.zeros(COLUMNS), "sigma": 1.0}


def regressions(scales, seed=0):
    """Of 12 to 30 rows. The masked rows hold values that would ruin a fit."""
    rng, scales = np.random.default_rng(seed), np.asarray(scales, float)[:, None]
    x = rng.normal(size=(len(scales), ROWS, COLUMNS)).cumsum(axis=2)
    mask = np.arange(ROWS) < rng.integers(12, ROWS + 1, scales.shape)
    return {"x": x, "y": scales * np.where(mask, rng.normal(x @ [3.0, -2.0]), 100), "mask": mask}


def logdensity(p, data):
    """With the prior 1 / sigma."""
    terms = -0.5 * ((data["y"] - data["x"] @ p["beta"]) / p["sigma"]) ** 2 - jnp.log(p["sigma"])
    return jnp.sum(terms, where=data["mask"]) - jnp.log(p["sigma"])


def sample_many(data, **changes):
    arguments = {"logdensity": logdensity, "init": START, "support": {"sigma": jaxmc.positive}}
    return worker.quietly(jaxmc.sample_many, data=data, **arguments | changes)


def probabilities(run, data, number):
    """The exact posterior's distribution function at each draw, which is uniform if they are right."""
    x, y = (data[name][number][data["mask"][number]] for name in "xy")
    (estimate, (squares,), *_), freedom = np.linalg.lstsq(x, y), len(y) - COLUMNS
    spread = np.sqrt(squares / freedom * np.diag(np.linalg.inv(x.T @ x)))
    variance = np.asarray(run.draws["sigma"], float) ** 2
    return np.dstack(
        [stats.t.cdf(run.draws["beta"], freedom, estimate, spread), stats.chi2.sf(squares / variance, freedom)]
    )


def assert_right(runs, data, numbers=None):
    """Each set alone, and all of them together, which shows a far smaller bias."""
    cuts = np.array([0.03, 0.5, 0.9])
    each = [probabilities(runs[number], data, number) for number in numbers or range(len(runs))]
    for own in each:
        assert_mean(np.dstack([own, abs(own - 0.5)]), np.repeat([0.5, 0.25], 3))
    assert_mean(np.concatenate([own[:, : min(own.shape[1] for own in each)] for own in each])[..., None] < cuts, cuts)


def assert_same(runs, others, numbers=None):
    for number in numbers or range(len(others)):
        worker.assert_same(runs[number], others[number])
        assert runs[number].problems == others[number].problems


def main(out, cluster=None, **changes):
    jax.config.update("jax_enable_x64", True)
    if cluster:
        worker._join(*cluster)
    hierarchies = worker.quietly(jaxmc.sample_many, **schools.model(), data=schools.simulated(13, 0), num_draws=50)
    runs = sample_many(regressions([1] * 13), num_draws=300, **changes)
    np.savez(out, **runs.stacked().draws, **hierarchies.stacked().draws)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
