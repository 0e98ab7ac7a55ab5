"""The best packing of 100 items by annealing, against dynamic programming; and a trap for single flips."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save


def optimum(weights, values, capacity):
    """By dynamic programming, for whole weights of at least 1."""
    best = np.zeros(capacity + 1)
    for weight, value in zip(weights, values, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    return best[-1]


def trap(size):
    """Items of weight and value 1, which add up to one less than the single item that fills the knapsack."""
    return [1] * (size - 1) + [size], [1] * (size - 1) + [size], size


def main(quick=False):
    weights, values = np.random.default_rng(0).integers(1, 1000, (2, 100))
    cases = {"100 random items": (weights, values, weights.sum() // 2), "the trap": trap(100)}
    figure, panels = plt.subplots(1, 2, figsize=(11, 4))
    results = []
    for axes, (name, case) in zip(panels, cases.items(), strict=True):
        result = jaxmc.models.knapsack(*case).anneal(**({"num_steps": 40_000} if quick else {}))
        best, history = optimum(*case), result.history
        print(f"{name}: value {result.best_value:,.0f} (optimum {best:,.0f})")
        axes.plot(history.step, history.value.T, color="C0", alpha=0.2)
        axes.axhline(best, color="k", linestyle="--", label="optimum")
        axes.set(title=name, xlabel="step", ylabel="each chain's value")
        axes.locator_params(axis="x", nbins=5)
        axes.legend()
        results.append((result.best_value, best))
    save(figure, "knapsack")
    return results


if __name__ == "__main__":
    main()
