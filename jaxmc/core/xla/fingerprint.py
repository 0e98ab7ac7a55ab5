"""Tell whether two traced programs are the same: within one process, exactly; and between processes, by a digest."""

import enum
import hashlib
import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jaxmc.core.trees import Numbers
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Atom, Equation, Program

# Rules for differentiating or batching a call, which do not affect running it.
_UNUSED_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
    "remat2": ("policy",),
}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, type)
# Operations whose result is the same, or the same set of values, whatever the order of their operands.
_ORDERLESS = frozenset({"mul", "max", "min", "and", "or", "concatenate", "stack"})


class Opaque(Exception):
    """The program holds something whose meaning could change unseen, such as a primitive of the user's own."""


class Fingerprint:
    """Two programs with equal `key`s compute the same, provided that the older is still `intact`.

    Raises `Opaque` where that cannot be shown.
    """

    def __init__(self, program: Program) -> None:
        self._program = program  # keeps alive every object whose id is in the key
        self._arrays: dict[int, tuple[np.ndarray, str]] = {}
        self._parts: list[Hashable] = []
        self._add(program)
        self.key = tuple(self._parts)

    def intact(self) -> bool:
        """Whether no constant has been edited in place. An executable may read the very array that was traced."""
        try:
            return all(array_digest(array) == digest for array, digest in self._arrays.values())
        except RuntimeError:  # a deleted or donated array
            return False

    def _add(self, item: Any) -> None:
        if isinstance(item, _PLAIN):
            # Not the value itself, since 1, 1.0 and True are equal, as are 0.0 and −0.0.
            self._parts.append(item if isinstance(item, type) else _text(item))
        elif jaxprs.is_program(item):
            self._add_program(item)
        elif type(item).__name__ == "PRNGImpl":
            self._parts.append(item)
        elif isinstance(item, tuple | list | Mapping):
            self._parts.append(len(item))
            for element in item.items() if isinstance(item, Mapping) else item:
                self._add(element)
        elif hasattr(item, "__array__") and not isinstance(item, jax.Ref):
            if id(item) not in self._arrays:
                self._arrays[id(item)] = item, array_digest(item)
            self._parts.append(self._arrays[id(item)][1])
        elif hasattr(item, "callback_func"):
            # An executable calls the live object, so it is that object which must be the same, whatever it holds.
            function = item.callback_func
            owners = (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)
            self._parts += [*map(id, owners), item.in_tree]
        elif _is_description(item):
            self._parts.append(item)
        else:
            raise Opaque(type(item).__name__)

    def _add_program(self, program: Program) -> None:
        values, inputs, equations, outputs = jaxprs.parts(program)
        numbers: dict[Var, int] = {}

        def add_names(names: Sequence[Atom]) -> None:
            self._parts.append(len(names))
            for name in names:
                if isinstance(name, Literal):
                    self._add(name.val)
                    self._parts.append(name.aval)
                else:
                    self._parts.append(numbers.setdefault(name, len(numbers)))

        self._add(values)
        self._parts += [name.aval for name in inputs]
        add_names(inputs)
        for equation in equations:
            if not jaxprs.package_of(equation.primitive):
                raise Opaque(equation.primitive.name)
            self._parts += [equation.primitive, equation.ctx]
            add_names(equation.invars)
            add_names(equation.outvars)
            self._add(_parameters(equation))
        add_names(outputs)


def tells_programs_apart() -> bool:
    """Whether this JAX keeps an inner program's numbers, arrays and settings where a fingerprint looks for them."""

    def key(number: float, array: float, power: int) -> Hashable:
        held = np.full(2, array, np.float32)
        inner = jax.jit(lambda x: jax.lax.integer_pow(jax.lax.add(jax.lax.mul(x, np.float32(number)), held), power))
        return Fingerprint(jax.make_jaxpr(inner)(held)).key

    first, same, *others = (key(*each) for each in [(2, 2, 2), (2, 2, 2), (3, 2, 2), (2, 3, 2), (2, 2, 3)])
    return first == same and first not in others


def _parameters(equation: Equation) -> dict[str, object]:
    unused = _UNUSED_PARAMETERS.get(equation.primitive.name, ())
    return {name: value for name, value in sorted(equation.params.items()) if name not in unused}


def _is_description(item: object) -> bool:
    """Whether it is one of JAX's own immutable values, such as a shape or a sharding, with no code in it."""
    own = type(item).__module__.partition(".")[0] in ("jax", "jaxlib") and not isinstance(item, jax.Ref)
    return own and isinstance(item, Hashable) and (not callable(item) or isinstance(item, jax.sharding.Mesh))


def array_digest(array: Numbers) -> str:
    """Its dtype and shape, then "#" and a hash of its values."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    content = repr(array.tolist()).encode() if array.dtype.kind in "OUT" else np.ascontiguousarray(array).tobytes()
    return f"{array.dtype.name}{list(array.shape)} #{hashlib.sha256(content).hexdigest()}"


def dataflow_digest(programs: Program | tuple[Program, ...]) -> str:
    """A digest of how the outputs follow from the inputs and constants, for another process with the same JAX.

    The order of a sum's terms does not count, since the order of a Python set varies between processes. What a callback
    or a primitive does inside is not seen.
    """
    return f"{_hash([_flow(each, None) for each in jaxprs.inner_programs(programs)]):x}"


def _flow(program: Program, given: list[int] | None) -> list[int]:
    """A label for each output, from the labels of the inputs or else from their places."""
    values, names, _, _ = jaxprs.parts(program)
    count = len(names) - len(values)
    inputs = given if given is not None and len(given) == count else [_hash(place) for place in range(count)]
    return jaxprs.interpret(program, inputs, _labels, lambda constant: _hash(_text(constant)))


def _labels(equation: Equation, inputs: list[int]) -> list[int]:
    name = equation.primitive.name
    if name in ("add", "add_any", "sub"):
        return [inputs[0] - inputs[1] if name == "sub" else sum(inputs)]
    if name in jaxprs.CALLS:
        return _flow(equation.params[jaxprs.CALLS[name]], inputs)
    if name == "convert_element_type" and equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype:
        return inputs
    settings = [(key, _text(value)) for key, value in _parameters(equation).items()]
    inner = [_flow(each, None) for each in jaxprs.inner_programs(equation)]
    label = _hash(name, settings, inner, sorted(inputs) if name in _ORDERLESS else inputs)
    return [_hash(label, place) for place in range(len(equation.outvars))]


def _text(value: object) -> str:
    """What can be said of a parameter or a constant in another process.

    Of equal settings, JAX's caches keep whichever they met first, so all of those must have one text. An array that
    was read from a file has the dtype "<f8", which equals "float64" and is printed otherwise.
    """
    if isinstance(value, np.dtype):
        return value.name
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple | list):
        return repr([_text(int(each) if isinstance(each, np.integer) else each) for each in value])
    if isinstance(value, jax.Ref):
        return array_digest(value[...])
    return array_digest(value) if hasattr(value, "__array__") else ""


def _hash(*things: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(things).encode(), digest_size=16).digest())
