"""Fifty customers circulate among three queues, with weight ∏ ρᵢ^xᵢ. Gibbs draws also give the sum of the weights.

Under the target, the mean of 1 / weight is the number of states over that sum.
"""

import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save

CUSTOMERS, LOADS = 50, np.array([1 / 2, 10 / 21, 4 / 7])


def lengths(first_two):
    return jnp.append(first_two, CUSTOMERS - first_two.sum())


def logdensity(first_two):
    queues = lengths(first_two)
    return jnp.where(queues[2] >= 0, queues @ np.log(LOADS), -jnp.inf)


def main(quick=False):
    kernel = jaxmc.discrete_gibbs(range(CUSTOMERS + 1))
    run = jaxmc.sample(logdensity, np.array([0, 0]), kernel=kernel, track=lengths, num_draws=4000 if quick else 50_000)
    inverse_weights = np.exp(-run.draws @ np.log(LOADS))
    total = math.comb(CUSTOMERS + 2, 2) / inverse_weights.mean()
    error = total * jaxmc.diagnostics.mcse(inverse_weights) / inverse_weights.mean()

    states = np.array([(a, b, CUSTOMERS - a - b) for a in range(CUSTOMERS + 1) for b in range(CUSTOMERS + 1 - a)])
    weights = np.prod(LOADS**states, axis=1)
    print(f"Sum of the weights: {total:.4g} ± {error:.2g} (exact {weights.sum():.6e})")
    print(f"Mean lengths: {run.draws.mean(axis=(0, 1)).round(2)} (exact {(weights @ states / weights.sum()).round(2)})")

    figure, axes = plt.subplots(figsize=(6.5, 3.6))
    for queue in range(3):
        drawn = run.draws[..., queue].ravel()
        axes.plot(np.bincount(drawn) / drawn.size, ".", label=f"queue {queue + 1}")
        axes.plot(np.bincount(states[:, queue], weights) / weights.sum(), color="grey", linewidth=0.8)
    axes.set(xlabel="customers", ylabel="probability", title="Queue lengths; exact in grey")
    axes.legend()
    save(figure, "queueing_network")
    return total, error


if __name__ == "__main__":
    main()
