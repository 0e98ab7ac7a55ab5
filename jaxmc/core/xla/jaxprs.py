"""Walking, running and rewriting traced programs (jaxprs)."""

import functools
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Primitive, Var, get_opaque_trace_state, jaxpr_as_fun

from jaxmc.core.trees import Numbers, PyTree

Program: TypeAlias = Any
"""A jaxpr, with its constants or without. jax 0.12 has one class for both, and earlier versions two."""
Equation: TypeAlias = Any
"""A `JaxprEqn`, left unchecked because JAX types its operands without their shapes and dtypes."""
Atom: TypeAlias = Var | Literal
"""An equation's operand: a variable, or a constant written in place."""
Value = TypeVar("Value")

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
"""The primitives that do nothing but run a program, and the parameter that holds it."""


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another of JAX's transformations."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def is_program(item: object) -> bool:
    return hasattr(_body(item), "eqns")


def _body(program: Program) -> Any:
    return getattr(program, "jaxpr", program)


def parts(program: Program) -> tuple[list[Numbers], list[Any], list[Equation], list[Any]]:
    """The values of the constants, the names of those and then of the inputs, the equations, and the outputs."""
    body = _body(program)
    return list(getattr(program, "consts", ())), [*body.constvars, *body.invars], body.eqns, body.outvars


def inner_programs(item: object) -> Iterator[Program]:
    """The programs directly inside an equation, such as a loop's test and body."""
    if is_program(item):
        yield item
    elif isinstance(item, JaxprEqn | tuple | list):
        for element in item.params.values() if isinstance(item, JaxprEqn) else item:
            yield from inner_programs(element)


def programs(program: Program) -> Iterator[Program]:
    """`program`, and every program inside it at any depth."""
    yield program
    for equation in _body(program).eqns:
        for inner in inner_programs(equation):
            yield from programs(inner)


def equations(program: Program) -> Iterator[Equation]:
    """Every equation, at any depth."""
    return (equation for each in programs(program) for equation in _body(each).eqns)


def constants(program: Program) -> Iterator[Numbers]:
    """The arrays that the traced function closed over, at any depth."""
    return (value for each in programs(program) for value in parts(each)[0])


def as_function(program: Program) -> Callable[..., list[Array]]:
    """From the program's flat inputs to its flat outputs."""
    return jaxpr_as_fun(program)


def interpret(
    program: Program,
    inputs: Sequence[Value],
    apply: Callable[[Equation, list[Value]], Sequence[Value]],
    lift: Callable[[Numbers], Value] = lambda constant: constant,
) -> list[Value]:
    """Run `program` on values of any kind: `apply` does each equation, and `lift` makes a value of a constant."""
    values, names, steps, outputs = parts(program)
    known = dict(zip(names, [*map(lift, values), *inputs], strict=True))

    def read(name: Atom) -> Value:
        return lift(name.val) if isinstance(name, Literal) else known[name]

    for equation in steps:
        results = apply(equation, [read(name) for name in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in outputs]


def bind(equation: Equation, arrays: Sequence[Numbers], **changes: object) -> list[Array]:
    """The equation's operation on other arrays, and with some parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*arrays, **{**primitive.get_bind_params(equation.params), **changes})
    return outputs if primitive.multiple_results else [outputs]


def scan_inputs(equation: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many after those are carried. The rest are scanned over."""
    params = equation.params
    if "ft_in" not in params:  # before jax 0.12
        return params["num_consts"], params["num_carry"]
    if len(list(params["ft_in"])) != len(equation.invars):
        raise NotImplementedError("a scan whose inputs are not flat")
    fixed, carried, _ = (len(list(group)) for group in params["ft_in"].unpack())
    return fixed, carried


def rewritten(
    item: Any,
    *,
    replacement: Callable[[Equation], Callable[..., list[Array]] | None] = lambda equation: None,
    constant: Callable[[Numbers], Numbers] = lambda value: value,
) -> Any:
    """A copy of a program, with every constant passed through `constant`.

    `replacement(equation)` may give a function of its inputs, which is then called in its place.
    """
    again = functools.partial(rewritten, replacement=replacement, constant=constant)
    if isinstance(item, tuple) and any(inner_programs(item)):
        parts = tuple(map(again, item))
        return item if _same(parts, item) else item._make(parts) if hasattr(item, "_make") else parts
    if not is_program(item):
        return item

    def replaced(step: Equation) -> Equation:
        if (function := replacement(step)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in step.invars)).eqns
            return call.replace(invars=step.invars, outvars=step.outvars)
        params = {name: again(value) for name, value in step.params.items()}
        return step if _same(params.values(), step.params.values()) else step.replace(params=params)

    steps = list(map(replaced, _body(item).eqns))
    values = list(map(constant, getattr(item, "consts", ())))
    if _same(steps, _body(item).eqns) and _same(values, getattr(item, "consts", ())):
        return item  # JAX finds what it has already derived from a program by its identity
    body = _body(item).replace(eqns=steps)
    return item.replace(jaxpr=body, consts=values) if hasattr(item, "consts") else body


def _same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(map(operator.is_, new, old))


def snapshot(program: Program) -> Program:
    """With copies of the NumPy arrays that it closes over, which their owner could go on to edit."""
    copies: dict[int, np.ndarray] = {}

    def copied(value: Numbers) -> Numbers:
        if not isinstance(value, np.ndarray) or (value.flags.owndata and not value.flags.writeable):
            return value
        if id(value) not in copies:
            copies[id(value)] = value.copy()
            copies[id(value)].flags.writeable = False
        return copies[id(value)]

    return rewritten(program, constant=copied)


def replayed(function: Callable[..., Value], *examples: Any) -> Callable[..., Value]:
    """`function` as it is now, whatever happens to the values that it reads. It takes arguments of these shapes."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program = snapshot(traced)

    def replay(*arguments: Any) -> Value:
        pairs = zip(jax.tree.leaves(arguments), program.in_avals, strict=True)
        results = as_function(program)(*(jax.numpy.asarray(leaf, like.dtype) for leaf, like in pairs))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replay


def package_of(primitive: Primitive) -> str | None:
    """Which of jax, jaxmc and equinox defines a primitive. None if it is another library's, or the user's own."""
    if primitive not in _packages:
        for name, module in sorted(sys.modules.copy().items(), key=lambda pair: not pair[0].startswith("jax.")):
            if (package := name.partition(".")[0]) in ("jax", "jaxmc", "equinox"):
                for value in list(vars(module).values()):
                    if issubclass(type(value), Primitive):
                        _packages.setdefault(value, package)
    return _packages.get(primitive)


_packages: dict[Primitive, str] = {}


def abstract(tree: PyTree) -> PyTree:
    """The shapes and dtypes of a pytree's leaves."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jax.numpy.shape(leaf), jax.numpy.result_type(leaf)), tree)
