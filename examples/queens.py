"""n queens by Gibbs annealing: one solution for 100, and all 92 for 8."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save


def all_of_eight():
    """Each restart ends at a solution of its own."""
    result = jaxmc.models.queens(8).anneal(target=None, num_chains=1500, num_steps=1000)
    return result.chain_states[result.chain_values == 0]


def main(quick=False):
    result = jaxmc.models.queens(30 if quick else 100).anneal()
    print(f"{len(result.best_state)} queens: {result.best_value:g} attacks after {result.history.step[-1]:,} steps")
    solutions, first_seen = np.unique(all_of_eight(), axis=0, return_index=True)
    print(f"8 queens: {len(solutions)} different solutions (there are 92)")

    figure, (board, found) = plt.subplots(1, 2, figsize=(11, 4.5))
    board.plot(result.best_state, "s", markersize=3)
    board.set(aspect=1, xlabel="column", ylabel="row", title=f"{len(result.best_state)} queens")
    found.step(np.sort(first_seen) + 1, np.arange(len(solutions)) + 1, where="post")
    found.axhline(92, color="k", linestyle="--")
    found.set(xlabel="restarts that found a solution", ylabel="different solutions", title="8 queens")
    save(figure, "queens")
    return result.best_state, solutions


if __name__ == "__main__":
    main()
