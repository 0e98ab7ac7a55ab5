"""The eight benchmark posteriors as PyMC models, for nutpie.

`python -m benchmarks.pymc_models` checks that each differs from its JAX density by a constant.
"""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import targets


def _eight_schools(data):
    z, mu, tau = pm.Normal("z", shape=8), pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    pm.Normal("y", mu + tau * z, data["sigma"], observed=data["y"])


def _kilpisjarvi(data):
    alpha = pm.Normal("alpha", data["pmualpha"], data["psalpha"])
    beta = pm.Normal("beta", data["pmubeta"], data["psbeta"])
    pm.Normal("y", alpha + beta * data["x"], pm.HalfFlat("sigma"), observed=data["y"])


def _arK(data):
    alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=5)
    pm.Normal("y", alpha + pt.dot(data["lags"], beta), pm.HalfCauchy("sigma", 2.5), observed=data["y"])


def _gaussian100(data):
    x = pm.Flat("x", shape=100)  # one product with the precision, as in JAX, where MvNormal would solve a system
    pm.Potential("density", -0.5 * pt.dot(x, pt.dot(data["precision"], x)))


def _diamonds(data):
    b, intercept = pm.Normal("b", shape=24), pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    pm.Normal("y", intercept + pt.dot(data["x"], b), pm.HalfStudentT("sigma", nu=3, sigma=10), observed=data["y"])


def _swissmetro(data):
    train, car, time, cost = (pm.Normal(name, 0, 10) for name in ("asc_train", "asc_car", "b_time", "b_cost"))
    utility = pt.stack([train, 0.0, car])[:, None] + time * data["time"] + cost * data["cost"]
    log_total = pt.log(pt.sum(data["available"] * pt.exp(utility), axis=0))
    pm.Potential("likelihood", pt.sum(data["chosen"] * utility) - pt.sum(log_total))


def _radon_mn(data):
    z, mu, b = pm.Normal("z", shape=85), pm.Normal("mu", 0, 10), pm.Normal("b", 0, 10, shape=2)
    county = mu + pm.HalfNormal("s") * z
    mean = county[data["county"]] + b[0] * data["log_uppm"] + b[1] * data["floor"]
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=data["y"])


def _irt_2pl(data):
    items, people = data["y"].shape
    s, mu = pm.HalfCauchy("s", 2, shape=3), pm.Normal("mu", 0, 5)
    theta = pm.Normal("theta", 0, s[0], shape=people)
    a, b = pm.LogNormal("a", 0, s[1], shape=items), pm.Normal("b", mu, s[2], shape=items)
    pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=data["y"].astype(int))


def build(target):
    """The PyMC model of `target`, whose free variables are the leaves of `target.init`."""
    with pm.Model() as model:
        globals()[f"_{target.name}"](target.data)
    return model


def _check(target):
    logp = build(target).compile_logp(jacobian=False, mode="FAST_COMPILE")
    logdensity, rng = jax.jit(target.logdensity), np.random.default_rng(0)
    in_pymc, in_jax = [], []
    for _ in range(4):
        free = {name: rng.uniform(-1, 1, leaf.shape) for name, leaf in target.init.items()}
        in_pymc.append(logp({name + "_log__" * (name in target.positive): value for name, value in free.items()}))
        in_jax.append(logdensity(free | {name: np.exp(free[name]) for name in target.positive}, target.data))
    np.testing.assert_allclose(np.diff(in_pymc), np.diff(in_jax), rtol=1e-9, atol=1e-6, err_msg=target.name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in filter(targets.available, targets.NAMES):
        _check(targets.load(name))
        print(f"{name}: the densities agree")
