"""Groups with successes ~ Binomial(20, θⱼ) and θⱼ ~ Beta(mean · size, (1 − mean) · size).

The rates θ are drawn by Gibbs, and the hyperparameters by Metropolis. The mean is uniform, and log size ~ N(2, 1).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import special, stats

import jaxmc
from examples.known import compare
from examples.plotting import save

TRIALS, SUCCESSES = 20, np.array([2, 4, 5, 5, 7, 8, 9, 11, 13, 16])


def shapes(mean, size):
    return mean * size, (1 - mean) * size


def logdensity(p, y):
    rates = jax.scipy.stats.beta.logpdf(p["theta"], *shapes(p["mean"], jnp.exp(p["log_size"])))
    return (
        jnp.sum(rates + y * jnp.log(p["theta"]) + (TRIALS - y) * jnp.log1p(-p["theta"])) - (p["log_size"] - 2) ** 2 / 2
    )


def draw_rates(key, p, y):
    a, b = shapes(p["mean"], jnp.exp(p["log_size"]))
    gammas = jax.random.gamma(key, jnp.stack([a + y, b + TRIALS - y]))
    return gammas[0] / gammas.sum(axis=0)


def main(quick=False):
    draws = jaxmc.sample(
        logdensity,
        {"theta": np.full(SUCCESSES.size, 0.5), "mean": 0.5, "log_size": 2.0},
        kernel=jaxmc.blocks({"theta": jaxmc.gibbs(draw_rates), ("mean", "log_size"): jaxmc.random_walk()}),
        data=SUCCESSES,
        support={"mean": jaxmc.interval(0, 1)},
        num_warmup=500,
        num_draws=3000 if quick else 20_000,
    ).draws
    mean, log_size = np.meshgrid(np.linspace(0.005, 0.995, 100), np.linspace(-2, 7, 100))
    a, b = shapes(mean[..., None], np.exp(log_size[..., None]))
    posterior = special.softmax(stats.betabinom.logpmf(SUCCESSES, TRIALS, a, b).sum(axis=2) - (log_size - 2) ** 2 / 2)
    rates = np.sum(posterior[..., None] * (a + SUCCESSES) / (a + b + TRIALS), axis=(0, 1))
    results = [
        compare("E[mean]", draws["mean"], np.sum(posterior * mean)),
        compare("E[log size]", draws["log_size"], np.sum(posterior * log_size)),
        compare("E[(log size − 2)²]", (draws["log_size"] - 2) ** 2, np.sum(posterior * (log_size - 2) ** 2)),
        compare("E[θ] of the first group", draws["theta"][..., 0], rates[0]),
    ]

    figure, panel = plt.subplots()
    groups, (low, high) = np.arange(SUCCESSES.size), np.quantile(draws["theta"], [0.05, 0.95], axis=(0, 1))
    panel.vlines(groups, low, high, label="90% interval")
    panel.plot(groups, draws["theta"].mean(axis=(0, 1)), "o", label="mean of the draws")
    panel.plot(groups, rates, "k_", markersize=14, label="quadrature")
    panel.plot(groups, SUCCESSES / TRIALS, "x", label="observed share")
    panel.set(xlabel="group", ylabel="θ")
    panel.legend()
    save(figure, "beta_binomial")
    return results


if __name__ == "__main__":
    main()
