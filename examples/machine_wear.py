"""A machine wears through four states, from new to broken, and is then replaced."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save
from jaxmc import finite

WEAR = [[0.95, 0.04, 0.01, 0], [0, 0.9, 0.05, 0.05], [0, 0, 0.8, 0.2], [1, 0, 0, 0]]
STATES = ["new", "worn", "badly worn", "broken"]


def main(quick=False):
    (law,) = finite.stationary_distributions(WEAR)
    run = jaxmc.sample(lambda state: 0.0, 0, kernel=jaxmc.markov_chain(WEAR), num_draws=4000 if quick else 50_000)
    visits = run.draws[..., None] == np.arange(4)
    perfect = jaxmc.coupling_from_the_past(WEAR, 10_000 if quick else 100_000).draws
    shares = {"exact": law, "simulated": visits.mean(axis=(0, 1)), "perfect draws": np.bincount(perfect) / len(perfect)}
    for name, values in shares.items():
        print(f"{name:>14}: {values.round(4)}")
    print(f"Steps between breakdowns: {1 / shares['simulated'][3]:.2f} (exact {finite.return_times(WEAR)[3]:g})")
    print(f"Reversible: {finite.is_reversible(WEAR)}")

    figure, (path, bars) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    path.step(np.arange(300), run.draws[0, :300], where="post")
    path.set(xlabel="step", yticks=range(4), yticklabels=STATES, title="One machine")
    for offset, (name, values) in enumerate(shares.items()):
        bars.bar(np.arange(4) + 0.27 * (offset - 1), values, 0.25, label=name)
    bars.set(xticks=range(4), xticklabels=STATES, title="Share of the time")
    bars.legend()
    save(figure, "machine_wear")
    return visits, perfect


if __name__ == "__main__":
    main()
