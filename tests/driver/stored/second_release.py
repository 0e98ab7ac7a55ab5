"""The calls whose runs are stored in `second-release.zip`, finished and not, and the script that wrote them.

It ran with the `jaxmc` of e96d8fa: `python -m tests.driver.stored.second_release`. All but the series were written
where JAX's 64-bit types are off, and so in float32.
"""

import contextlib
import shutil
import signal
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc

ARCHIVE = Path(__file__).with_name("second-release.zip")
WALK = np.cumsum(np.sin(np.arange(200.0) ** 2)) / 2


def funnel(directory, num_draws=300):
    def logdensity(p):
        return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()

    start = {"v": 0.0, "x": np.zeros(4)}
    return jaxmc.sample(logdensity, start, num_chains=8, num_draws=num_draws, directory=directory)


def series(directory, num_draws=300):
    def logdensity(x, y):
        return norm.logpdf(x[0], 0, 5) + norm.logpdf(jnp.diff(x), 0, 0.1).sum() + norm.logpdf(y, x).sum()

    options = {"data": WALK, "track": lambda x: x[100], "num_chains": 8, "num_draws": num_draws}
    with jax.enable_x64(True):
        return jaxmc.sample(logdensity, np.zeros(200), directory=directory, **options)


def black_box(directory, num_draws=300):
    box = jaxmc.black_box(lambda x: -0.5 * x**2, vectorized=True)
    return jaxmc.sample(box, 0.0, num_chains=8, num_draws=num_draws, directory=directory)


def many(directory, num_draws=300):
    means = np.array([1.0, -20.0])
    return jaxmc.sample_many(norm.logpdf, 0.0, data=means, num_chains=4, num_draws=num_draws, directory=directory)


def funnels(directory, num_draws=300):
    """The release ran the second set again alone."""

    def logdensity(p, power):
        return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(power * p["v"])).sum()

    options = {"data": np.array([0, 0.5]), "track": lambda p: p["v"], "num_draws": num_draws}
    return jaxmc.sample_many(logdensity, {"v": 0.0, "x": np.zeros(4)}, directory=directory, **options)


def posterior(x):
    return prior(x) + norm.logpdf(1.0, x, 0.1).sum()


def prior(x):
    return norm.logpdf(x).sum()


def particles(method):
    options = {"num_particles": 200, "num_replicates": 8}
    return lambda folder: method(
        posterior, lambda key: jax.random.normal(key, (2,)), prior, directory=folder, **options
    )


def anneal(directory):
    return jaxmc.anneal(lambda x: jnp.sum((x - 1) ** 2), np.zeros(3), num_steps=3000, num_chains=4, directory=directory)


# For each call, where its unfinished runs stopped: the phase, and the number of pauses in it.
CALLS = {
    "funnel": (funnel, [("warm-up", 130), ("sampling", 1)]),
    "series": (series, [("sampling", 1)]),
    "black_box": (black_box, [("sampling", 20)]),
    "many": (many, [("sampling", 50), ("sampling", 103)]),
    "funnels": (funnels, [("sampling", 106)]),
    "smc": (particles(jaxmc.smc), [("smc", 2)]),
    "nested_sampling": (particles(jaxmc.nested_sampling), [("nested_sampling", 3)]),
    "anneal": (anneal, [("annealing", 20)]),
}


def folder_name(name, stop):
    return f"{name}-finished" if stop is None else f"{name}-{stop[0]}-{stop[1]}"


def _write(call, stop, directory):
    from jaxmc.driver.engine.supervisor import Supervisor

    pause, phases = Supervisor.pause, []

    def stopping(self, phase, *more):
        phases.append(phase)
        if (phase, phases.count(phase)) == stop:
            signal.raise_signal(signal.SIGINT)
        return pause(self, phase, *more)

    with mock.patch.object(Supervisor, "pause", stopping), contextlib.suppress(KeyboardInterrupt):
        call(directory)
    assert stop is None or (phases[-1], phases.count(phases[-1])) == stop, (stop, len(phases))
    (directory / "jaxmc.lock").unlink(missing_ok=True)


def main():
    from jaxmc.driver import records

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    records._BLOCK_BYTES = 2**15
    with tempfile.TemporaryDirectory() as scratch:
        for name, (call, stops) in CALLS.items():
            for stop in [None, *stops]:
                _write(call, stop, Path(scratch) / folder_name(name, stop))
        shutil.make_archive(ARCHIVE.with_suffix(""), "zip", scratch)


if __name__ == "__main__":
    main()
