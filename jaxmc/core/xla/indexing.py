"""Watch the indices that a traced program reads and writes at.

JAX raises no error for an index that is out of range: a read takes the nearest entry, and a write is dropped.
"""

import dis
import os
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core.trees import Numbers, PyTree
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import CALLS, Equation, Program

_Path = tuple[int, ...]
_Seen = dict[tuple[_Path, int], Array]
"""For each site's path and column, the lowest and the highest index so far."""

_LOOPS_AND_BRANCHES = ("scan", "while", "cond")
_MOST_DISTURBED_ITERATIONS = 100_000
_JAX = os.path.dirname(jax.__file__) + os.sep
_SCATTERS_FOR_USERS = ("numpy/array_methods.py", "ops/scatter.py", "lax/slicing.py")


class Site(NamedTuple):
    """One axis of one read or write."""

    path: _Path
    """The operation's place in the program: an equation's number, an inner program's, an equation's, and so on."""
    column: int
    """Which of the operation's indices it is."""
    axis: int
    shape: tuple[int, ...]
    writes: bool
    wraps: bool
    """Whether a negative index had the length added to it on its way here."""
    line: str
    """Where the user's code asked for it, if that is known."""


def sites(program: Program, path: _Path = ()) -> Iterator[Site]:
    """Every place that indexes single entries without saying what an index out of range should do."""
    for number, equation in enumerate(jaxprs.parts(program)[2]):
        name, here = equation.primitive.name, (*path, number)
        if name in CALLS or name in _LOOPS_AND_BRANCHES:
            for which, inner in enumerate(_inner(equation)):
                line = _line(equation)  # a jitted function's own equations remember only its first caller
                own = name == "jit" and _frames(equation)[0] and equation.params["name"].lstrip("_").startswith("take")
                yield from (site._replace(line=line) if own else site for site in sites(inner, (*here, which)))
        elif (axes := _indexed_axes(equation)) and not _says_what_to_do(equation):
            shape, writes = tuple(equation.invars[0].aval.shape), name != "gather" and name != "dynamic_slice"
            wraps = not any(code.co_name.startswith("segment_") for code in _frames(equation)[0])
            yield from (Site(here, column, axis, shape, writes, wraps, _line(equation)) for column, axis in axes)


def watch(
    program: Program, watched: Sequence[Site], inputs: Sequence[Array], disturbances: Array
) -> tuple[list[Array], Array]:
    """The program's outputs, and the lowest and highest index of each site, as (site, 2).

    Each site's disturbance, unless it is 0, changes what is read out of range by about that share, and sends what is
    written out of range to the first or last entry. If the outputs stay the same, the program masks those entries.
    """
    amounts = {(site.path, site.column): (site, disturbances[number]) for number, site in enumerate(watched)}
    nothing = np.array([np.iinfo(np.int32).max, np.iinfo(np.int32).min], np.int32)
    watcher = _Watcher(amounts, (disturbances != 0).any())
    outputs, seen = watcher.run(program, (), inputs, dict.fromkeys(amounts, jnp.asarray(nothing)))
    return outputs, jnp.stack([seen[key] for key in amounts])


class _Watcher:
    def __init__(self, amounts: dict[tuple[_Path, int], tuple[Site, Array]], disturbed: Array) -> None:
        self.amounts, self.disturbed = amounts, disturbed
        self.leading_to_sites = {path[:end] for path, _ in amounts for end in range(1, len(path) + 1)}

    def run(self, program: Program, path: _Path, inputs: Sequence[Array], seen: _Seen) -> tuple[list[Array], _Seen]:
        numbers, seen = iter(range(len(jaxprs.parts(program)[2]))), dict(seen)

        def apply(equation: Equation, arrays: list[Array]) -> list[Array]:
            name, here = equation.primitive.name, (*path, next(numbers))
            if here not in self.leading_to_sites:
                return jaxprs.bind(equation, arrays)
            if name in CALLS:
                outputs, after = self.run(equation.params[CALLS[name]], (*here, 0), arrays, seen)
            else:
                rule = {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name, self._index)
                outputs, after = rule(equation, here, arrays, seen)
            seen.update(after)
            return outputs

        return jaxprs.interpret(program, inputs, apply), seen

    def _index(self, equation: Equation, here: _Path, arrays: list[Array], seen: _Seen) -> tuple[list[Array], _Seen]:
        name, seen, arrays = equation.primitive.name, dict(seen), list(arrays)
        first = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name)
        share: Numbers = 0.0
        for site, amount in (pair for (path, _), pair in self.amounts.items() if path == here):
            index = jnp.asarray(arrays[first + site.column] if first else arrays[1][..., site.column])
            low, high = seen[here, site.column]
            extremes = jnp.minimum(low, index.min().astype(np.int32)), jnp.maximum(high, index.max().astype(np.int32))
            seen[here, site.column] = jnp.stack(extremes)
            nearest = jnp.clip(index.astype(np.int32), 0, site.shape[site.axis] - 1).astype(index.dtype)
            share += jnp.where(index != nearest, amount, 0)
            if site.writes and not first:
                end = jnp.where(amount > 0, site.shape[site.axis] - 1, 0).astype(index.dtype)
                sent = jnp.where((amount != 0) & (index != nearest), end, index)
                arrays[1] = jnp.asarray(arrays[1]).at[..., site.column].set(sent)
        if name == "dynamic_update_slice":
            arrays[1] = _disturbed(arrays[1], share)
        outputs = jaxprs.bind(equation, arrays)
        if name == "gather":
            share = jnp.expand_dims(share, equation.params["dimension_numbers"].offset_dims)
        return [_disturbed(outputs[0], share)] if name in ("gather", "dynamic_slice") else outputs, seen

    def _scan(self, equation: Equation, here: _Path, arrays: list[Array], seen: _Seen) -> tuple[list[Array], _Seen]:
        (fixed, carried), params = jaxprs.scan_inputs(equation), equation.params

        def advance(loop: tuple[list[Array], _Seen], row: list[Array]) -> tuple[tuple[list[Array], _Seen], list[Array]]:
            outputs, seen = self.run(params["jaxpr"], (*here, 0), [*arrays[:fixed], *loop[0], *row], loop[1])
            return (outputs[:carried], seen), outputs[carried:]

        start, rows = (arrays[fixed : fixed + carried], seen), arrays[fixed + carried :]
        (last, seen), stacked = lax.scan(advance, start, rows, length=params["length"], reverse=params["reverse"])
        return [*last, *stacked], seen

    def _while(self, equation: Equation, here: _Path, arrays: list[Array], seen: _Seen) -> tuple[list[Array], _Seen]:
        (test, body), first = _inner(equation), equation.params["cond_nconsts"]
        second = first + equation.params["body_nconsts"]

        def tested(carry: list[Array], seen: _Seen, count: Numbers) -> PyTree:
            (going,), seen = self.run(test, (*here, 0), [*arrays[:first], *carry], seen)
            return going & ~(self.disturbed & (count > _MOST_DISTURBED_ITERATIONS)), carry, seen, count + 1

        def advance(loop: PyTree) -> PyTree:
            return tested(*self.run(body, (*here, 1), [*arrays[first:second], *loop[1]], loop[2]), loop[3])

        return lax.while_loop(lambda loop: loop[0], advance, tested(arrays[second:], seen, np.int32(0)))[1:3]

    def _cond(self, equation: Equation, here: _Path, arrays: list[Array], seen: _Seen) -> tuple[list[Array], _Seen]:
        branches = [
            lambda which=which, branch=branch: self.run(branch, (*here, which), arrays[1:], seen)
            for which, branch in enumerate(_inner(equation))
        ]
        return lax.switch(arrays[0], branches)


def _disturbed(values: ArrayLike, share: ArrayLike) -> Array:
    values = jnp.asarray(values)
    if jnp.issubdtype(values.dtype, jnp.inexact):
        changed = values + share * (abs(values) + 1)
    elif jnp.issubdtype(values.dtype, jnp.integer):
        changed = values + jnp.sign(share).astype(np.int32).astype(values.dtype)
    else:
        changed = ~values
    return jnp.where(share != 0, changed.astype(values.dtype), values)


def _inner(equation: Equation) -> list[Program]:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return [] if params.get("branches_platforms") else list(params["branches"])
    return [params["cond_jaxpr"], params["body_jaxpr"]] if name == "while" else [params[CALLS.get(name, "jaxpr")]]


def _indexed_axes(equation: Equation) -> list[tuple[int, int]]:
    """(column, axis) for each axis along which single entries are picked. A longer window is documented to slide."""
    name, params = equation.primitive.name, equation.params
    axes: Any
    if name == "gather":
        axes, sizes = params["dimension_numbers"].start_index_map, params["slice_sizes"]
    elif name.startswith("scatter"):
        axes, single = params["dimension_numbers"].scatter_dims_to_operand_dims, params["dimension_numbers"][1]
        sizes = [1 if axis in single else 0 for axis in range(equation.invars[0].aval.ndim)]
    elif name in ("dynamic_slice", "dynamic_update_slice"):
        sizes = params["slice_sizes"] if name == "dynamic_slice" else equation.invars[1].aval.shape
        axes = range(len(sizes))
    else:
        return []
    if not all(each.aval.size for each in equation.invars) or jnp.issubdtype(
        equation.invars[0].aval.dtype, jax.dtypes.extended
    ):
        return []
    return [(column, axis) for column, axis in enumerate(axes) if sizes[axis] == 1]


def _says_what_to_do(equation: Equation) -> bool:
    """Whether its author chose to clip, fill or drop."""
    name, mode, (inside_jax, caller) = equation.primitive.name, equation.params.get("mode"), _frames(equation)
    if name == "gather" and mode == lax.GatherScatterMode.FILL_OR_DROP:
        return not _is_default_fill(equation.params["fill_value"], equation.outvars[0].aval.dtype)
    # `vmap` turns the slice that one index takes into a clipping gather.
    if mode == lax.GatherScatterMode.CLIP and not any(code.co_name == "dynamic_slice" for code in inside_jax):
        return True
    if name.startswith("scatter") and inside_jax:
        entry = next(code for code in reversed(inside_jax) if not code.co_filename.endswith("traceback_util.py"))
        if not entry.co_filename.replace(os.sep, "/").endswith(_SCATTERS_FOR_USERS) and entry.co_name != "bincount":
            return True  # such as jnp.unique and jnp.repeat, which drop on purpose
    # A scatter drops by default, and a slice clips, so only the caller's code shows whether that was asked for.
    return mode != lax.GatherScatterMode.PROMISE_IN_BOUNDS and caller is not None and _passes_mode(*caller)


def _is_default_fill(fill: Numbers, dtype: np.dtype) -> bool:
    if dtype.kind in "iu":
        return bool(fill == (np.iinfo(dtype).min or np.iinfo(dtype).max))
    return bool(fill != fill)


def _frames(equation: Equation) -> tuple[list[Any], tuple[CodeType, int] | None]:
    """JAX's own code on the way to an operation, innermost first; and the code that called it, with its place there."""
    traceback = equation.source_info.traceback
    codes, places = traceback.raw_frames() if traceback else ((), ())
    inside = next((count for count, code in enumerate(codes) if not code.co_filename.startswith(_JAX)), len(codes))
    return list(codes[:inside]), (codes[inside], places[inside]) if inside < len(codes) else None


def _passes_mode(code: CodeType, place: int) -> bool:
    """Whether the call at this place in the bytecode has a keyword named `mode`."""
    before = [each for each in dis.get_instructions(code) if each.offset <= place]
    loaded = [code.co_consts[each.arg or 0] for each in before[-3:] if each.opname in ("KW_NAMES", "LOAD_CONST")]
    return any(isinstance(names, tuple) and "mode" in names for names in loaded)


def _line(equation: Equation) -> str:
    if (caller := _frames(equation)[1]) is None:
        return ""
    code, place = caller
    number = next((line for start, end, line in code.co_lines() if start <= place < end), None)
    return f"{os.path.basename(code.co_filename)}, line {number}, in {code.co_name}"
