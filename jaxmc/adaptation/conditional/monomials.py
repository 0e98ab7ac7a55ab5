"""Products of powers of the hyperparameters' factors, each known by a number so that like terms can be gathered."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.core.conditional import Derived, Kind, Monomials

ONE = 0
"""The empty product."""
Powers = tuple[tuple[int, float], ...]
"""(factor, power), in order."""
Sum = tuple[tuple[int, float], ...]
"""(monomial, coefficient)."""
Room = Callable[[int], int]
"""From the length that an axis needs, the one that it gets."""


class _Factor(NamedTuple):
    values: np.ndarray
    """At each draw: the logarithm of its size, and its sign."""
    hyperparameters: frozenset[int]
    generation: int = 0
    kind: Kind = Kind.SUM
    terms: Sum = ()


class Table:
    """With their values at some (draw, entry) `draws`. For entry j, factor 2j is its exponential and 2j + 1 itself."""

    def __init__(self, draws: np.ndarray) -> None:
        self.draws = draws
        self.powers: list[Powers] = [()]
        self._numbers: dict[Powers, int] = {(): ONE}
        self._factors: dict[int, _Factor] = {}
        self._derived: dict[tuple[Kind, Sum], int] = {}
        self._values: dict[int, np.ndarray] = {}

    def monomial(self, powers: Iterable[tuple[int, float]]) -> int:
        totals: dict[int, float] = {}
        for factor, power in powers:
            totals[factor] = totals.get(factor, 0.0) + power
        key = tuple(sorted((factor, round(power, 12)) for factor, power in totals.items() if abs(power) > 1e-12))
        if key not in self._numbers:
            self._numbers[key] = len(self.powers)
            self.powers.append(key)
        return self._numbers[key]

    def plain(self, entry: int) -> int:
        return self.monomial([(2 * entry + 1, 1)])

    def exponential(self, entry: int, power: float) -> int:
        return self.monomial([(2 * entry, power)])

    def raised(self, monomial: int, power: float) -> int:
        return self.monomial((factor, own * power) for factor, own in self.powers[monomial])

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Element by element."""
        count = len(self.powers)
        pairs, places = np.unique(first.astype(int) * count + second, return_inverse=True)
        found = [self.monomial(self.powers[pair // count] + self.powers[pair % count]) for pair in pairs.tolist()]
        return np.array(found, int)[places]

    def of_sum(self, kind: Kind, terms: Sum) -> tuple[int, float]:
        """The sum, or its exponential or logarithm, as a monomial and its coefficient."""
        if kind is Kind.SUM and len(terms) <= 1:
            return terms[0] if terms else (ONE, 0.0)
        if kind is Kind.EXP and (found := self._exponential(terms)):
            return found
        # Sums that differ by a constant factor are one.
        scale = terms[0][1] if kind is Kind.SUM else 1.0
        terms = tuple((monomial, coefficient / scale) for monomial, coefficient in terms)
        if (kind, terms) not in self._derived:
            self._derive(kind, terms)
        return self.monomial([(self._derived[kind, terms], 1)]), scale

    def values(self, monomials: np.ndarray, draws: int | None = None) -> np.ndarray:
        """As (monomial, draw), at all the draws or the first few."""
        distinct, places = np.unique(monomials, return_inverse=True)
        return np.reshape([self._value(each) for each in distinct.tolist()], (-1, len(self.draws)))[places, :draws]

    def at_centre(self, monomials: np.ndarray) -> np.ndarray:
        return self.values(monomials, 1)[:, 0]

    def hyperparameters(self, monomials: Iterable[int]) -> frozenset[int]:
        """The entries that any of these depend on."""
        factors = {factor for each in set(monomials) for factor, _ in self.powers[each]}
        return frozenset().union(*(self._factor(each).hyperparameters for each in factors))

    def for_a_map(self, monomials: Sequence[int], room: Room) -> tuple[np.ndarray, Derived | None, Monomials]:
        """The hyperparameters, the derived factors and these monomials, as a `ConditionalMap` holds them."""
        entries = sorted(self.hyperparameters(monomials))
        entries += entries[:1] * (room(len(entries)) - len(entries))
        places = {2 * entry + odd: odd * len(entries) + i for i, entry in enumerate(entries) for odd in (0, 1)}
        used = self._factors_under(monomials)
        depths = sorted({self._factor(each).generation for each in used} - {0})
        generations = [[each for each in used if self._factor(each).generation == depth] for depth in depths]
        width = room(max(map(len, generations), default=0))
        for number, generation in enumerate(generations):
            places |= {each: 2 * len(entries) + number * width + i for i, each in enumerate(generation)}

        def packed(rows: Sequence[Sequence[int]]) -> Monomials:
            slots = max((len(self.powers[each]) for row in rows for each in row), default=0)
            # A refit may gain or lose a factor, and another shape would be compiled again.
            shape = len(rows), room(slots + slots % 2), room(max(map(len, rows), default=0))
            factors, powers = np.zeros(shape, np.int32), np.zeros(shape)
            for i, row in enumerate(rows):
                for column, monomial in enumerate(row):
                    for slot, (factor, power) in enumerate(self.powers[monomial]):
                        factors[i, slot, column], powers[i, slot, column] = places[factor], power
            return Monomials(factors=factors, powers=powers)

        whole = packed([monomials])
        whole = Monomials(factors=whole.factors[0], powers=whole.powers[0])
        if not depths and not any(map(self._is_plain, used)):
            return np.array(entries, np.int32), None, whole
        sums = [[(i, *term) for i, each in enumerate(row) for term in self._factor(each).terms] for row in generations]
        terms = packed([[monomial for _, monomial, _ in row] for row in sums])
        coefficients = np.zeros((len(sums), terms.powers.shape[2]))
        targets, kinds = np.zeros(coefficients.shape, np.int32), np.zeros((len(sums), width), np.int32)
        for i, (row, generation) in enumerate(zip(sums, generations, strict=True)):
            targets[i, : len(row)], _, coefficients[i, : len(row)] = zip(*row, strict=True)
            kinds[i, : len(generation)] = [self._factor(each).kind for each in generation]
        derived = Derived(terms=terms, coefficients=coefficients, targets=targets, kinds=kinds)
        return np.array(entries, np.int32), derived, whole

    def _exponential(self, terms: Sum) -> tuple[int, float] | None:
        """If the sum is of hyperparameters and logarithms, which needs no new factor."""
        powers, coefficient = [], 1.0
        for monomial, slope in terms:
            ((factor, power), *others) = self.powers[monomial] or ((None, 1),)
            if factor is None:
                coefficient *= np.exp(slope)
            elif others or power != 1:
                return None
            elif self._is_plain(factor):
                powers.append((factor - 1, slope))
            elif self._factor(factor).kind is Kind.LOG:
                inside, scale = self.of_sum(Kind.SUM, self._factor(factor).terms)
                powers += self.powers[self.raised(inside, slope)]
                coefficient *= scale**slope
            else:
                return None
        return self.monomial(powers), coefficient

    def _is_plain(self, factor: int) -> bool:
        return factor < 2 * self.draws.shape[1] and factor % 2 == 1

    def _factors_under(self, monomials: Iterable[int]) -> list[int]:
        found: set[int] = set()
        while new := {factor for each in monomials for factor, _ in self.powers[each]} - found:
            found |= new
            monomials = {monomial for factor in new for monomial, _ in self._factor(factor).terms}
        return sorted(found)

    def _derive(self, kind: Kind, terms: Sum) -> None:
        total = sum((coefficient * self._value(monomial) for monomial, coefficient in terms), 0 * self._value(ONE))
        values = np.stack([total, np.ones_like(total)]) if kind is Kind.EXP else _size_and_sign(total)
        values = _size_and_sign(values[0]) if kind is Kind.LOG else values
        earlier = [self._factor(factor) for monomial, _ in terms for factor, _ in self.powers[monomial]]
        generation = 1 + max((each.generation for each in earlier), default=0)
        number = self._derived[kind, terms] = 2 * self.draws.shape[1] + len(self._derived)
        self._factors[number] = _Factor(values, self.hyperparameters(dict(terms)), generation, kind, terms)

    def _factor(self, number: int) -> _Factor:
        if number not in self._factors:
            column = self.draws[:, number // 2]
            values = _size_and_sign(column) if number % 2 else np.stack([column, np.ones_like(column)])
            self._factors[number] = _Factor(values, frozenset([number // 2]))
        return self._factors[number]

    def _value(self, monomial: int) -> np.ndarray:
        if monomial not in self._values:
            log, sign = np.zeros(len(self.draws)), 1.0
            for factor, power in self.powers[monomial]:
                own_log, own_sign = self._factor(factor).values
                log = log + power * own_log
                sign = sign * own_sign if power % 2 == 1 else sign
            self._values[monomial] = sign * np.exp(log)
        return self._values[monomial]


def _size_and_sign(values: np.ndarray) -> np.ndarray:
    return np.stack([np.log(np.abs(values) + 1e-150), np.where(values < 0, -1.0, 1.0)])
