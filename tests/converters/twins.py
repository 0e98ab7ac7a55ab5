"""One model with a known posterior, in NumPyro and in PyMC: a gamma prior on a Poisson rate, and an unseen share."""

import functools

import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.converters.libraries import library

numpyro, pm = library("numpyro"), library("pymc")
dist = numpyro.distributions

COUNTS = np.array([3, 1, 4, 2])
PRIOR = stats.gamma(2, scale=1 / 3)
POSTERIOR = stats.gamma(2 + COUNTS.sum(), scale=1 / (3 + len(COUNTS)))
LOG_EVIDENCE = PRIOR.logpdf(1) + stats.poisson(1).logpmf(COUNTS).sum() - POSTERIOR.logpdf(1)
SHARES = np.array([2.0, 3.0, 4.0])


def in_numpyro(counts):
    rate = numpyro.sample("rate", dist.Gamma(2, 3))
    numpyro.sample("part", dist.Uniform(0, rate))
    numpyro.sample("shares", dist.Dirichlet(SHARES))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("site", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def in_pymc():
    with pm.Model(coords={"site": list("nesw")}) as model:
        rate = pm.Gamma("rate", 2, 3)
        pm.Uniform("part", 0, rate)
        pm.Dirichlet("shares", SHARES)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("counts", rate, observed=COUNTS, dims="site")
    return model


CONVERTERS = {
    "numpyro": functools.partial(jaxmc.from_numpyro, in_numpyro, COUNTS),
    "pymc": lambda **options: jaxmc.from_pymc(in_pymc(), **options),
}
either = pytest.mark.parametrize("convert", CONVERTERS.values(), ids=CONVERTERS.keys())
