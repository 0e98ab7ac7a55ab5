"""Whether a step has moved a distribution, from independent pairs of draws before and after it.

If a kernel leaves the target invariant, then for any set as many chains enter it as leave it, give or take a fair
coin. That is an exact binomial test, which is made for many sets: tails and centres of each scalar, and of products
of pairs of scalars.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_LEVELS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_ALL_PAIRS_UP_TO = 12


class Shift(NamedTuple):
    """The set whose share changed the most clearly, and the p-value of that, corrected for the number of sets."""

    p_value: float
    description: str


def largest_shift(before: np.ndarray, after: np.ndarray, names: Sequence[str]) -> Shift:
    """Compare two (chain, scalar) arrays, whose rows are independent chains."""
    from scipy.stats import binom

    worst, tests = Shift(1.0, "nothing changed"), 0
    for name, values in _features(np.stack([before, after]).astype(float), names):
        cuts = np.unique(np.quantile(values, _LEVELS, method="lower"))
        below = values[..., None] <= cuts
        entered, left = (below[1] & ~below[0]).sum(axis=0), (below[0] & ~below[1]).sum(axis=0)
        p_values = 2 * binom.cdf(np.minimum(entered, left), entered + left, 0.5)
        tests, index = tests + cuts.size, int(np.argmin(p_values))
        if p_values[index] < worst.p_value:
            old, new = below[..., index].mean(axis=1)
            worst = Shift(float(p_values[index]), f"P({name} ≤ {cuts[index]:.4g}) went from {old:.4f} to {new:.4f}")
    return worst._replace(p_value=min(1.0, worst.p_value * tests))


def _features(pairs: np.ndarray, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    pairs = np.nan_to_num(pairs, nan=float(np.finfo(np.float32).max))
    centred = pairs - np.median(pairs, axis=(0, 1))
    for index, name in enumerate(names):
        yield name, pairs[..., index]
        yield f"|centred {name}|", np.abs(centred[..., index])
    indices = range(len(names))
    for i, j in itertools.combinations(indices, 2) if len(names) <= _ALL_PAIRS_UP_TO else itertools.pairwise(indices):
        yield f"centred {names[i]} × centred {names[j]}", centred[..., i] * centred[..., j]
