"""Whether ranks are uniform on 0, ..., `top`.

One test is of their distribution function against a simultaneous band (Säilynoja, Bürkner and Vehtari, 2022), which
sees any departure. Two more, of their mean and their spread, are keener on the usual ones (Neyman, 1937).
"""

import numpy as np


def p_value(ranks: np.ndarray, top: int) -> float:
    """Of the three tests together."""
    from scipy import stats

    count, below, shares = len(ranks), cumulative_counts(ranks, top), _shares(top)
    tails = np.minimum(stats.binom.cdf(below, count, shares), stats.binom.sf(below - 1, count, shares))
    tests = [_chance_outside(*_limits(count, top, tails.min() * (1 + 1e-9)), count) if tails.min() > 1e-12 else 0.0]
    centred = np.arange(top + 1) - top / 2
    for scores in (centred, centred**2):
        if scores.std():
            tests.append(2 * stats.norm.sf(abs(scores[ranks].mean() - scores.mean()) / scores.std() * count**0.5))
    return float(min(len(tests) * min(tests), 1))


def cumulative_counts(ranks: np.ndarray, top: int) -> np.ndarray:
    """How many are at most 0, at most 1, ..., at most `top` − 1."""
    return np.cumsum(np.bincount(ranks, minlength=top + 1))[:-1]


def band(count: int, top: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Limits that the `cumulative_counts` of uniform ranks all keep to, with a probability of about `level`."""
    low, high = (1 - level) / (2 * top), (1 - level) / 2
    for _ in range(12):
        middle = (low * high) ** 0.5
        low, high = (
            (middle, high) if _chance_outside(*_limits(count, top, middle), count) < 1 - level else (low, middle)
        )
    return _limits(count, top, low)


def _shares(top: int) -> np.ndarray:
    return np.arange(1, top + 1) / (top + 1)


def _limits(count: int, top: int, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest counts that have at least this `tail` on each side of them."""
    from scipy import stats

    return stats.binom.ppf(tail, count, _shares(top)), count - stats.binom.ppf(tail, count, 1 - _shares(top))


def _chance_outside(low: np.ndarray, high: np.ndarray, count: int) -> float:
    """Exactly. Independent Poisson counts of each rank, given their total, have the law of the true counts."""
    from scipy import stats

    totals = np.arange(count + 1)
    step = np.trim_zeros(stats.poisson.pmf(totals, count / (len(low) + 1)), "b")
    inside = (totals == 0).astype(float)
    for least, most in zip(low, high, strict=True):
        inside = np.convolve(inside, step)[: count + 1] * ((totals >= least) & (totals <= most))
    return float(np.clip(1 - np.convolve(inside, step)[count] / stats.poisson.pmf(count, count), 0, 1))
