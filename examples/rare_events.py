"""Three rare events: P(Z > 4.5) by importance sampling, and P(Z > 6) and a permutation's tail by splitting."""

import itertools

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxmc

ITEMS, LIMIT = np.arange(1, 10), 282


def main(quick=False):
    shifted = jaxmc.importance_sampling(
        lambda z: z > 4.5,
        norm.logpdf,
        lambda key: 4.5 + jax.random.normal(key),
        lambda z: norm.logpdf(z, 4.5),
        self_normalized=False,
    )
    num_particles = 500 if quick else 2000
    normal = jaxmc.splitting(lambda z: z, 6, jax.random.normal, norm.logpdf, num_particles=num_particles)
    permutation = jaxmc.splitting(
        lambda x: x @ ITEMS,
        LIMIT,
        lambda key: jax.random.permutation(key, ITEMS),
        lambda x: 0.0,
        kernel=jaxmc.transposition(),
        num_particles=num_particles,
    )
    sums = np.array(list(itertools.permutations(ITEMS.tolist()))) @ ITEMS
    rows = {
        "P(Z > 4.5)": (shifted.mean, shifted.mcse, stats.norm.sf(4.5)),
        "P(Z > 6)": (normal.probability, normal.mcse, stats.norm.sf(6)),
        f"P(Σ j·x[j] > {LIMIT})": (permutation.probability, permutation.mcse, np.mean(sums > LIMIT)),
    }
    for name, (estimate, error, exact) in rows.items():
        print(f"{name} = {estimate:.3e} ± {error:.1e} ({exact:.3e})")
    plot(shifted, normal, permutation, sums)
    return rows


def plot(shifted, normal, permutation, sums):
    import matplotlib.pyplot as plt

    from examples.plotting import save

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    grid, totals = np.linspace(0, 6.2), np.arange(225, sums.max())
    left.semilogy(grid, stats.norm.sf(grid), "k", label="exact")
    left.plot(normal.levels, normal.probabilities, "o", label="splitting")
    left.plot(4.5, shifted.mean, "*", markersize=13, label="importance sampling")
    left.set(xlabel="level", ylabel="probability above it", title="A standard normal")
    left.legend()
    right.semilogy(totals, [np.mean(sums > total) for total in totals], "k")
    right.plot(permutation.levels, permutation.probabilities, "o")
    right.set(xlabel="level", title="Σ j·x[j] over permutations of 1 to 9")
    save(figure, "rare_events")


if __name__ == "__main__":
    main()
