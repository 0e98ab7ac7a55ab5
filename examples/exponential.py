"""Exp(1) by a Laplace random walk, and by independent proposals from Exp(λ).

With λ = 5 their tail is too light, so warm-up adds a heavy-tailed proposal beside them.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.known import compare
from examples.plotting import save


def logdensity(x, rate):
    return jnp.where(x > 0, -x, -jnp.inf)


def main(quick=False):
    walk = jaxmc.random_walk(increment=jax.random.laplace)
    independent = jaxmc.independence(lambda key, data: jax.random.exponential(key) / data, lambda y, data: -data * y)
    cases = {"Laplace walk": (walk, 0.0), "λ = 0.5": (independent, 0.5), "λ = 5": (independent, 5.0)}
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), sharey="row", layout="constrained")
    results, notes = [], {}
    for (name, (kernel, rate)), (trace, histogram) in zip(cases.items(), axes.T, strict=True):
        run = jaxmc.sample(logdensity, 1.0, kernel=kernel, data=rate, num_draws=5000 if quick else 20_000)
        notes[name] = run.notes
        results += [compare(f"{name}: E[x]", run.draws, 1), compare(f"{name}: P(x > 3)", run.draws > 3, np.exp(-3))]
        print(name, *run.notes)
        trace.plot(run.draws[0, :2000], linewidth=0.5)
        trace.set(title=name, xlabel="draw", ylabel="x")
        grid = np.linspace(0, 6, 61)
        histogram.hist(run.draws.ravel(), grid, density=True)
        histogram.plot(grid, np.exp(-grid), "k")
        histogram.set(xlabel="x", ylabel="density")
    save(figure, "exponential")
    return results, notes


if __name__ == "__main__":
    main()
