"""Which entries of the position are hyperparameters, read off the traced log-density.

A hierarchy shows as a product of two things that both vary, as in (x − μ) / τ or τ z. The side that is a polynomial in
the position, or else has more of its entries, is scaled by the other. A hyperparameter scales, and is not scaled.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.expansion import STEPWISE
from jaxmc.core.xla import in_numpy
from jaxmc.core.xla.jaxprs import Equation
from jaxmc.core.xla.straight_line import Name, StraightLine

_NONE = -1
_SUMS = ("add", "add_any", "sub")
_PRODUCTS = ("mul", "div", "dot_general")
_POLYNOMIAL = {
    *_SUMS,
    *in_numpy.MOVES,
    "abs",
    "cumsum",
    "dot_general",
    "mul",
    "neg",
    "reduce_sum",
    "scatter-add",
    "square",
}
_LINKS = ("exp", "logistic")


class Scaling(NamedTuple):
    """Each flags some entries of the position."""

    effects: np.ndarray
    scales: np.ndarray


class Roles(NamedTuple):
    hyperparameters: np.ndarray
    upper: np.ndarray
    """Flags the effects that scale other effects in turn, as a smooth log sd does a smooth mean."""
    hierarchies: list[Scaling]
    """The scalings that can make a funnel. That of many data's residuals by their noise cannot."""


class _Lineage(NamedTuple):
    """Of an array. The scales that it has been multiplied by are left out."""

    entries: np.ndarray
    """Flags those that it depends on."""
    each: np.ndarray | None = None
    """The one entry of each element, if it is so simple."""
    is_polynomial: bool = True
    has_data: bool = False
    """Whether an array of constants has been added to it."""
    products: frozenset[int] = frozenset()
    """The numbers of the scalings that it has been through since its last link function."""


class _Product(NamedTuple):
    effects: _Lineage
    scales: _Lineage
    elements: int

    @property
    def is_prior(self) -> bool:
        count = self.effects.entries.sum()
        is_spread = not self.effects.has_data and count >= limits.FEWEST_SPREAD_EFFECTS
        return is_spread or self.elements <= limits.ROWS_AN_EFFECT * count


_Operands = list[_Lineage | np.ndarray]


def roles(program: StraightLine, constants: dict[Name, np.ndarray], size: int) -> Roles:
    def any_of(flags: Iterable[np.ndarray]) -> np.ndarray:
        return functools.reduce(np.logical_or, flags, np.zeros(size, bool))

    products: list[_Product] = []
    program.run(constants, _Lineage(np.ones(size, bool), np.arange(size)), functools.partial(_apply, products))
    # A product that is itself a scale, as a horseshoe's τ λ is, has no effects.
    of_scales = frozenset().union(*(each.scales.products for each in products))
    priors = [each for number, each in enumerate(products) if each.is_prior and number not in of_scales]
    scaled = any_of(each.effects.entries for each in priors)
    hyperparameters = any_of(each.scales.entries for each in products) & ~scaled
    upper = any_of(each.scales.entries for each in products if each.effects.is_polynomial) & scaled
    upper |= any_of(each.effects.entries for each in priors if (each.effects.entries & upper).any())
    priors = [each for each in priors if (each.scales.entries & hyperparameters).any()]
    priors = [each for each in priors if not each.effects.has_data] or priors
    hierarchies = [Scaling(each.effects.entries, each.scales.entries & hyperparameters) for each in priors]
    return Roles(hyperparameters, upper, hierarchies)


def _apply(products: list[_Product], equation: Equation, operands: _Operands) -> list[_Lineage]:
    name, results = equation.primitive.name, [each.aval for each in equation.outvars]
    given = [each for each in operands if isinstance(each, _Lineage)]
    varying, size = [each for each in given if each.entries.any()], len(given[0].entries)
    if not varying or name in STEPWISE or not in_numpy.is_inexact(results[0].dtype):
        return [_Lineage(np.zeros(size, bool))] * len(results)
    if name in _PRODUCTS and len(varying) == 2 and (scaled := _scaled(products, equation, *varying)):
        return [scaled]
    adds_data = name in _SUMS and any(isinstance(each, np.ndarray) and each.size > 1 for each in operands)
    whole = _Lineage(
        functools.reduce(np.logical_or, (each.entries for each in varying)),
        is_polynomial=_is_polynomial(equation, operands) and all(each.is_polynomial for each in varying),
        has_data=adds_data or any(each.has_data for each in varying),
        products=frozenset().union(*(each.products for each in varying if name not in _LINKS)),
    )
    is_simple = all(each.each is not None for each in varying) and results[0].size <= limits.most_factors(size)
    if not is_simple or (own := _each(equation, operands)) is None:
        return [whole] * len(results)
    return [whole._replace(entries=np.bincount(each[each != _NONE], minlength=size) > 0, each=each) for each in own]


def _is_polynomial(equation: Equation, operands: _Operands) -> bool:
    name, last = equation.primitive.name, operands[-1]
    if name in ("div", "pow"):
        return isinstance(last, np.ndarray) and (name == "div" or bool(np.all(last == 2)))
    return name in _POLYNOMIAL or (name == "integer_pow" and equation.params["y"] > 0)


def _each(equation: Equation, operands: _Operands) -> list[np.ndarray] | None:
    name, shapes = equation.primitive.name, [each.aval.shape for each in equation.invars]

    def of(place: int) -> np.ndarray:
        own = getattr(operands[place], "each", None)
        return np.full(shapes[place], _NONE) if own is None else own.reshape(shapes[place])

    if name in in_numpy.ELEMENTWISE or name in ("integer_pow", "select_n"):
        every = np.array(np.broadcast_arrays(*map(of, range(len(operands))))).reshape(len(operands), -1)
        highest = every.max(axis=0)
        return [highest] if ((every == highest) | (every == _NONE)).all() else None
    moved = in_numpy.moved_operands(equation)
    has_fixed_indices = all(isinstance(each, np.ndarray) or place in moved for place, each in enumerate(operands))
    if name not in in_numpy.MOVES or not has_fixed_indices:
        return None
    whole = np.concatenate([of(place).ravel() for place in moved])
    return [whole[places] for places in in_numpy.sources(equation, operands)]


def _scaled(products: list[_Product], equation: Equation, *sides: _Lineage) -> _Lineage | None:
    """The side that the other scales, if the product is of that kind."""

    def rank(side: int) -> tuple[bool, int, bool]:
        count = sides[side].entries.sum()
        is_polynomial = sides[side].is_polynomial and (side, equation.primitive.name) != (1, "div")
        return is_polynomial and count > 1, count, is_polynomial

    if (sides[0].entries & sides[1].entries).any() or rank(0) == rank(1):
        return None
    side = max((0, 1), key=rank)
    effects, shape = sides[side], equation.invars[side].aval.shape
    factors = [sides[1 - side].entries, *(products[number].scales.entries for number in sides[1 - side].products)]
    elements = math.prod(shape) if equation.primitive.name == "dot_general" else equation.outvars[0].aval.size
    products.append(_Product(effects, sides[1 - side]._replace(entries=np.any(factors, axis=0)), elements))
    each = effects.each if shape == equation.outvars[0].aval.shape else None
    return effects._replace(each=each, products=effects.products | {len(products) - 1})
