"""Five large models on simulated data, each written in NumPyro and in PyMC as a user of that library would.

`python -m benchmarks.large_models` checks that the two forms of each differ by a constant.
"""

import jax
import jax.numpy as jnp
import numpy as np

NAMES = ("crossed", "volatility", "logistic", "gaussian_process", "predator_prey")
_YEARS, _STEPS_A_YEAR = 20, 5


def data(name):
    """The keywords of the model `name`."""
    return globals()[f"_{name}_data"](np.random.default_rng(0))


def in_numpyro(name):
    """The model function."""
    import numpyro
    import numpyro.distributions as dist

    return lambda **given: globals()[f"_{name}_numpyro"](numpyro.sample, dist, **given)


def in_pymc(name):
    """The model, with its data."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        globals()[f"_{name}_pymc"](pm, pt, **data(name))
    return model


def _crossed_data(rng):
    """100,000 scores of 4,000 people on 1,000 items."""
    person, item = rng.integers(4000, size=100_000), rng.integers(1000, size=100_000)
    mean = 1 + rng.normal(0, 0.7, 4000)[person] + rng.normal(0, 0.4, 1000)[item]
    return {"person": person, "item": item, "y": rng.normal(mean)}


def _crossed_numpyro(sample, dist, person, item, y):
    mu, sds = sample("mu", dist.Normal(0, 5)), sample("sds", dist.HalfNormal(1).expand([3]))
    a, b = sample("a", dist.Normal(0, sds[0]).expand([4000])), sample("b", dist.Normal(0, sds[1]).expand([1000]))
    sample("y", dist.Normal(mu + a[person] + b[item], sds[2]), obs=y)


def _crossed_pymc(pm, pt, person, item, y):
    mu, sds = pm.Normal("mu", 0, 5), pm.HalfNormal("sds", 1, shape=3)
    a, b = pm.Normal("a", 0, sds[0], shape=4000), pm.Normal("b", 0, sds[1], shape=1000)
    pm.Normal("y", mu + a[person] + b[item], sds[2], observed=y)


def _volatility_data(rng):
    """3,000 returns whose log-scale is a random walk, as in both libraries' tutorials."""
    return {"y": np.exp(np.cumsum(rng.normal(0, 0.08, 3000))) * rng.standard_t(10, 3000)}


def _volatility_numpyro(sample, dist, y):
    step, nu = sample("step", dist.Exponential(10.0)), sample("nu", dist.Exponential(0.1))
    sample("y", dist.StudentT(nu, 0, jnp.exp(sample("h", dist.GaussianRandomWalk(step, len(y))))), obs=y)


def _volatility_pymc(pm, pt, y):
    step, nu = pm.Exponential("step", 10.0), pm.Exponential("nu", 0.1)
    h = pm.GaussianRandomWalk("h", sigma=step, init_dist=pm.Normal.dist(0, step), steps=len(y) - 1)
    pm.StudentT("y", nu=nu, sigma=pt.exp(h), observed=y)


def _logistic_data(rng):
    """200,000 rows of 50 columns, in which neighbours have a correlation of a half."""
    index = np.arange(50)
    x = rng.normal(size=(200_000, 50)) @ np.linalg.cholesky(0.5 ** np.abs(index[:, None] - index)).T
    return {"x": x, "y": (x @ rng.normal(0, 0.2, 50) + rng.logistic(size=len(x)) > 0.5).astype(int)}


def _logistic_numpyro(sample, dist, x, y):
    alpha, beta = sample("alpha", dist.Normal(0, 5)), sample("beta", dist.Normal(0, 2.5).expand([x.shape[1]]))
    sample("y", dist.Bernoulli(logits=alpha + x @ beta), obs=y)


def _logistic_pymc(pm, pt, x, y):
    alpha, beta = pm.Normal("alpha", 0, 5), pm.Normal("beta", 0, 2.5, shape=x.shape[1])
    pm.Bernoulli("y", logit_p=alpha + pt.dot(x, beta), observed=y)


def _gaussian_process_data(rng):
    x = np.sort(rng.uniform(0, 10, 300))
    return {"x": x, "y": np.sin(2 * x) + 0.5 * np.cos(5 * x) + rng.normal(0, 0.3, 300)}


def _gaussian_process_numpyro(sample, dist, x, y):
    length, height, noise = (sample(name, dist.LogNormal(0, 1)) for name in ("length", "height", "noise"))
    covariance = height**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2) + (noise**2 + 1e-6) * jnp.eye(len(x))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)


def _gaussian_process_pymc(pm, pt, x, y):
    length, height, noise = (pm.LogNormal(name, 0, 1) for name in ("length", "height", "noise"))
    process = pm.gp.Marginal(cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
    process.marginal_likelihood("y", X=x[:, None], y=y, sigma=noise)


def _runge_kutta(state, rates, stack):
    """One step of the Lotka–Volterra equations. PyMC's own solver has no form in JAX or Numba, so all use this one."""

    def slope(z):
        return stack([(rates[0] - rates[1] * z[1]) * z[0], (rates[3] * z[0] - rates[2]) * z[1]])

    h = 1 / _STEPS_A_YEAR
    first = slope(state)
    second = slope(state + h / 2 * first)
    third = slope(state + h / 2 * second)
    return state + h / 6 * (first + 2 * second + 2 * third + slope(state + h * third))


_TYPICAL_RATES = np.log([0.7, 0.03, 0.7, 0.03])


def _predator_prey_data(rng):
    path = [np.array([33.0, 6.0])]
    for _ in range(_YEARS * _STEPS_A_YEAR):
        path.append(_runge_kutta(path[-1], [0.55, 0.028, 0.8, 0.024], np.stack))
    return {"y": np.array(path[_STEPS_A_YEAR::_STEPS_A_YEAR]) * rng.lognormal(0, 0.25, (_YEARS, 2))}


def _predator_prey_numpyro(sample, dist, y):
    rates = jnp.exp(_TYPICAL_RATES + 0.2 * sample("z", dist.Normal().expand([4])))
    start = jnp.exp(np.log([30.0, 5.0]) + 0.3 * sample("z_start", dist.Normal().expand([2])))
    _, path = jax.lax.scan(
        lambda state, _: (_runge_kutta(state, rates, jnp.stack),) * 2, start, length=_YEARS * _STEPS_A_YEAR
    )
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    sample("y", dist.LogNormal(jnp.log(path[_STEPS_A_YEAR - 1 :: _STEPS_A_YEAR]), sigma), obs=y)


def _predator_prey_pymc(pm, pt, y):
    import pytensor

    rates = pt.exp(_TYPICAL_RATES + 0.2 * pm.Normal("z", shape=4))
    start = pt.exp(np.log([30.0, 5.0]) + 0.3 * pm.Normal("z_start", shape=2))
    path = pytensor.scan(
        lambda state, rates: _runge_kutta(state, rates, pt.stack),
        outputs_info=[start],
        non_sequences=[rates],
        n_steps=_YEARS * _STEPS_A_YEAR,
        return_updates=False,
    )
    sigma = pm.LogNormal("sigma", -1, 1, shape=2)
    pm.LogNormal("y", pt.log(path[_STEPS_A_YEAR - 1 :: _STEPS_A_YEAR]), sigma, observed=y)


def _check(name):
    import jaxmc

    first, second = jaxmc.from_numpyro(in_numpyro(name), **data(name)), jaxmc.from_pymc(in_pymc(name))
    rng, gaps = np.random.default_rng(0), []
    for _ in range(3):
        point = {leaf: rng.uniform(-0.5, 0.5, np.shape(value)) for leaf, value in first["init"].items()}
        renamed = {leaf: point[leaf.removesuffix("_log__")] for leaf in second["init"]}
        gaps.append(first["logdensity"](point, first["data"]) - second["logdensity"](renamed))
    np.testing.assert_allclose(np.diff(gaps), 0, atol=1e-4, err_msg=name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in NAMES:
        _check(name)
        print(f"{name}: the densities agree")
