"""Packings of a knapsack, drawn uniformly and in proportion to exp(β × value), against enumeration."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save

WEIGHTS, VALUES = np.random.default_rng(0).integers(1, 20, (2, 12))
CAPACITY = WEIGHTS.sum() // 2


def logdensity(taken, beta):
    return jnp.where(taken @ WEIGHTS <= CAPACITY, beta * (taken @ VALUES), -jnp.inf)


def main(quick=False):
    every = np.array(list(itertools.product((0, 1), repeat=len(WEIGHTS))))
    worth = every[every @ WEIGHTS <= CAPACITY] @ VALUES
    empty, results = np.zeros(len(WEIGHTS), int), []
    figure, axes = plt.subplots()
    for beta in (0.0, 0.1):
        num_draws = 1000 if quick else 10_000
        run = jaxmc.sample(logdensity, empty, kernel=jaxmc.bit_flip(), data=beta, num_draws=num_draws, thin=40)
        drawn, exact = run.draws @ VALUES, np.bincount(worth, np.exp(beta * worth))
        exact /= exact.sum()
        print(f"β = {beta}: mean value {drawn.mean():.2f} (exact {exact @ np.arange(len(exact)):.2f})")
        axes.hist(drawn.ravel(), np.arange(len(exact) + 1) - 0.5, density=True, alpha=0.6, label=f"draws, β = {beta}")
        axes.plot(exact, "k.", markersize=3, label="enumeration" if beta else None)
        results.append((drawn, exact))
    axes.set(xlabel="value", ylabel="probability")
    axes.legend()
    save(figure, "knapsack_draws")
    return results


if __name__ == "__main__":
    main()
