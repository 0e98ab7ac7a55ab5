"""The effects' conditional normal, read off the traced log-density.

The program is run once on `Form`s. A normal term comes out exactly, and any other as the parabola that fits it at the
draws. The data's rows are summed here, once, so what is left is a few coefficients for each pair of effects.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.algebra import Algebra, Form
from jaxmc.adaptation.conditional.gathering import gathered
from jaxmc.adaptation.conditional.polynomials import Polynomials
from jaxmc.adaptation.conditional.quadratic import Quadratic
from jaxmc.core.conditional import Kind
from jaxmc.core.xla import in_numpy
from jaxmc.core.xla.jaxprs import Equation
from jaxmc.core.xla.straight_line import Name, StraightLine

Value = Form | np.ndarray
STEPWISE = frozenset(["ceil", "floor", "reduce_max", "reduce_min", "round", "sign"])
"""Operations whose results are held at their central values, like those that give no floats."""


class Unreadable(Exception):
    """The effects go through an operation that has no rule here, or make too many terms."""


def expanded(
    program: StraightLine, constants: dict[Name, np.ndarray], hyperparameters: np.ndarray, draws: np.ndarray
) -> Quadratic:
    """About the centre of the `draws`. The entries that are not flagged as `hyperparameters` are the effects."""
    draws = np.vstack([np.median(draws, axis=0), draws])
    held = np.zeros_like(hyperparameters)
    while True:
        algebra = Algebra(draws)
        result = program.run(constants, algebra.vector(hyperparameters, held), functools.partial(_apply, algebra))
        total = algebra.linearised(_as_form(result))
        if not algebra.held:
            return Quadratic(algebra.table, gathered(algebra, total), algebra.is_exact)
        # One that is held in some terms and not in others would no longer cancel between them.
        held[list(algebra.held)] = True


def _as_form(value: Value) -> Form:
    return value if isinstance(value, Form) else Form.constant(value)


def _apply(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Value]:
    name, result = equation.primitive.name, equation.outvars[0].aval

    def at_centre(place: int) -> np.ndarray:
        value, form = operands[place], equation.invars[place].aval
        return algebra.at_centre(value).reshape(form.shape) if isinstance(value, Form) else value

    is_smooth = name not in STEPWISE and in_numpy.is_inexact(result.dtype) and result.size
    if (
        is_smooth
        and result.dtype.kind == "f"
        and (rule := _rule_for(name))
        and (results := rule(algebra, equation, operands))
    ):
        return [_simplest(each, output.aval.shape) for each, output in zip(results, equation.outvars, strict=True)]
    if is_smooth and any(isinstance(each, Form) and each.has_effects.any() for each in operands):
        raise Unreadable(name)
    return list(in_numpy.evaluate(equation, [at_centre(place) for place in range(len(operands))]))


def _simplest(form: Form, shape: tuple[int, ...]) -> Value:
    if form.linear.matrix.nnz > limits.MOST_EXPANDED_TERMS:
        raise Unreadable("size")
    return form if form.terms or form.linear.keys.any() else form.linear.matrix.sum(axis=1).reshape(shape)


Rule = Callable[[Algebra, Equation, list[Value]], Sequence[Form] | None]


def _rule_for(name: str) -> Rule | None:
    if name in in_numpy.ELEMENTWISE or name in ("integer_pow", "select_n"):
        return _elementwise
    sums = {"reduce_sum": _summed, "cumsum": _cumulative, "scatter-add": _scattered, "dot_general": _product}
    return _moved if name in in_numpy.MOVES else sums.get(name)


def _moved(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Form]:
    parts = [_as_form(operands[place]) for place in in_numpy.moved_operands(equation)]
    sources = in_numpy.sources(equation, operands)  # type: ignore[arg-type]
    if len(parts) == len(sources) == 1 and np.array_equal(sources[0], np.arange(parts[0].size)):
        return parts
    whole = Polynomials.joined([algebra.linearised(part) for part in parts])
    return [Form(whole.taken(places)) for places in sources]


def _sums(polynomials: Polynomials, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray, size: int) -> Form:
    targets, sources, weights = (each.ravel() for each in np.broadcast_arrays(targets, sources, weights))
    kept = weights != 0
    linear = sparse.csr_array((weights[kept].astype(float), (targets[kept], sources[kept])), (size, polynomials.size))
    return Form(polynomials.mapped(linear))


def _numbered(shape: Sequence[int]) -> np.ndarray:
    if math.prod(shape) > limits.MOST_EXPANDED_TERMS:
        raise Unreadable("size")
    return np.arange(math.prod(shape)).reshape(shape)


def _summed(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Form]:
    targets = np.expand_dims(_numbered(equation.outvars[0].aval.shape), tuple(equation.params["axes"]))
    sources = _numbered(equation.invars[0].aval.shape)
    return [_sums(algebra.linearised(_as_form(operands[0])), targets, sources, np.ones(()), targets.size)]


def _cumulative(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Form]:
    places = np.moveaxis(_numbered(equation.invars[0].aval.shape), equation.params["axis"], -1)
    _numbered((places.size, places.shape[-1]))
    weights = np.tri(places.shape[-1])
    weights = weights.T if equation.params["reverse"] else weights
    return [
        _sums(algebra.linearised(_as_form(operands[0])), places[..., None], places[..., None, :], weights, places.size)
    ]


def _scattered(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Form]:
    start, updates = _as_form(operands[0]), algebra.linearised(_as_form(operands[2]))
    places, inside = in_numpy.scattered(equation, operands[1])  # type: ignore[arg-type]
    return [start.plus(_sums(updates, places, _numbered(places.shape), inside, start.size))]


def _product(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Form]:
    rows, columns = in_numpy.as_matrices(equation, [_numbered(each.aval.shape) for each in equation.invars])
    places = rows[..., None], columns[:, None]
    shape = np.broadcast_shapes(*(each.shape for each in places))
    products, targets = _numbered(shape), _numbered((*shape[:2], 1, shape[3]))
    for side, other in ((0, 1), (1, 0)):
        if isinstance(matrix := operands[side], np.ndarray):
            polynomials = algebra.linearised(_as_form(operands[other]))
            return [_sums(polynomials, targets, places[other], matrix.ravel()[places[side]], targets.size)]
    first, second = (
        Form(algebra.linearised(_as_form(operand)).taken(np.broadcast_to(own, shape).ravel()))
        for operand, own in zip(operands, places, strict=True)
    )
    is_square = operands[0] is operands[1] and bool(np.all(places[0] == places[1]))
    each = algebra.linearised(algebra.product(first, first if is_square else second))
    return [_sums(each, targets, products, np.ones(()), targets.size)]


def _elementwise(algebra: Algebra, equation: Equation, operands: list[Value]) -> list[Form] | None:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape

    def spread(value: Value, own: tuple[int, ...]) -> Value:
        if isinstance(value, np.ndarray):
            return np.broadcast_to(value, shape).ravel()
        places = np.broadcast_to(_numbered(own), shape).ravel()
        return value if value.size == places.size else Form(algebra.linearised(value).taken(places))

    values = [spread(value, each.aval.shape) for value, each in zip(operands, equation.invars, strict=True)]
    if name == "select_n":
        return [_selected(values[0], values[1:])]  # type: ignore[arg-type]
    if name in ("mul", "div") and isinstance(values[1], np.ndarray):
        return [_as_form(values[0]).scaled(values[1] if name == "mul" else 1 / values[1])]
    if name == "mul" and isinstance(values[0], np.ndarray):
        return [_as_form(values[1]).scaled(values[0])]
    exponents = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": equation.params.get("y"), "pow": values[-1]}
    if not isinstance(exponent := exponents.get(name), Form | None):
        return [algebra.power(_as_form(values[0]), exponent)]
    forms = [_as_form(value) for value in values]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](algebra, *forms)]
    function = in_numpy.ELEMENTWISE[name]
    if len(forms) == 1:
        on_factors = _OF_FACTORS.get(name, lambda algebra, x: Form.constant(function(algebra.at_centre(x))))
        return [algebra.function(forms[0], function, functools.partial(on_factors, algebra))]
    if any(form.has_effects.any() for form in forms):
        return [algebra.composed(function, forms)]
    if name == "pow":
        return [algebra.factor(Kind.EXP, algebra.product(forms[1], algebra.factor(Kind.LOG, forms[0])))]
    central = np.array([algebra.at_centre(form) for form in forms])
    return (
        [_selected(np.argmax(central == function(*central), axis=0), forms)]
        if name in ("max", "min", "clamp")
        else None
    )


def _selected(which: np.ndarray, cases: Sequence[Value]) -> Form:
    return functools.reduce(Form.plus, (_as_form(cases[k]).scaled(which == k) for k in np.unique(which.astype(int))))


def _logistic(algebra: Algebra, x: Form) -> Form:
    return algebra.power(algebra.factor(Kind.EXP, x.scaled(-1)).shifted(1), -1)


_ARITHMETIC: dict[str, Callable[..., Form]] = {
    "add": lambda _, x, y: x.plus(y),
    "add_any": lambda _, x, y: x.plus(y),
    "sub": lambda _, x, y: x.plus(y.scaled(-1)),
    "neg": lambda _, x: x.scaled(-1),
    "mul": lambda algebra, x, y: algebra.product(x, y),
    "div": lambda algebra, x, y: algebra.product(x, algebra.power(y, -1)),
}
# A choice between branches is made at the centre. Where it serves only precision, as in softplus, both are right.
_OF_FACTORS: dict[str, Callable[[Algebra, Form], Form]] = {
    "abs": lambda algebra, x: x.scaled(np.where(algebra.at_centre(x) < 0, -1, 1)),
    "exp": lambda algebra, x: algebra.factor(Kind.EXP, x),
    "expm1": lambda algebra, x: algebra.factor(Kind.EXP, x).shifted(-1),
    "log": lambda algebra, x: algebra.factor(Kind.LOG, x),
    "log1p": lambda algebra, x: algebra.factor(Kind.LOG, x.shifted(1)),
    "logistic": _logistic,
    "tanh": lambda algebra, x: _logistic(algebra, x.scaled(2)).scaled(2).shifted(-1),
    "cosh": lambda algebra, x: algebra.factor(Kind.EXP, x).plus(algebra.factor(Kind.EXP, x.scaled(-1))).scaled(0.5),
    "sinh": lambda algebra, x: (
        algebra.factor(Kind.EXP, x).plus(algebra.factor(Kind.EXP, x.scaled(-1)).scaled(-1)).scaled(0.5)
    ),
}
