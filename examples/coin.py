"""One head in 100 tosses. Under a flat prior, the chance of heads is Beta(2, 100)."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmc
from examples.known import compare
from examples.plotting import save


def logdensity(chance):
    return jnp.log(chance) + 99 * jnp.log1p(-chance)


def main(quick=False):
    kernel, support = jaxmc.random_walk(), jaxmc.interval(0, 1)
    draws = jaxmc.sample(logdensity, 0.5, kernel=kernel, support=support, num_draws=5000 if quick else 50_000).draws
    results = [compare("mean", draws, 2 / 102), compare("P(chance ≤ 0.046107)", draws <= 0.046107, 0.95)]

    figure, panel = plt.subplots()
    grid = np.linspace(0, 0.1, 101)
    panel.hist(draws.ravel(), grid, density=True, label="draws")
    panel.plot(grid, stats.beta(2, 100).pdf(grid), "k", label="Beta(2, 100)")
    panel.set(xlabel="chance of heads", ylabel="density")
    panel.legend()
    save(figure, "coin")
    return results


if __name__ == "__main__":
    main()
