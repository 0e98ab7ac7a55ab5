"""f(x, y) ∝ exp(−(x²y² + x² + y² − 8x − 8y) / 2), by a random walk and by Gibbs sampling."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.known import compare
from examples.plotting import save


def logdensity(p):
    x, y = p["x"], p["y"]
    return -(x**2 * y**2 + x**2 + y**2 - 8 * x - 8 * y) / 2


def given(other):
    def draw(key, p):
        variance = 1 / (1 + p[other] ** 2)
        return 4 * variance + variance**0.5 * jax.random.normal(key)

    return jaxmc.gibbs(draw)


def main(quick=False):
    grid = np.linspace(-4, 10, 701)
    x, y = np.meshgrid(grid, grid)
    f = np.exp(logdensity({"x": x, "y": y}))
    kernels = {"random walk": jaxmc.random_walk(), "Gibbs": jaxmc.blocks({"x": given("y"), "y": given("x")})}
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True)
    results = []
    for (name, kernel), panel in zip(kernels.items(), axes, strict=True):
        size = {"num_draws": 1000 if quick else 10_000, "thin": 30}
        draws = jaxmc.sample(logdensity, {"x": 0.0, "y": 0.0}, kernel=kernel, **size).draws
        results.append(compare(f"{name}: E[x]", draws["x"], 1.859966))
        results.append(compare(f"{name}: E[xy]", draws["x"] * draws["y"], np.average(x * y, weights=f)))
        panel.plot(draws["x"][:4].ravel()[:4000], draws["y"][:4].ravel()[:4000], ".", markersize=2, alpha=0.4)
        panel.contour(x, y, f, f.max() * np.array([0.05, 0.25, 0.5, 0.75]), colors="black", linewidths=0.6)
        panel.set(title=name, xlabel="x", ylabel="y", xlim=(-1.5, 7.5), ylim=(-1.5, 7.5))
    save(figure, "two_mode_density")
    return results


if __name__ == "__main__":
    main()
