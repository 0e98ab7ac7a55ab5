"""A rough count of a traced program's arithmetic, for decisions that must not depend on the clock."""

import math
from collections.abc import Iterable

from jaxmc.core.xla import callbacks, jaxprs
from jaxmc.core.xla.jaxprs import Atom, Program

_TURNS = 4  # of a loop that decides its own length
_INDEXING = ("gather", "dynamic_slice", "slice")
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve")


def work(program: Program) -> float:
    """The array elements that one call handles. A loop of unknown length is taken to be short."""
    return math.inf if callbacks.calls_back(program) else _count(program)


def model_work(program: Program | None) -> float:
    """As `work`, for a user's density, in which a loop of unknown length may be a solver of any cost."""
    unknown = program is None or any(each.primitive.name == "while" for each in jaxprs.equations(program))
    return math.inf if unknown else work(program)


def is_mostly_products(program: Program) -> bool:
    """Whether matrix products are most of its work."""
    return _count(program, products=False) < _count(program) / 2


def _count(program: Program, *, products: bool = True) -> float:
    total = 0.0
    for equation in jaxprs.parts(program)[2]:
        name, read, written = equation.primitive.name, _largest(equation.invars), _largest(equation.outvars)
        if inner := list(jaxprs.inner_programs(equation)):
            turns = equation.params["length"] if name == "scan" else _TURNS if name == "while" else 1
            total += turns * sum(_count(each, products=products) for each in inner)
        elif name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            total += products * written * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif name in _FACTORISATIONS:
            total += read**1.5
        else:
            total += written if name in _INDEXING else max(read, written)
    return total


def _largest(variables: Iterable[Atom]) -> int:
    return max((math.prod(getattr(each.aval, "shape", ())) for each in variables), default=0)
