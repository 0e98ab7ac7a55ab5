"""A stepwise search for the monomials that some entries of a precision, or of a gradient, are sums of."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.monomials import ONE, Powers, Table
from jaxmc.adaptation.conditional.probes import NOBODY, Structure
from jaxmc.core.conditional import Kind

# A monomial is a row of whole powers. The first are of the own scales of an entry's row and column. Then each shared
# hyperparameter θ has three: of exp θ, for a scale; of θ, for a coefficient; and of logistic θ, for one between bounds.
_OWN = 2
_EXP, _PLAIN, _LOGISTIC = range(3)


class Entries(NamedTuple):
    """Pairs of coordinates, and their values and weights as (entry, point). The second may be a right-hand side."""

    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def only(self, chosen: np.ndarray) -> "Entries":
        return Entries(*(field[chosen] for field in self))

    def some(self) -> "Entries":
        """From the largest to the smallest."""
        by_size = np.argsort(-np.sum((self.values * self.weights) ** 2, axis=1), kind="stable")
        return self.only(
            by_size[np.linspace(0, len(by_size) - 1, min(limits.SEARCHED_ENTRIES, len(by_size))).astype(int)]
        )


class Design:
    """The monomials' values at the points `x`."""

    def __init__(self, x: np.ndarray, found: Structure) -> None:
        theta = x[:, found.shared]
        self._found = found
        self._factors = np.stack([np.exp(theta), theta, special.expit(theta)], axis=2).reshape(len(x), -1)
        self._logs = np.vstack([x.T, np.zeros(len(x))])  # the last row is that of `NOBODY`
        self._kinds = np.r_[[_EXP] * _OWN, np.tile([_EXP, _PLAIN, _LOGISTIC], len(found.shared))].astype(int)
        self.one = np.zeros((1, len(self._kinds)), int)

    def at(self, entries: Entries, powers: np.ndarray) -> np.ndarray:
        """As (entry, point, monomial)."""
        shared = np.prod(self._factors[:, None] ** powers[:, _OWN:], axis=2)
        return np.nan_to_num(shared * np.exp(self._logs[self._own_scales(entries)].mT @ powers[:, :_OWN].T))

    def near(self, entries: Entries, powers: np.ndarray) -> np.ndarray:
        """The monomials that differ from one of these, or from 1, in at most one power."""
        is_absent = np.r_[(self._own_scales(entries) == NOBODY).all(axis=0), np.zeros(len(self._kinds) - _OWN, bool)]
        changes = [(0, 0)] + [
            (column, power)
            for column in np.flatnonzero(~is_absent)
            for power in range(-2 if self._kinds[column] == _EXP else 0, 3)
        ]
        columns, values = np.array(changes).T
        every = np.repeat(np.vstack([self.one, powers])[:, None], len(columns), axis=1)
        every[:, np.arange(len(columns)), columns] = values
        return np.unique(every.reshape(-1, len(self._kinds)), axis=0)

    def guessed(self, entries: Entries) -> np.ndarray:
        """The powers that each entry follows where it is largest, and where it is smallest."""
        own, shared = self._logs[self._own_scales(entries)], self._logs[self._found.shared]
        logs = np.log(np.abs(entries.values) + 1e-300)
        third = max(logs.shape[1] // 3, 1)
        guesses = []
        for scales, sizes in zip(own, logs, strict=True):
            columns = np.vstack([scales, shared, np.ones_like(sizes)]).T
            for points in (np.argsort(sizes)[:third], np.argsort(sizes)[-third:]):
                guesses.append(self.one[0].copy())
                guesses[-1][self._kinds == _EXP] = (
                    np.linalg.lstsq(columns[points], sizes[points])[0][:-1].round().clip(-2, 2)
                )
        return np.unique(guesses, axis=0)

    def complexity(self, powers: np.ndarray) -> np.ndarray:
        """Among equal fits, the simplest extrapolates best."""
        return 1 + 0.1 * (powers != 0) @ (1 + self._kinds)

    def numbered(self, table: Table, entries: Entries, powers: np.ndarray) -> np.ndarray:
        """The table's monomials, as (entry, monomial)."""
        pairs, places = np.unique(self._own_scales(entries), axis=0, return_inverse=True)
        numbers = np.empty((len(pairs), len(powers)), int)
        for (row, pair), (column, own) in itertools.product(enumerate(pairs), enumerate(powers)):
            used = zip(np.r_[pair, np.repeat(self._found.shared, 3)].tolist(), self._kinds, own.tolist(), strict=True)
            factors = (_factor(table, *each) for each in used if each[0] != NOBODY and each[2])
            numbers[row, column] = table.monomial(itertools.chain(*factors))
        return numbers[places]

    def _own_scales(self, entries: Entries) -> np.ndarray:
        own = np.append(self._found.own, NOBODY)
        return np.column_stack(
            [own[entries.first], np.where(entries.first == entries.second, NOBODY, own[entries.second])]
        )


def _factor(table: Table, entry: int, kind: int, power: int) -> Powers:
    if kind == _LOGISTIC:
        base, _ = table.of_sum(Kind.SUM, ((ONE, 1.0), (table.exponential(entry, -1), 1.0)))
        return table.powers[table.raised(base, -power)]
    return table.powers[table.raised(table.exponential(entry, 1) if kind == _EXP else table.plain(entry), power)]


def searched(design: Design, entries: Entries, among: np.ndarray | None = None) -> np.ndarray:
    """Add, change and drop monomials while that clearly lowers the residual. They may have to be `among` some."""
    price = limits.MONOMIAL_PRICE if among is None else limits.CORRECTION_PRICE
    few, powers, best = entries.some(), design.one[:0], np.inf
    guesses = design.guessed(few)
    for _ in range(limits.MOST_SEARCH_STEPS):
        candidates = np.vstack([design.near(few, powers), guesses, 2 * np.sign(guesses)]) if among is None else among
        columns = design.at(few, candidates) * few.weights[..., None]
        options = []
        for dropped in range(len(powers) + 1):
            kept = powers[np.arange(len(powers)) != dropped]
            alone, joined = _scores(design, few, kept, candidates, columns, price)
            options.append((alone, kept))
            if len(kept) < limits.MOST_MONOMIALS:
                options.append((joined.min(), np.vstack([kept, candidates[joined.argmin()]])))
        score, found = min(options, key=lambda option: option[0])
        if not score < best - 1e-6:
            break
        best, powers = score, found
    return powers


def _scores(
    design: Design, entries: Entries, kept: np.ndarray, candidates: np.ndarray, columns: np.ndarray, price: float
) -> tuple[float, np.ndarray]:
    """Of the monomials that are `kept`, and of those with each candidate: the log residual, and their prices."""
    targets = entries.values * entries.weights
    basis = np.linalg.qr(design.at(entries, kept) * entries.weights[..., None])[0]
    residual = targets - (basis @ (basis.mT @ targets[..., None]))[..., 0]
    new = columns - basis @ (basis.mT @ columns)
    gains = (residual[:, None] @ new)[:, 0] ** 2 / (np.sum(new**2 + 1e-14 * columns**2, axis=1) + 1e-300)
    # Each entry has its own noise, and one that is fitted to within the probes' error can gain no more.
    left, floor = np.sum(residual**2, axis=1, keepdims=True), limits.EXACT_FIT * targets.shape[1]
    paid = price * design.complexity(kept).sum()
    joined = np.log(np.maximum(left - gains, 0) + floor).mean(axis=0) + paid + price * design.complexity(candidates)
    return np.log(left + floor).mean() + paid, np.nan_to_num(joined, nan=np.inf)


def coefficients(design: Design, entries: Entries, powers: np.ndarray) -> np.ndarray:
    """By weighted least squares, as (entry, monomial). One that adds nothing at any point is 0."""
    columns = design.at(entries, powers) * entries.weights[..., None]
    lengths = np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
    columns, targets = columns / lengths, (entries.values * entries.weights)[..., None]
    inverse = np.linalg.inv(columns.mT @ columns + 1e-13 * np.eye(len(powers)))
    found = inverse @ (columns.mT @ targets)
    found += inverse @ (columns.mT @ (targets - columns @ found))
    return np.where(found[..., 0] ** 2 > 1e-6 * limits.EXACT_FIT, found[..., 0] / lengths[:, 0], 0)
