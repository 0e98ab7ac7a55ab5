"""What the last rounds of a warm-up, its trial, say of the cost of a draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies.protocol import Sample
from jaxmc.diagnostics import ess


class Counts(NamedTuple):
    """Of a mean chain, over some rounds."""

    steps: np.ndarray
    gradients: np.ndarray
    divergences: np.ndarray

    @classmethod
    def of(cls, trial: Sequence[Sample]) -> "Counts":
        return cls(*np.sum([each[2:] for each in trial], axis=0))


def trial_costs(trial: Sequence[Sample]) -> np.ndarray:
    """About the gradients for an effective draw of each set's slowest scalar, and more if any trajectory diverged."""
    trial = trial[len(trial) // 4 :]
    x = np.stack([each.x.swapaxes(0, 1) for each in trial], axis=1).astype(float)
    chains, rounds, _, size = x.shape
    if size > limits.JUDGED_PARAMETERS:
        # Rounds apart, the slowest scalars are those that have moved least.
        moved = np.mean(np.diff(x[:, ::4], axis=1) ** 2, axis=(0, 1)) / (x.var(axis=(0, 1)) + 1e-300)
        x = np.take_along_axis(x, np.argsort(moved)[None, None, :, : limits.JUDGED_PARAMETERS], -1)
    sizes = [ess(each) for each in (x, np.abs(x - np.median(x, axis=(0, 1))))]
    least = np.fmin.reduce(sizes, axis=(0, 2), initial=chains * rounds)
    steps, gradients, divergences = Counts.of(trial)
    # The least of many estimates is below the number of draws even where they are independent.
    time = 1 + steps / rounds * np.maximum(chains * rounds / least - 1.4, 0)
    return time * gradients / steps * (1 + np.minimum(divergences * chains, 4))


def growth(size: int) -> float:
    """Of a normal's cost, with its dimension."""
    return max(size / 100, 1) ** 0.25


def worth_another_fit(costs: Sequence[float], size: int, latest: Counts) -> bool:
    """After one set's trials of these costs, the first of them in the user's own coordinates."""
    steps, gradients, divergences = latest
    # Most of the gain comes from the first fit. Where a warm-up takes long, the rest seldom repays another.
    is_expensive = size * gradients / steps > limits.EXPENSIVE_STEP
    if len(costs) > 1 and is_expensive and costs[-1] < costs[0] / 2 and not divergences:
        return False
    cheap = growth(size) * (limits.CHEAP if len(costs) == 1 else limits.CHEAP_ENOUGH)
    gaining = len(costs) < 3 or costs[-1] < min(costs[:-1]) / limits.LEAST_FIT_GAIN
    return len(costs) <= limits.MOST_FITS and min(costs) > cheap and gaining
