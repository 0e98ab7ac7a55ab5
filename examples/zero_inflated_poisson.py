"""Counts xᵢ ~ Poisson(rᵢ λ) with latent indicators rᵢ ~ Bernoulli(p), a flat prior on p, and λ ~ Exp(1)."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.special import xlogy
from scipy.special import softmax

import jaxmc
from examples.known import compare
from examples.plotting import save

_rng = np.random.default_rng(0)
COUNTS = _rng.poisson(2.0 * (_rng.random(100) < 0.3))


def logdensity(s, x):
    on, p, rate = s["r"].sum(), s["p"], s["rate"]
    value = xlogy(1.0 * on, p) + xlogy(1.0 * (x.size - on), 1 - p) + x.sum() * jnp.log(rate) - (on + 1) * rate
    return jnp.where((s["r"] | (x == 0)).all(), value, -jnp.inf)


def draw_indicators(key, s, x):
    silent = s["p"] * jnp.exp(-s["rate"])
    return (x > 0) | jax.random.bernoulli(key, silent / (silent + 1 - s["p"]), x.shape)


def main(quick=False):
    run = jaxmc.sample(
        logdensity,
        {"r": np.ones(COUNTS.size, bool), "p": 0.5, "rate": 1.0},
        kernel=jaxmc.blocks({"r": jaxmc.gibbs(draw_indicators), ("p", "rate"): jaxmc.mala()}),
        data=COUNTS,
        support={"p": jaxmc.interval(0, 1), "rate": jaxmc.positive},
        track=lambda s: {"p": s["p"], "rate": s["rate"]},
        num_draws=2000 if quick else 20_000,
    )
    p, rate = np.meshgrid(np.linspace(0.001, 0.999, 500), np.linspace(0.01, 6, 600))
    zeros, others = np.sum(COUNTS == 0), np.sum(COUNTS > 0)
    posterior = softmax(
        zeros * np.log(1 - p + p * np.exp(-rate)) + others * (np.log(p) - rate) + COUNTS.sum() * np.log(rate) - rate
    )
    drawn_p, drawn_rate = run.draws["p"], run.draws["rate"]
    results = [
        compare("E[p]", drawn_p, np.sum(posterior * p)),
        compare("E[λ]", drawn_rate, np.sum(posterior * rate)),
        compare("E[(λ − 2)²]", (drawn_rate - 2) ** 2, np.sum(posterior * (rate - 2) ** 2)),
    ]

    figure, panel = plt.subplots()
    panel.plot(drawn_p[:, :300].ravel(), drawn_rate[:, :300].ravel(), ".", markersize=2, alpha=0.4)
    panel.contour(p, rate, posterior, 5, colors="black", linewidths=0.6)
    panel.set(title="Draws, and contours by quadrature", xlabel="p", ylabel="λ", xlim=(0, 0.7), ylim=(0.5, 3.5))
    save(figure, "zero_inflated_poisson")
    return results


if __name__ == "__main__":
    main()
