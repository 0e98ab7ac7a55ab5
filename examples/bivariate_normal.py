"""A bivariate normal by Gibbs sampling. Under a systematic scan, x has the lag-1 autocorrelation ρ²."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.known import compare
from examples.plotting import save


def logdensity(p, rho):
    return -(p["x"] ** 2 - 2 * rho * p["x"] * p["y"] + p["y"] ** 2) / (2 * (1 - rho**2))


def given(other):
    return jaxmc.gibbs(lambda key, p, rho: rho * p[other] + (1 - rho**2) ** 0.5 * jax.random.normal(key))


def main(quick=False):
    kernel = jaxmc.blocks({"x": given("y"), "y": given("x")})
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharex=True, sharey=True)
    results = []
    for rho, panel in zip((0.0, 0.7, 0.9), axes, strict=True):
        run = jaxmc.sample(
            logdensity, {"x": 0.0, "y": 0.0}, kernel=kernel, data=rho, num_draws=4000 if quick else 20_000
        )
        x, y = run.draws["x"], run.draws["y"]
        results.append(compare(f"ρ = {rho}: variance", x**2, 1))
        results.append(compare(f"ρ = {rho}: correlation", x * y, rho))
        results.append(compare(f"ρ = {rho}: lag-1 autocorrelation", x[:, 1:] * x[:, :-1], rho**2))
        panel.plot(x[0, :2000], y[0, :2000], ".", markersize=2, alpha=0.4)
        panel.plot(np.repeat(x[0, :20], 2)[1:], np.repeat(y[0, :20], 2)[:-1], "k", linewidth=0.8)
        panel.set(title=f"ρ = {rho}, and 20 sweeps", xlabel="x", ylabel="y")
    save(figure, "bivariate_normal")
    return results


if __name__ == "__main__":
    main()
