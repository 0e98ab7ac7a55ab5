"""Five normal observations with the prior 1/σ², by Gibbs sampling. The mean and a new value are both Student's t₄."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmc
from examples.known import compare
from examples.plotting import save

OBSERVED = np.array([-0.4326, -1.6656, 0.1253, 0.2877, -1.1465])


def logdensity(p, x):
    """In terms of the precision 1/σ², whose prior is again its reciprocal."""
    return (x.size / 2 - 1) * jnp.log(p["precision"]) - p["precision"] * jnp.sum((x - p["mu"]) ** 2) / 2


def draw_mu(key, p, x):
    return x.mean() + jax.random.normal(key) / jnp.sqrt(x.size * p["precision"])


def draw_precision(key, p, x):
    return jnp.sum(jax.random.normal(key, x.shape) ** 2) / jnp.sum((x - p["mu"]) ** 2)


def main(quick=False):
    kernel = jaxmc.blocks({"mu": jaxmc.gibbs(draw_mu), "precision": jaxmc.gibbs(draw_precision)})
    start = {"mu": 0.0, "precision": 1.0}
    run = jaxmc.sample(logdensity, start, kernel=kernel, data=OBSERVED, num_draws=2000 if quick else 20_000)
    new = run.predict(lambda key, p: p["mu"] + jax.random.normal(key) / jnp.sqrt(p["precision"]))

    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True)
    results, grid = [], np.linspace(-6, 5, 111)
    for name, draws, factor, panel in [("μ", run.draws["mu"], 0.2, axes[0]), ("new value", new, 1.2, axes[1])]:
        exact = stats.t(4, OBSERVED.mean(), np.sqrt(factor * OBSERVED.var(ddof=1)))
        for level in (0.025, 0.5, 0.9):
            results.append(compare(f"P({name} ≤ {exact.ppf(level):.3f})", draws <= exact.ppf(level), level))
        panel.hist(draws.ravel(), grid, density=True)
        panel.plot(grid, exact.pdf(grid), "k")
        panel.set(xlabel=name, ylabel="density")
    save(figure, "normal_model")
    return results


if __name__ == "__main__":
    main()
