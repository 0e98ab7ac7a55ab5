"""Each day a susceptible person is infected with probability p, and an infected one recovers with probability q."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save
from jaxmc import finite

P, Q, DAYS = 0.1, 0.3, 20
MATRIX = [[1 - P, P], [Q, 1 - Q]]


def main(quick=False):
    kernel = jaxmc.markov_chain(MATRIX)
    people = 1000 if quick else 10_000
    run = jaxmc.sample(lambda state: 0.0, 0, kernel=kernel, num_chains=people, num_warmup=0, num_draws=500)
    days = np.arange(1, DAYS + 1)
    exact = [finite.n_step_law(MATRIX, day, start=0)[1] for day in days]
    print(f"Infected on day 2: {run.draws[:, 1].mean():.4f} (exact {exact[1]:.4f})")
    print(f"Infected in the long run: {run.draws[:, DAYS:].mean():.4f} (exact p / (p + q) = {P / (P + Q):.4f})")

    figure, axes = plt.subplots(figsize=(6, 3.6))
    axes.plot(days, run.draws[:, :DAYS].mean(axis=0), "o", label=f"{people:,} people, none infected at first")
    axes.plot(days, exact, label="exact")
    axes.axhline(P / (P + Q), color="grey", linestyle=":", label="p / (p + q)")
    axes.set(xlabel="day", ylabel="share infected", xticks=days[1::2])
    axes.legend()
    save(figure, "susceptible_infected")
    return run.draws


if __name__ == "__main__":
    main()
