"""The calls with which the first release made the runs in `stored/`. Never change them.

Each prior reaches negative rates, which the data rule out. That release's density was NaN there.
"""

import numpy as np

import jaxmc

COUNTS = np.array([3, 1, 4, 2])


def from_numpyro():
    import numpyro
    import numpyro.distributions as dist

    def model(columns, *, prior):
        rate = numpyro.sample("rate", dist.Normal(prior, 1))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.sample("noise", dist.HalfNormal())
        numpyro.sample("y", dist.Poisson((1 + rate) * columns["exposure"]), obs=columns["counts"])

    return jaxmc.from_numpyro(model, {"exposure": np.ones(4), "counts": COUNTS}, prior=0.5)


def from_pymc():
    import pymc as pm

    with pm.Model() as model:
        pm.HalfNormal("noise")
        pm.Poisson("y", 1 + pm.Normal("rate", 0, 1), observed=COUNTS)
    return jaxmc.from_pymc(model)


def with_edges():
    """Stored in float32, with NumPyro's own transforms, and with "x." before the name that begins with a digit."""
    import numpyro
    import numpyro.distributions as dist

    def model(counts, real):
        weights = numpyro.sample("1|weights", dist.Dirichlet(np.full(4, 0.5)))
        numpyro.sample("counts", dist.Multinomial(10, weights), obs=counts)
        share = numpyro.sample("share", dist.Beta(2, 0.5))
        numpyro.sample("width", dist.Uniform(0.1, 0.7))
        with numpyro.plate("rows", 4), numpyro.handlers.mask(mask=real):
            numpyro.sample("y", dist.Normal(numpyro.sample("label", dist.Bernoulli(share))), obs=counts / 4)

    return jaxmc.from_numpyro(model, COUNTS, np.arange(4) < 3)


def sample(name, directory, draws):
    converted = {"numpyro": from_numpyro, "pymc": from_pymc, "edges": with_edges}[name]()
    return jaxmc.sample(**converted, num_chains=4, num_draws=draws, keep_draws=False, directory=directory)
