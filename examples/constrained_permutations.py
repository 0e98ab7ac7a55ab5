"""Uniform draws from the permutations x of 1, ..., n with Σ j xⱼ above a threshold, against enumeration."""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save

SIZE, THRESHOLD = 8, 185
PLACES = np.arange(1, SIZE + 1)


def main(quick=False):
    run = jaxmc.sample(
        jaxmc.uniform_on(lambda x: PLACES @ x > THRESHOLD),
        PLACES,
        kernel=jaxmc.transposition(),
        num_draws=1000 if quick else 10_000,
        thin=20,
    )
    sums = run.draws @ PLACES
    every = np.array(list(itertools.permutations(PLACES))) @ PLACES
    exact = every[every > THRESHOLD]
    print(f"{len(exact):,} of {len(every):,} permutations qualify.")
    print(f"Mean of the sum: {sums.mean():.3f} (exact {exact.mean():.3f}); sd {sums.std():.3f} ({exact.std():.3f})")

    levels, counts = np.unique(exact, return_counts=True)
    figure, axes = plt.subplots()
    axes.bar(levels, (sums[..., None] == levels).mean(axis=(0, 1)), label="draws")
    axes.plot(levels, counts / len(exact), "ko", label="enumeration")
    axes.set(xlabel="Σ j xⱼ", ylabel="probability", xticks=levels[::2])
    axes.legend()
    save(figure, "constrained_permutations")
    return sums, levels, counts / len(exact)


if __name__ == "__main__":
    main()
