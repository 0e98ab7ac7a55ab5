"""Arithmetic on a model's arrays, to second order in its effects and exactly in its hyperparameters.

The variables are each effect's distance from its centre, and then one for each element of each function that has been
replaced by a parabola, which stands for the second-order part. Its coefficient in the result is that part's weight.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional import curves
from jaxmc.adaptation.conditional.curves import Call, Curve, Parabola, Predictor
from jaxmc.adaptation.conditional.monomials import ONE, Table
from jaxmc.adaptation.conditional.polynomials import NO_VARIABLE, Polynomials, key_of
from jaxmc.core.conditional import Kind


class Term(NamedTuple):
    numbers: np.ndarray
    monomials: np.ndarray
    curve: Curve


class Form(NamedTuple):
    """A flat array: a part that is linear in the variables, plus functions that are yet to become parabolas."""

    linear: Polynomials
    terms: tuple[Term, ...] = ()

    @classmethod
    def constant(cls, array: np.ndarray) -> "Form":
        return cls(Polynomials.single(np.ravel(array)))

    @property
    def size(self) -> int:
        return self.linear.size

    @property
    def has_effects(self) -> np.ndarray:
        """For each element."""
        found = self.linear.has(self.linear.variables != NO_VARIABLE)
        return functools.reduce(np.logical_or, (term.numbers != 0 for term in self.terms), found)

    @property
    def lone_term(self) -> Term | None:
        """If it is one function of the effects, such as a mean on a log link, times a monomial."""
        is_lone = len(self.terms) == 1 and not self.linear.matrix.count_nonzero() and self.terms[0].numbers.all()
        return self.terms[0] if is_lone and not curves.exact(self.terms[0].curve) else None

    def plus(self, other: "Form") -> "Form":
        return Form(self.linear.plus(other.linear), self.terms + other.terms)

    def shifted(self, number: float) -> "Form":
        return self.plus(Form.constant(np.full(self.size, number)))

    def scaled(self, numbers: np.ndarray | float) -> "Form":
        numbers = np.broadcast_to(numbers, self.size)
        if (numbers == 1).all():
            return self
        terms = (term._replace(numbers=_times(numbers, term.numbers)) for term in self.terms)
        return Form(self.linear.scaled(numbers), tuple(term for term in terms if term.numbers.any()))


def _times(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(numbers == 0, 0, numbers * values)


class Algebra:
    """About some (draw, entry) `draws`, the first of which is their centre."""

    def __init__(self, draws: np.ndarray) -> None:
        self.table, self.size = Table(draws), draws.shape[1]
        self._parabolas: list[tuple[int, Parabola]] = []
        self.held: set[int] = set()
        """The hyperparameters that shape a function which is no square, and so had to be held at their centres."""
        self.is_exact = True
        self._next_variable = 1 + self.size
        self._distances = np.vstack([np.ones(len(draws)), (draws - draws[0]).T])
        self._nested: list[np.ndarray] = []
        self._exact: dict[Call, tuple[int, Parabola]] = {}
        self._made: dict[tuple[str, int], tuple[Form, Predictor | Polynomials]] = {}

    def vector(self, hyperparameters: np.ndarray, held: np.ndarray) -> Form:
        """The whole position. These flag its entries."""
        places, centre, varies = np.arange(self.size), self.table.draws[0], hyperparameters & ~held
        monomials = [self.table.plain(j) if varies[j] else ONE for j in places.tolist()]
        keys = np.concatenate([key_of(NO_VARIABLE, np.array(monomials)), key_of(1 + places, ONE)])
        numbers = np.concatenate([np.where(varies, 1, centre), ~hyperparameters])
        return Form(Polynomials.of_terms(self.size, np.tile(places, 2), keys, numbers))

    def parabolas(self) -> list[tuple[int, Parabola]]:
        """Each with its first variable. A product inside another function is left out: its weight is a residual."""
        nested = np.unique(np.concatenate([[0], *self._nested]))
        return [
            (first, each)
            for first, each in self._parabolas
            if not (each.may_be_convex and np.ptp(np.searchsorted(nested, [first, first + len(each.value)])))
        ]

    def at_centre(self, form: Form) -> np.ndarray:
        fixed = form.linear.only(form.linear.variables == NO_VARIABLE)
        values = fixed.matrix @ self.table.at_centre(fixed.monomials)
        for numbers, monomials, curve in form.terms:
            values = values + _times(numbers, self.table.at_centre(monomials) * curves.value_of(curve))
        return values

    def linearised(self, form: Form) -> Polynomials:
        return self._once("linearised", form, self._linearised) if form.terms else form.linear  # type: ignore[return-value]

    def product(self, first: Form, second: Form) -> Form:
        if first is second:
            return self.power(first, 2)
        if (one := first.lone_term) and (other := second.lone_term):
            curve = Call(np.multiply, (one.curve, other.curve))
            if len(curves.predictors_of(curve)) <= limits.MOST_PREDICTORS:
                monomials = self.table.products(one.monomials, other.monomials)
                return Form(first.linear, (Term(one.numbers * other.numbers, monomials, curve),))
        in_first, in_second = first.has_effects, second.has_effects
        # Where neither has an effect, the shorter sum becomes a factor.
        is_longer = np.diff(second.linear.matrix.indptr) > np.diff(first.linear.matrix.indptr)
        by_first = ~in_first & (in_second | is_longer)
        return self._by_parts(
            (by_first, lambda rows: self._times_factor(second.scaled(rows), first.scaled(rows))),
            (~by_first & ~in_second, lambda rows: self._times_factor(first.scaled(rows), second.scaled(rows))),
            (in_first & in_second, lambda rows: self.composed(np.multiply, [first, second]).scaled(rows)),
        )

    def power(self, form: Form, exponents: np.ndarray | float) -> Form:
        exponents = np.broadcast_to(exponents, form.size).astype(float)

        def raised(numbers: np.ndarray, monomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pairs, places = np.unique(monomials + 1j * exponents, return_inverse=True)
            powers = np.array([self.table.raised(int(pair.real), pair.imag) for pair in pairs.tolist()])[places]
            return np.where(exponents % 1, np.abs(numbers), numbers) ** exponents, powers

        def of_factors(part: Form) -> Form:
            return Form(Polynomials.single(*raised(*self._as_monomials(part, Kind.SUM))))

        if (exponents == 1).all():
            return form
        # The monomial stays outside. A gamma's shape, as mean² / variance, would otherwise be a parabola in it.
        if term := form.lone_term:
            curve = Call(np.power, (term.curve, exponents))
            return Form(form.linear, (Term(*raised(term.numbers, term.monomials), curve),))
        return self.function(form, np.square if (exponents == 2).all() else lambda x: x**exponents, of_factors)

    def function(self, form: Form, on_numbers: Callable[..., np.ndarray], on_factors: Callable[[Form], Form]) -> Form:
        """Of one operand, whose elements with no effect in them go to `on_factors`."""
        has_effects = form.has_effects
        return self._by_parts(
            (has_effects, lambda rows: self.composed(on_numbers, [form]).scaled(rows)),
            (~has_effects, lambda rows: on_factors(form.scaled(rows)).scaled(rows)),
        )

    def factor(self, kind: Kind, form: Form) -> Form:
        """The exponential or the logarithm of a form with no effects."""
        return Form(Polynomials.single(*self._as_monomials(form, kind)))

    def composed(self, function: Callable[..., np.ndarray], operands: Sequence[Form]) -> Form:
        """A square is of its operand's linear part, as in the method of Gauss and Newton, which keeps its scales."""
        self.is_exact &= function in (np.square, np.multiply) and not any(each.terms for each in operands)
        curve = Call(function, tuple(map(self._predictor if function is np.square else self._curve, operands)))
        if len(curves.predictors_of(curve)) > limits.MOST_PREDICTORS:
            curve = Call(function, tuple(map(self._predictor, operands)))
        size = operands[0].size
        return Form(Polynomials.single(np.zeros(size)), (Term(np.ones(size), np.full(size, ONE), curve),))

    def _by_parts(self, *parts: tuple[np.ndarray, Callable[[np.ndarray], Form]]) -> Form:
        return functools.reduce(Form.plus, (make(rows) for rows, make in parts if rows.any()))

    def _times_factor(self, form: Form, factor: Form) -> Form:
        numbers, monomials = self._as_monomials(factor, Kind.SUM)
        linear, terms = form.scaled(numbers)
        terms = tuple(term._replace(monomials=self.table.products(term.monomials, monomials)) for term in terms)
        return Form(linear.times(monomials, self.table), terms)

    def _as_monomials(self, form: Form, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """A number and a monomial for each element. As many distinct ones as data are held still instead."""
        matrix, kinds = form.linear.matrix, form.linear.monomials
        counts = np.diff(matrix.indptr)
        if kind is Kind.SUM and counts.max() <= 1:
            numbers, monomials = np.zeros(form.size), np.full(form.size, kinds[0] if kinds.size else ONE)
            numbers[counts > 0], monomials[counts > 0] = matrix.data, kinds[matrix.indices]
            return numbers, monomials
        _, rows, places = np.unique(matrix @ np.cos(np.arange(len(kinds))), return_index=True, return_inverse=True)
        if len(rows) > limits.most_factors(self.size):
            return (np.asarray, np.exp, np.log)[kind](self.at_centre(form)), np.full(form.size, ONE)  # type: ignore[operator]
        sums = []
        for start, end in zip(matrix.indptr[rows].tolist(), matrix.indptr[rows + 1].tolist(), strict=True):
            pairs = zip(kinds[matrix.indices[start:end]].tolist(), matrix.data[start:end].tolist(), strict=True)
            sums.append(self.table.of_sum(kind, tuple(sorted(pairs))))
        monomials, numbers = map(np.array, zip(*sums, strict=True))
        return numbers[places], monomials[places]

    def _once(self, what: str, form: Form, make: Callable[[Form], Predictor | Polynomials]) -> Predictor | Polynomials:
        if (what, id(form)) not in self._made:
            self._made[what, id(form)] = form, make(form)
        return self._made[what, id(form)][1]

    def _predictor(self, form: Form) -> Curve:
        def made(form: Form) -> Predictor:
            whole = self.linearised(form)
            self._nested.append(whole.variables)
            self.is_exact &= bool((whole.variables <= self.size).all())
            part = whole.only(whole.variables <= self.size)
            values = part.matrix @ (self.table.values(part.monomials) * self._distances[part.variables])
            return Predictor(whole, values.mean(axis=1), values.std(axis=1))

        return self._once("predictor", form, made)  # type: ignore[return-value]

    def _curve(self, form: Form) -> Curve:
        """A square inside another function is weighted by that one's slope, as a Student t is a mixture of normals."""
        has_variables = form.linear.variables.any()
        if (has_variables and not form.terms) or any(curves.exact(term.curve) for term in form.terms):
            return self._predictor(form)
        held = [term.monomials for term in form.terms] + [form.linear.monomials] * (not has_variables)
        self.held |= self.table.hyperparameters(np.unique(np.concatenate(held)).tolist())
        first = self._predictor(Form(form.linear)) if has_variables else self.at_centre(Form(form.linear))
        parts = [(_times(numbers, self.table.at_centre(own)), curve) for numbers, own, curve in form.terms]
        return _sum(first, parts)

    def _linearised(self, form: Form) -> Polynomials:
        """Functions with the same monomials get one parabola, since it may be only their sum that is concave."""
        total = form.linear
        alike: dict[bytes, list[Term]] = {}
        for term in form.terms:
            if isinstance(term.curve, Call) and (parabola := curves.exact(term.curve)):
                if term.curve not in self._exact:
                    self._exact[term.curve] = self._numbered(parabola)
                total = total.plus(self._expanded(*self._exact[term.curve], term.numbers, term.monomials))
            else:
                alike.setdefault(term.monomials.tobytes(), []).append(term)
        for terms in alike.values():
            curve = _sum(np.zeros(form.size), [(term.numbers, term.curve) for term in terms])
            is_used = np.any([term.numbers != 0 for term in terms], axis=0)
            total = total.plus(self._expanded(*self._numbered(curves.fitted(curve)), is_used * 1.0, terms[0].monomials))
        return total

    def _numbered(self, parabola: Parabola) -> tuple[int, Parabola]:
        self._parabolas.append((self._next_variable, parabola))
        self._next_variable += len(parabola.value)
        return self._parabolas[-1]

    def _expanded(self, first: int, parabola: Parabola, numbers: np.ndarray, monomials: np.ndarray) -> Polynomials:
        size = len(numbers)
        means = np.stack([each.mean for each in parabola.predictors], axis=1)
        total = Polynomials.single(parabola.value - _times(parabola.slopes, means).sum(axis=1))
        for predictor, slopes in zip(parabola.predictors, parabola.slopes.T, strict=True):
            total = total.plus(predictor.polynomials.scaled(slopes))
        rows = np.arange(size)
        total = total.plus(Polynomials.of_terms(size, rows, key_of(first + rows, ONE), np.ones(size)))
        return total.scaled(numbers).times(monomials, self.table)


def _sum(first: Curve, parts: Sequence[tuple[np.ndarray, Curve]]) -> Curve:
    return functools.reduce(lambda sofar, part: Call(np.add, (sofar, Call(_times, part))), parts, first)
