"""`vmap` that keeps the chains on the last axis of every intermediate array.

`jax.vmap` moves the mapped axis to the front whenever two shapes differ, so a CPU ends up vectorising over whatever
short axis the model has last. With the chains last, each operation of the model, sums, gathers and scatters included,
is a plain vector operation over chains. JAX's operations without a rule here go through `jax.vmap` one by one, so the
result is that of `jax.vmap(function, in_axes=-1, out_axes=-1)`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import numerics
from jaxmc.core.trees import Numbers
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import CALLS, Equation, Program, bind
from jaxmc.core.xla.shortcuts import Trial
from jaxmc.core.xla.vector_math import VECTORISED, WORTH_COMPILING


class _Value(NamedTuple):
    array: Numbers
    per_chain: bool


_Values = Sequence[_Value]
_LONG = 512  # elements per chain

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos digamma div eq erf erf_inv erfc exp exp2
    expm1 floor ge gt integer_pow is_finite jaxmc_threefry le lgamma log log1p logistic lt max min mul ne neg not or
    population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt
    square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# These name the axes they act on, counted from the front, so a further axis at the back changes nothing.
_BY_AXIS = frozenset(
    """argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum optimization_barrier rev split squeeze stack unstack""".split()  # noqa: SIM905
)


def handles(program: Program) -> bool:
    """Whether it is pure, and of known primitives. Those of Equinox, for one, depend on just what `vmap` batches."""
    return (
        not numerics.current().plain_batching
        and bool(_RULES_WORK)
        and all(
            jaxprs.package_of(equation.primitive) in ("jax", "jaxmc") and not equation.effects
            for equation in jaxprs.equations(program)
        )
    )


def reindexes(program: Program) -> bool:
    """Whether running it takes the rules for indexing or for loops and branches, which do more than add an axis."""
    rules = _INDEXING.keys() | _CONTROL_FLOW.keys()
    return handles(program) and any(equation.primitive.name in rules for equation in jaxprs.equations(program))


def evaluate(program: Program, shared: Sequence[Array], per_chain: Sequence[Array]) -> list[Array]:
    """Run one chain's `program` on its `shared` inputs, then its `per_chain` ones, which end in a chain axis.

    The result is for running, not for differentiating: take gradients inside the program.
    """
    chains = per_chain[0].shape[-1]
    inputs = [_Value(array, False) for array in shared] + [_Value(array, True) for array in per_chain]
    return [_spread(value, chains) for value in _run(program, inputs, chains)]


def _run(program: Program, inputs: _Values, chains: int) -> list[_Value]:
    return jaxprs.interpret(
        program, inputs, functools.partial(_apply, chains=chains), lambda array: _Value(array, False)
    )


def _apply(equation: Equation, inputs: _Values, chains: int) -> _Values:
    name = equation.primitive.name
    if name in CALLS:
        return _run(equation.params[CALLS[name]], inputs, chains)
    if not any(value.per_chain for value in inputs):
        return [_Value(array, False) for array in bind(equation, [value.array for value in inputs])]
    if name in _CONTROL_FLOW:
        outputs = _CONTROL_FLOW[name](equation, inputs, chains)
        if outputs is not None:
            return outputs
    rule = _elementwise if name in ELEMENTWISE else _by_axis if name in _BY_AXIS else _SHAPE_RULES.get(name)
    arrays = rule(equation, inputs, chains) if rule else None
    if arrays is None:
        axes = [-1 if value.per_chain else None for value in inputs]
        arrays = jax.vmap(lambda *each: bind(equation, each), axes, -1)(*(value.array for value in inputs))
    # Each use of a rule is a trial of it too, should JAX come to mean something else by the operation's settings.
    if [array.shape for array in arrays] != [(*_shape(output), chains) for output in equation.outvars]:
        raise NotImplementedError(f"the rule for {name} gives other shapes")
    return [_Value(array, True) for array in arrays]


def _spread(value: _Value, chains: int, shape: tuple[int, ...] | None = None) -> Array:
    """`value` with a chain axis, and broadcast to `shape` for each chain."""
    own = np.shape(value.array)[:-1] if value.per_chain else np.shape(value.array)
    shape = own if shape is None else shape
    if value.per_chain and own == shape:
        return value.array
    axes = tuple(range(len(own))) + ((len(shape),) if value.per_chain else ())
    return lax.broadcast_in_dim(value.array, (*shape, chains), axes)


def _shape(name: Any) -> tuple[int, ...]:
    return tuple(name.aval.shape)


def _elementwise(equation: Equation, inputs: _Values, chains: int) -> list[Array]:
    name, shape = equation.primitive.name, _shape(equation.outvars[0])
    takes_scalars = name not in ("select_n", "clamp", "add_any", "jaxmc_threefry")
    arrays = [
        value.array if takes_scalars and np.ndim(value.array) == 0 else _spread(value, chains, shape)
        for value in inputs
    ]
    if name == "select_n" and not inputs[0].per_chain and np.size(inputs[0].array) >= _LONG:
        arrays[0] = lax.optimization_barrier(arrays[0])  # LLVM would branch on a choice that all the chains share
    if name in VECTORISED and arrays[0].dtype == np.float64 and math.prod(shape) >= WORTH_COMPILING:
        return [VECTORISED[name](arrays[0])]
    return bind(equation, arrays)


def _by_axis(equation: Equation, inputs: _Values, chains: int) -> list[Array]:
    return bind(equation, [_spread(value, chains) for value in inputs])


def _broadcast(equation: Equation, inputs: _Values, chains: int) -> list[Array]:
    shape, axes = _shape(equation.outvars[0]), equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(inputs[0].array, (*shape, chains), (*axes, len(shape)))]


def _reshape(equation: Equation, inputs: _Values, chains: int) -> list[Array] | None:
    if equation.params["dimensions"] is not None:
        return None
    return [lax.reshape(inputs[0].array, (*_shape(equation.outvars[0]), chains))]


def _slice(equation: Equation, inputs: _Values, chains: int) -> list[Array]:
    start, limit, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return [lax.slice(inputs[0].array, (*start, 0), (*limit, chains), strides and (*strides, 1))]


def _product(equation: Equation, inputs: _Values, chains: int) -> list[Array] | None:
    """With the shared factor on the left, where `vmap` would leave it on the right and turn the other one over."""
    (own, shared), (summed, batch) = inputs, equation.params["dimension_numbers"]
    if shared.per_chain or batch[0] or np.size(own.array) < _LONG * chains:
        return None
    (product,) = bind(equation, [shared.array, own.array], dimension_numbers=(summed[::-1], batch))
    first, last = np.ndim(shared.array) - len(summed[1]), product.ndim - 1
    return [lax.transpose(product, (*range(first, last), *range(first), last))]


def _dynamic_slice(equation: Equation, inputs: _Values, chains: int) -> list[Array] | None:
    start = _shared_start(inputs[1:])
    # Not `lax.dynamic_slice`, which would wrap a negative index a second time.
    return start and bind(equation, [inputs[0].array, *start], slice_sizes=(*equation.params["slice_sizes"], chains))


def _dynamic_update(equation: Equation, inputs: _Values, chains: int) -> list[Array] | None:
    start = _shared_start(inputs[2:])
    return start and bind(equation, [_spread(inputs[0], chains), _spread(inputs[1], chains), *start])


def _shared_start(indices: _Values) -> list[Array] | None:
    if not indices or any(index.per_chain for index in indices):
        return None
    return [*(index.array for index in indices), lax.full_like(indices[0].array, 0)]


def _gather(equation: Equation, inputs: _Values, chains: int) -> list[Array] | None:
    if inputs[1].per_chain:
        return None
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(_shape(equation.outvars[0]))))
    return bind(equation, [value.array for value in inputs], dimension_numbers=numbers, slice_sizes=(*sizes, chains))


def _scatter(equation: Equation, inputs: _Values, chains: int) -> list[Array] | None:
    operand, indices, updates = inputs
    if indices.per_chain:
        return None
    numbers = equation.params["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, len(_shape(equation.invars[2]))))
    return bind(
        equation, [_spread(operand, chains), indices.array, _spread(updates, chains)], dimension_numbers=numbers
    )


def _settle(body: Program, before: _Values, carry: _Values, after: Sequence[bool]) -> list[bool]:
    """Which of a loop's carried values come to differ between chains."""
    flags = [value.per_chain for value in carry]
    while True:
        reached = _reach(body, [value.per_chain for value in before] + flags + list(after))
        grown = [old or new for old, new in zip(flags, reached, strict=False)]
        if grown == flags:
            return flags
        flags = grown


def _reach(program: Program, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the flagged inputs. It never misses one that `_run` would give a chain axis."""

    def apply(equation: Equation, inputs: list[bool]) -> list[bool]:
        if any(inputs) and (call := CALLS.get(equation.primitive.name)):
            return _reach(equation.params[call], inputs)
        return [any(inputs)] * len(equation.outvars)

    return jaxprs.interpret(program, flags, apply, lambda constant: False)


def _arrays(values: _Values, flags: Sequence[bool], chains: int) -> list[Array]:
    return [_spread(value, chains) if flag else value.array for value, flag in zip(values, flags, strict=True)]


def _values(arrays: Sequence[Array], flags: Sequence[bool]) -> list[_Value]:
    return [_Value(array, flag) for array, flag in zip(arrays, flags, strict=True)]


def _while(equation: Equation, inputs: _Values, chains: int) -> _Values:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    first, second = equation.params["cond_nconsts"], equation.params["cond_nconsts"] + equation.params["body_nconsts"]
    for_test, for_body, carry = list(inputs[:first]), list(inputs[first:second]), inputs[second:]
    flags = _settle(body, for_body, carry, [])
    (ragged,) = _reach(test, [value.per_chain for value in for_test] + flags)
    flags = [flag or ragged for flag in flags]

    def going(arrays: list[Array]) -> Array:
        (value,) = _run(test, for_test + _values(arrays, flags), chains)
        return _spread(value, chains) if ragged else value.array

    def advance(arrays: list[Array]) -> list[Array]:
        return _arrays(_run(body, for_body + _values(arrays, flags), chains), flags, chains)

    def advance_unfinished(loop: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        active, old = loop
        new = [lax.select(jnp.broadcast_to(active, a.shape), a, b) for a, b in zip(advance(old), old, strict=True)]
        return going(new), new

    start = _arrays(carry, flags, chains)
    if ragged:
        return _values(lax.while_loop(lambda loop: loop[0].any(), advance_unfinished, (going(start), start))[1], flags)
    return _values(lax.while_loop(going, advance, start), flags)


def _scan(equation: Equation, inputs: _Values, chains: int) -> _Values:
    params, (first, carried) = equation.params, jaxprs.scan_inputs(equation)
    body = params["jaxpr"]
    fixed, carry, rows = list(inputs[:first]), inputs[first : first + carried], inputs[first + carried :]
    row_flags = [value.per_chain for value in rows]
    flags = _settle(body, fixed, carry, row_flags)
    stacked_flags: list[bool] = []

    def advance(arrays: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = _run(body, fixed + _values(arrays, flags) + _values(row, row_flags), chains)
        stacked_flags[:] = [value.per_chain for value in outputs[carried:]]
        return _arrays(outputs[:carried], flags, chains), [value.array for value in outputs[carried:]]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(advance, _arrays(carry, flags, chains), [value.array for value in rows], **options)
    return _values(last, flags) + _values(stacked, stacked_flags)


def _cond(equation: Equation, inputs: _Values, chains: int) -> _Values | None:
    index, *operands = inputs
    if index.per_chain or equation.params.get("branches_platforms") is not None:
        return None
    branches = [
        lambda branch=branch: [_spread(value, chains) for value in _run(branch, operands, chains)]
        for branch in equation.params["branches"]
    ]
    return [_Value(array, True) for array in lax.switch(index.array, branches)]


_INDEXING: dict[str, Callable[[Equation, _Values, int], list[Array] | None]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
_SHAPE_RULES = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "dot_general": _product,
    **_INDEXING,
}
_CONTROL_FLOW: dict[str, Callable[[Equation, _Values, int], _Values | None]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
}


def _keeps_the_chains_last() -> bool:
    program = jax.make_jaxpr(lambda x: lax.reduce_sum(lax.neg(x), (1,)))(np.zeros((2, 3), np.float32))
    batched = jax.make_jaxpr(lambda x: evaluate(program, [], [x]))(np.zeros((2, 3, 5), np.float32))
    is_known = all(jaxprs.package_of(equation.primitive) == "jax" for equation in jaxprs.equations(program))
    return is_known and batched.out_avals[0].shape == (2, 5)


_RULES_WORK = Trial("chains last", _keeps_the_chains_last)
