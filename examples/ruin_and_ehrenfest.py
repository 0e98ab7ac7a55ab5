"""Two chains with no limiting law to share: gambler's ruin is reducible, and Ehrenfest's urn is periodic."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmc
from examples.plotting import save
from jaxmc import finite

BALLS = 10
RUIN = np.diag([1.0, 0, 0, 0, 1]) + np.diag([0, 0.5, 0.5, 0.5], 1) + np.diag([0.5, 0.5, 0.5, 0], -1)
URN = (np.diag(np.arange(BALLS, 0, -1), 1) + np.diag(np.arange(1, BALLS + 1), -1)) / BALLS


def main(quick=False):
    games = 2000 if quick else 20_000
    # Absorbed chains disagree for ever, and `sample` says so. Here that is the point.
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        kernel = jaxmc.markov_chain(RUIN)
        ruin = jaxmc.sample(lambda state: 0.0, 1, kernel=kernel, num_chains=games, num_warmup=0, num_draws=100)
    won, lengths = ruin.draws[:, -1] == 4, 1 + (ruin.draws % 4 > 0).sum(axis=1)
    print(f"Gambler's ruin: closed classes {[states.tolist() for states in finite.closed_classes(RUIN)]}")
    print(f"  from 1, reaches 4: {won.mean():.3f} (exact {finite.absorption_probabilities(RUIN)[1, 1]:g})")
    print(f"  bets in a game: {lengths.mean():.2f} (exact {finite.absorption_times(RUIN)[1]:g})")
    print(f"  problems reported: {[problem.kind for problem in ruin.problems]}")

    urn = jaxmc.sample(lambda state: 0.0, 0, kernel=jaxmc.markov_chain(URN), num_draws=2000 if quick else 20_000).draws
    print(f"Ehrenfest: period {finite.period(URN)}")
    print(f"  mean {urn.mean():.3f} and variance {urn.var():.3f} (exact {BALLS / 2:g} and {BALLS / 4:g})")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    steps, counts = np.arange(1, 16), np.arange(BALLS + 1)
    for state, name in ((0, "ruined"), (4, "has won")):
        left.plot(steps, (ruin.draws[:, : len(steps)] == state).mean(axis=0), "o", label=name)
        left.plot(steps, [finite.n_step_law(RUIN, step, start=1)[state] for step in steps], color="grey")
    left.set(xlabel="bets", ylabel="probability", title="Gambler's ruin from 1; exact in grey")
    left.legend()
    right.bar(counts, np.bincount(urn.ravel(), minlength=BALLS + 1) / urn.size, label="share of the time")
    right.plot(counts, stats.binom(BALLS, 0.5).pmf(counts), "ko", label="binomial")
    right.set(xlabel="balls in the first urn", title="Ehrenfest's urn")
    right.legend()
    save(figure, "ruin_and_ehrenfest")
    return won, lengths, urn


if __name__ == "__main__":
    main()
