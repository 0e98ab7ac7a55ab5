"""The highest of many peaks: by annealing a random walk, by hide-and-seek, and by improving hit-and-run."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save


def main(quick=False):
    problem, lines = jaxmc.models.many_peaks(), jaxmc.hit_and_run(low=-10, high=10)
    steps = 4000 if quick else 20_000
    results = {
        "random walk": problem.anneal(num_steps=steps),
        "hide-and-seek": problem.anneal(num_steps=steps, kernel=lines),
        "improving hit-and-run": problem.anneal(num_steps=steps, kernel=lines, schedule=0),
    }
    figure, (function, progress) = plt.subplots(1, 2, figsize=(11, 4))
    grid = np.linspace(-3, 4, 2000)
    function.plot(grid, problem.objective(grid), color="grey")
    for name, result in results.items():
        print(f"{name}: {result.best_value:.6f} at {result.best_state:.5f} (known: 1.728242 at 1.09170)")
        function.plot(result.chain_states, result.chain_values, "o")
        progress.semilogx(result.history.step, result.history.best_value.mean(axis=0), label=name)
    function.set(xlabel="x", title="each chain's best")
    progress.set(xlabel="step", ylabel="best value, mean over chains")
    progress.legend()
    save(figure, "many_peaks")
    return results


if __name__ == "__main__":
    main()
