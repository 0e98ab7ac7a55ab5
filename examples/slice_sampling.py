"""Two products, sampled with one height for each factor and by stepping out from the density alone.

f(x) ∝ x / (1 + x) · e^(−x) for x > 0, whose mean is 1.477378
g(x) ∝ (1 + sin² 3x) (1 + cos⁴ 5x) e^(−x²/2), for which E[x²] = 1.000325
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples import plotting


def skewed_factors(x):
    return [jnp.log(x / (1 + x)), -x]


def skewed(x):
    return sum(skewed_factors(x))


def draw_skewed(key, log_heights):
    """x / (1 + x) ≥ u and e^(−x) ≥ v together are the interval from u / (1 − u) to −log v."""
    return jax.random.uniform(key, minval=1 / jnp.expm1(-log_heights[0]), maxval=-log_heights[1])


def rippled_factors(x):
    return [jnp.log1p(jnp.sin(3 * x) ** 2), jnp.log1p(jnp.cos(5 * x) ** 4), -0.5 * x**2]


def rippled(x):
    return sum(rippled_factors(x))


def main(quick=False):
    size = {"num_draws": 2000 if quick else 10_000}
    kernels = {"factors": jaxmc.factor_slice(rippled_factors), "stepping out": jaxmc.slice_sampler()}
    exact = jaxmc.factor_slice(skewed_factors, draw_skewed)
    draws = {"f": {"factors": jaxmc.sample(skewed, 1.0, kernel=exact, support=jaxmc.positive, **size).draws}}
    draws["g"] = {name: jaxmc.sample(rippled, 0.0, kernel=kernel, **size).draws for name, kernel in kernels.items()}

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5))
    cases = [("f", skewed, (1e-6, 8), "x", 1, 1.477378), ("g", rippled, (-4, 4), "x²", 2, 1.000325)]
    for ax, (target, logdensity, ends, moment, power, known) in zip(axes, cases, strict=True):
        for name, x in draws[target].items():
            error = jaxmc.diagnostics.mcse(x**power)
            print(f"{target} by {name}: E[{moment}] = {np.mean(x**power):.4f} ± {error:.4f}, known {known}")
            ax.hist(x.ravel(), bins=160, range=ends, density=True, histtype="step", label=name)
        grid = np.linspace(*ends, 1000)
        curve = np.exp(jax.jit(logdensity)(grid))
        ax.plot(grid, curve / np.trapezoid(curve, grid), "k", linewidth=0.8, label="exact")
        ax.set(xlabel="x", ylabel=f"{target}(x)")
        ax.legend()
    plotting.save(figure, "slice_sampling")
    return draws


if __name__ == "__main__":
    main()
