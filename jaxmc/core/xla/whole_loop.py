"""Have XLA compile a loop into one piece of machine code.

On a CPU, XLA dispatches a loop's operations one by one, at some 50 ns each, unless the loop touches very little
memory. A loop of scalar edits to a large array runs tens of times faster when it is marked to be compiled whole.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from jaxmc.core.trees import PyTree
from jaxmc.core.xla import jaxprs, options
from jaxmc.core.xla.shortcuts import Trial

# What XLA can emit inline. Sorting, general scatters, linear algebra and callbacks need its runtime.
_INLINE = """
    abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    closed_call clz concatenate cond convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod cumsum
    custom_jvp_call custom_vjp_call digamma div dot_general dynamic_slice dynamic_update_slice empty eq erf erf_inv
    erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jaxmc_reverse jaxmc_threefry jit le le_to lgamma
    log log1p logistic lt lt_to max min mul ne neg nextafter not optimization_barrier or pad population_count pow
    random_bits random_fold_in random_seed random_split random_unwrap random_wrap reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh threefry2x32
    transpose unstack while xor
""".split()  # noqa: SIM905
LARGEST_IN_WHOLE_LOOP = 2**10  # elements; longer dense arithmetic is better left to XLA's libraries
_LARGEST_FACTOR = 2**10  # elements; a larger matrix product is better left to XLA's libraries
_MOST_OPERANDS = 2**17  # elements, which `whole_if_allowed` copies at every call
_allowed = contextvars.ContextVar("whole loops are allowed", default=False)


def whole_loop(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, compiled whole if it can be. For a CPU, with `SMALL_ARRAYS`."""
    if not _MARKS_WORK:
        return function(*arguments)
    call = jax.jit(function)
    leaves, structure = jax.tree.flatten(call(*arguments))
    marked = leaves if any(obstacles(call.trace(*arguments).jaxpr)) else _mark_p.bind(*leaves, always=True)
    return jax.tree.unflatten(structure, marked)


def whole_if_allowed(compute: Callable[[], PyTree], key: jax.Array) -> PyTree:
    """As `whole_loop`, for a kernel, which cannot know how it will be compiled. It waits for `lowering_for` to say.

    jaxlib 0.10 aborts if an operand of a marked call is a constant, or if two are found to be equal. So there is one
    operand of each dtype, and it goes through a choice that depends on the step's `key` and always comes out the same.
    """
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    # A kernel's loop holds other kernels' `sequential_vmap`, which for one chain is a plain call.
    unfit = set(obstacles(program)) - {"custom_vmap_call"} or sum(map(jnp.size, program.consts)) > _MOST_OPERANDS
    if unfit or not _MARKS_WORK:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.as_function(program)())
    true = jax.lax.population_count(jax.random.key_data(key)[0]) <= 32
    values = [jax.random.key_data(value) if _is_key(value) else jnp.asarray(value) for value in program.consts]
    groups: dict[str, list[jax.Array]] = {}
    for value in values:
        if value.size:
            groups.setdefault(value.dtype.name, []).append(value.ravel())
    joined = {dtype: jnp.concatenate(group) for dtype, group in groups.items()}
    operands = {dtype: jnp.where(true, vector, (vector == 0).astype(dtype)) for dtype, vector in joined.items()}

    def run(operands: dict[str, jax.Array]) -> list[Array]:
        inputs = []
        taken = dict.fromkeys(operands, 0)
        for given, value in zip(program.consts, values, strict=True):
            part = jnp.zeros_like(value)
            if value.size:
                dtype = value.dtype.name
                part = operands[dtype][taken[dtype] : taken[dtype] + value.size].reshape(value.shape)
                taken[dtype] += value.size
            inputs.append(jax.random.wrap_key_data(part, impl=jax.random.key_impl(given)) if _is_key(given) else part)
        return jax.core.eval_jaxpr(program.jaxpr, inputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), _mark_p.bind(*jax.jit(run)(operands), always=False))


def _is_key(value: Array) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


@contextlib.contextmanager
def lowering_for(chosen: options.Options) -> Iterator[None]:
    """Programs lowered inside will be compiled with these options. Under most, a marked loop can fail to compile."""
    token = _allowed.set(options.NO_LIBRARY.items() <= chosen.items())
    try:
        yield
    finally:
        _allowed.reset(token)


def obstacles(program: jaxprs.Program) -> Iterator[str]:
    """The names of the operations that keep a program from being compiled whole."""
    for equation in jaxprs.equations(program):
        name, shapes = equation.primitive.name, [getattr(each.aval, "shape", ()) for each in equation.invars]
        if name.startswith("scatter"):
            inline = len(shapes[1]) == 1  # at one index it becomes an update of a slice
        else:
            inline = name in _INLINE and (name != "dot_general" or max(map(math.prod, shapes)) <= _LARGEST_FACTOR)
        if not inline:
            yield name


def _mark_call(context: Any, *results: Any, always: bool) -> Any:
    """Mark the call that gave these results. `set_xla_metadata` would mark every call inside it as well."""
    from jax.extend.mlir import ir

    marks: dict[str, ir.Attribute] = {
        "xla_cpu_small_call": ir.StringAttr.get("true"),
        "inlineable": ir.StringAttr.get("false"),
    }
    for result in results if always or _allowed.get() else ():
        operation = getattr(result.owner, "operation", None)
        if operation is not None and operation.name == "func.call":
            operation.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return results


def _marked_loop_runs() -> bool:
    """It also registers the mark's rules, since that too may fail."""
    from jax.interpreters import batching, mlir

    _mark_p.def_impl(lambda *results, always: results)
    _mark_p.def_abstract_eval(lambda *results, always: results)
    batching.primitive_batchers[_mark_p] = lambda results, axes, always: (results, axes)
    mlir.register_lowering(_mark_p, _mark_call, cacheable=False)
    one = np.int32(1)
    doubled = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 5, lambda x: x + x, x))
    lowered = jax.jit(lambda x: _mark_p.bind(doubled(x), always=True)).lower(one)
    return "xla_cpu_small_call" in lowered.as_text() and np.asarray(lowered.compile()(one)[0]) == 8


_mark_p = Primitive("jaxmc_whole_loop")
_mark_p.multiple_results = True
_MARKS_WORK = Trial("whole loops", _marked_loop_runs)
