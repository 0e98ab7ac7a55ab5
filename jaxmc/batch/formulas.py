"""Arithmetic on a table's columns, written in a config: "COST * (GA == 0) / 100". Nothing in it is run as code."""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.files import quote

_OPERATIONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_GRAMMAR = (
    "A formula holds column names (in `backticks` if they have spaces), numbers, 'text', + - * / **, single "
    "comparisons, in [...], and, or, not, log, exp, sqrt and abs."
)


def evaluate(formula: str | float, columns: Mapping[str, Any], where: str) -> np.ndarray:
    """The value of `formula`, as floats; true is 1. `where` is its key in the config."""
    source = re.sub("`([^`]*)`", lambda match: f"column({match[1]!r})", str(formula).strip()).replace("\n", " ")
    try:
        with np.errstate(all="ignore"):
            return np.asarray(_value(ast.parse(source, mode="eval").body, columns), float)
    except JaxmcError as error:
        raise JaxmcError(f"{where}: {error}") from None
    except (SyntaxError, TypeError, ValueError, OverflowError, RecursionError, MemoryError):
        raise JaxmcError(
            f"{where}: cannot work out {quote(formula)}. {_GRAMMAR} A column of text can only be compared with text."
        ) from None


def _value(node: ast.expr, columns: Mapping[str, Any]) -> Any:
    def of(child: ast.expr) -> np.ndarray:
        value = np.asarray(_value(child, columns))
        return value if value.dtype.kind in "UO" else value.astype(float)

    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="column"), args=[ast.Constant(value=str() as name)]):
            return columns[name]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](of(argument))
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATIONS:
            return _OPERATIONS[type(op)](of(operand))
        case ast.BoolOp(op=op, values=values):
            return functools.reduce(_OPERATIONS[type(op)], map(of, values))
        case ast.Compare(left=left, ops=[ast.In() | ast.NotIn() as op], comparators=[ast.List(elts=[_, *_] as items)]):
            found = functools.reduce(np.logical_or, (np.equal(of(left), of(item)) for item in items))
            return found == isinstance(op, ast.In)
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
            if type(op) in _OPERATIONS:
                return _OPERATIONS[type(op)](of(left), of(right))
    raise SyntaxError
