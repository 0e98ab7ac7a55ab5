"""Seeded results, pinned so that a change which is meant to leave them alone can be shown to.

Other, equally valid draws are no fault. A change that brings them rewrites `seeded_draws.json` with
`python -m tests.test_seeded_draws`, in a commit that says why. The runs are short, since tuning magnifies rounding.
"""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.harness import START, SUPPORT, logdensity

PINNED = Path(__file__).with_name("seeded_draws.json")
DISTANCES = np.random.default_rng(0).integers(1, 100, (30, 30))


def sample(kernel=None, **options):
    sizes = {"num_chains": 4, "num_warmup": 12, "num_draws": 5}
    return jaxmc.sample(logdensity, START, kernel=kernel, support=SUPPORT, **sizes | options).draws["x"][:, -1]


def draw(key):
    return jax.random.normal(key, (2,))


def normal(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


def smc():
    result = jaxmc.smc(lambda x: normal(x) - jnp.sum((x - 1) ** 2), draw, normal, num_particles=50, num_replicates=2)
    return [result.log_evidence, *result.betas, *result.num_steps, *result.draws[0, 0]]


def splitting():
    result = jaxmc.splitting(jnp.sum, 2.5, draw, normal, num_particles=50, num_replicates=2, num_steps=3)
    return [result.probability, *result.levels]


CASES = {
    "sample": sample,
    "sample, thinned": lambda: sample(jaxmc.random_walk(), thin=3),
    "sample, blocks": lambda: sample(jaxmc.blocks({"x": jaxmc.mala(), "scale": jaxmc.random_walk()})),
    "anneal": lambda: jaxmc.anneal(lambda x: jnp.sum(x**2), np.ones(2), num_steps=40, num_chains=3).chain_values,
    "anneal, a tour": lambda: jaxmc.models.travelling_salesman(DISTANCES).anneal(num_steps=600).chain_values,
    "smc": smc,
    "splitting": splitting,
}


def result_of(name):
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        return np.ravel(CASES[name]()).tolist()


@pytest.mark.parametrize("name", CASES)
def test_the_results_are_the_pinned_ones(name):
    np.testing.assert_allclose(result_of(name), json.loads(PINNED.read_text())[name], rtol=1e-3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = (f"  {json.dumps(name)}: {json.dumps([float(f'{x:.7g}') for x in result_of(name)])}" for name in CASES)
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
