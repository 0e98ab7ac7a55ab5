"""The terms of the effects' precision and gradient, summed over the rows of an expanded log-density."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.algebra import Algebra
from jaxmc.adaptation.conditional.curves import Parabola
from jaxmc.adaptation.conditional.monomials import Table
from jaxmc.adaptation.conditional.polynomials import NO_VARIABLE, Polynomials
from jaxmc.adaptation.conditional.quadratic import Terms


class _Weights(NamedTuple):
    """The log-density's terms: a number and a monomial for each of some variables, or of a parabola's rows."""

    places: np.ndarray
    monomials: np.ndarray
    numbers: np.ndarray

    def between(self, first: int, count: int) -> "_Weights":
        kept = (self.places >= first) & (self.places < first + count)
        return _Weights(self.places[kept] - first, self.monomials[kept], self.numbers[kept])


def gathered(algebra: Algebra, total: Polynomials) -> Terms:
    """`total` is the log-density, whose second-order variables are those of the algebra's parabolas."""
    kinds = total.matrix.indices
    every = _Weights(total.variables[kinds], total.monomials[kinds], total.matrix.data)
    linear = every.between(1, algebra.size)
    parts = [Terms(linear.places, np.full_like(linear.places, algebra.size), linear.monomials, linear.numbers)]
    spare_sides = list(range(algebra.size + 1, algebra.size + 1 + limits.MOST_WIDE_TERMS))
    for first, parabola in algebra.parabolas():
        if (weights := every.between(first, len(parabola.value))).places.size:
            parts += _second_order(algebra.table, parabola, weights, spare_sides)
    return Terms.joined(parts)


def _second_order(table: Table, parabola: Parabola, weights: _Weights, spare_sides: list[int]) -> Iterator[Terms]:
    size, rows = table.draws.shape[1], weights.places
    precision = -weights.numbers[:, None, None] * _curvature(table, parabola, weights)
    slopes, offsets = [], []
    for predictor in parabola.predictors:
        own = predictor.polynomials.plus(Polynomials.single(-predictor.mean)).taken(rows)
        slopes.append(own.only((own.variables != NO_VARIABLE) & (own.variables <= size)))
        offsets.append(own.only(own.variables == NO_VARIABLE))
    widths = np.sum([np.diff(each.matrix.indptr) for each in slopes], axis=0)
    in_full, on_diagonal = _are_narrow(widths), np.ones(len(rows))
    if len(slopes) == 1 and np.sum(is_wide := (widths > limits.WIDE_TERM) & (precision.ravel() > 0)) <= len(
        spare_sides
    ):
        yield from (
            _wide(table, slopes[0], row, precision[row, 0, 0], weights, spare_sides.pop(0))
            for row in np.flatnonzero(is_wide).tolist()
        )
        in_full &= ~is_wide
        on_diagonal[is_wide] = limits.WIDE_TERM_RIDGE
    for j, k in zip(*np.nonzero(precision.any(axis=0)), strict=True):
        weighted = slopes[j].scaled(precision[:, j, k]).times(weights.monomials, table)
        yield _crossed(weighted.scaled(-np.ones(len(rows))), offsets[k], table)
        yield _crossed(weighted.scaled(in_full), slopes[k], table)
        if not in_full.all():
            yield _diagonal(weighted.scaled(~in_full), slopes[k].scaled(~in_full * on_diagonal), table)


def _curvature(table: Table, parabola: Parabola, weights: _Weights) -> np.ndarray:
    """Without the directions in which a row's term bends upwards, so that H is positive whatever its monomials are."""
    curvature = parabola.curvature[weights.places]
    if parabola.may_be_convex:
        return curvature
    totals = np.bincount(weights.places, table.at_centre(weights.monomials) * weights.numbers)
    downwards = -np.sign(totals)[weights.places, None]
    values, vectors = (
        np.linalg.eigh(curvature) if curvature.shape[1] > 1 else (curvature[:, 0], np.ones_like(curvature))
    )
    # Never quite 0, so that a later fit has the same links, and needs no other program.
    return vectors * (downwards * np.maximum(downwards * values, 1e-30))[:, None] @ vectors.mT


def _are_narrow(widths: np.ndarray) -> np.ndarray:
    """All but the widest rows, whose pairs would be too many. Those count only on the diagonal."""
    ordered = np.sort(widths).astype(float)
    too_wide = ordered[(np.cumsum(ordered**2) > limits.MOST_PAIRS) | (ordered > limits.WIDEST_ROW)]
    return widths < too_wide.min(initial=np.inf)


def _wide(table: Table, slopes: Polynomials, row: int, precision: float, weights: _Weights, side: int) -> Terms:
    vector = slopes.taken(np.array([row])).times(np.array([table.raised(weights.monomials[row], 0.5)]), table)
    effects, monomials = (each[vector.matrix.indices] for each in (vector.variables - 1, vector.monomials))
    return Terms(effects, np.full_like(effects, side), monomials, vector.matrix.data * precision**0.5)


def _crossed(first: Polynomials, second: Polynomials, table: Table) -> Terms:
    """The sum over the rows of their products. A term of `second` with no variable adds to the gradient."""
    pairs = (first.matrix.T @ second.matrix).tocoo()
    effects = first.variables[pairs.row] - 1
    others = (second.variables[pairs.col] - 1) % (table.draws.shape[1] + 1)
    kept = effects <= others
    monomials = table.products(first.monomials[pairs.row[kept]], second.monomials[pairs.col[kept]])
    return Terms(effects[kept], others[kept], monomials, pairs.data[kept])


def _diagonal(first: Polynomials, second: Polynomials, table: Table) -> Terms:
    """As `_crossed`, but only of each effect with itself."""
    kinds = np.arange(len(first.keys))
    alike = sparse.csr_array((np.ones(len(kinds)), (kinds, first.variables)), (len(kinds), table.draws.shape[1] + 1))
    i, j = alike[:, second.variables].nonzero()
    sums = (first.matrix.tocsc()[:, i] * second.matrix.tocsc()[:, j]).sum(axis=0)
    effects = first.variables[i] - 1
    return Terms(effects, effects, table.products(first.monomials[i], second.monomials[j]), sums)
