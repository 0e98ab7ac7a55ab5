"""A user's density, data and start, checked and put in the form the driver works with."""

import contextlib
import dataclasses
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc.core import validation
from jaxmc.core.black_box import BlackBox
from jaxmc.core.density import Density, UserDensity, as_exact_scalar, model_density
from jaxmc.core.errors import JaxmcError, first_line
from jaxmc.core.numerics import NeedsFloat64, TracingError, is_wide
from jaxmc.core.ordered import flatten_in_order, map_in_order
from jaxmc.core.origin import Origin, origin_of
from jaxmc.core.struct import Struct
from jaxmc.core.trees import Numbers, Position, PyTree, leaf_names
from jaxmc.core.xla import jaxprs, platform
from jaxmc.core.xla.jaxprs import Program
from jaxmc.driver.engine.memory import device_memory, size_in_bytes


@dataclasses.dataclass(frozen=True)
class Model:
    """`logdensity` and its data, split into the `arrays` that compiled code takes as arguments and the rest."""

    logdensity: UserDensity
    arrays: list[Numbers]
    assemble: Callable[[list[Numbers]], PyTree]
    given: list[Numbers]
    """The `arrays` as they came, before any rounding."""
    names: list[str]
    places: list[int]
    """Of the `arrays`, among the leaves of the data."""
    program: Program | None = None
    """The log-density as it was traced, if the model is `fixed`."""
    form: tuple[list[jax.ShapeDtypeStruct], PyTreeDef] | None = None
    """That of the positions which the `program` takes."""
    fixed_origin: Origin | None = None

    @classmethod
    def of(cls, logdensity: UserDensity, data: PyTree, position: Position) -> "Model":
        """Python ints in `data` are arguments too, unless the density needs their values, as for a shape."""
        validation.function("logdensity", logdensity, "logdensity(position) or logdensity(position, data)")
        data = plain_data(data)
        model = cls._split(logdensity, data, (str,))
        if any(type(leaf) in (int, bool) for leaf in jax.tree.leaves(data)):
            try:
                model.trace(position)
            except Exception:
                return cls._split(logdensity, data, (str, int))
        return model

    @classmethod
    def on_host(cls, logdensity: BlackBox, data: PyTree) -> "Model":
        """With `data` left as they came, and so never rounded."""
        return cls(logdensity, [], lambda arrays: data, [], [], [])

    @classmethod
    def _split(cls, logdensity: UserDensity, data: PyTree, fixed: tuple[type, ...]) -> "Model":
        keyed, (leaves, rebuilt) = jax.tree.leaves_with_path(data), flatten_in_order(data)
        traced = [index for index, leaf in enumerate(leaves) if _is_numeric(leaf) and not isinstance(leaf, fixed)]

        def assemble(arrays: list[Numbers]) -> PyTree:
            given = dict(zip(traced, arrays, strict=True))
            return rebuilt(given.get(index, leaf) for index, leaf in enumerate(leaves))

        given, names = [leaves[index] for index in traced], [f"data{jax.tree_util.keystr(keyed[i][0])}" for i in traced]
        labels = origin_of(logdensity).data_labels
        names = [labels.get(name, name) for name in names]
        if (limit := device_memory()) and (size := size_in_bytes(host_arrays(given))) > limit:
            raise JaxmcError(
                f"The data take {size / 1e9:,.2f} GB, and the device has {limit / 1e9:,.2f} GB. Pass less, or use "
                'devices="cpu".'
            )
        return cls(logdensity, list(map(_snapshot, given)), assemble, given, names, traced)

    def trace(self, position: Position) -> Program:
        """The log-density as a program of the arrays and then the position's leaves."""

        def value(arrays: list[Numbers], position: Position) -> jax.Array:
            return as_exact_scalar("The log-density", self.density(arrays).function(position))

        with platform.full_precision():
            traced = jax.make_jaxpr(value)(self.arrays, position)
        return jaxprs.snapshot(traced)

    def fixed(self, program: Program | None, position: Position) -> "Model":
        """The model that is this `trace` for good, whatever then happens to the values that its function reads."""
        if isinstance(self.logdensity, Struct):  # it cannot change, and a kernel may know it by its class
            return self
        origin = self.origin
        with contextlib.suppress(Exception), platform.full_precision():  # a failure matters only where it is used
            origin = origin.fixed(origin, self.data) if origin.fixed else origin
        return dataclasses.replace(self, program=program, form=_form(position), fixed_origin=origin)

    def density(self, arrays: list[Numbers] | None = None) -> Density:
        """The density of a position, on these (traced) arrays or on the model's own."""
        arrays = self.arrays if arrays is None else arrays
        as_written = model_density(self.logdensity, self.assemble(arrays))
        if self.program is None:
            return as_written

        def as_traced(position: Position) -> PyTree:
            if _form(position) != self.form:
                return as_written(position)
            return jaxprs.as_function(self.program)(*arrays, *jax.tree.leaves(position))[0]

        return as_written.with_function(as_traced)

    @property
    def origin(self) -> Origin:
        return self.fixed_origin or origin_of(self.logdensity)

    @property
    def data(self) -> PyTree:
        return self.assemble(self.arrays)


def _form(position: Position) -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef]:
    return jax.tree.flatten(jaxprs.abstract(position))


def _snapshot(leaf: Numbers) -> Numbers:
    """`leaf` on the device. JAX may share a NumPy array's memory, which its owner could go on to edit."""
    array = host_array(leaf)
    return jax.device_put(array.copy() if isinstance(array, np.ndarray) else array)


def on_device(data: PyTree) -> PyTree:
    """So that a function of the draws can index the arrays with a traced value."""

    def moved(leaf: PyTree) -> PyTree:
        is_array = isinstance(leaf, np.ndarray | np.generic) and _is_numeric(leaf)
        return jax.device_put(host_array(leaf)) if is_array else leaf

    return map_in_order(moved, data)


def for_the_caller(data: PyTree, *, float64: bool) -> PyTree:
    """Where JAX's 64-bit types are off, such arrays are of use only in NumPy."""

    def moved(leaf: PyTree) -> PyTree:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and is_wide(leaf) else leaf

    return data if float64 else map_in_order(moved, data)


def plain_data(data: PyTree) -> PyTree:
    """`data` with tables as dicts of columns, lists of numbers as arrays, and SciPy's sparse matrices as JAX's."""
    pandas, sparse = sys.modules.get("pandas"), sys.modules.get("scipy.sparse")

    def convert(node: PyTree) -> PyTree:
        if pandas and isinstance(node, pandas.DataFrame):
            return {name: column.to_numpy() for name, column in node.items()}
        if sparse and sparse.issparse(node):
            return _as_bcoo(node)
        if np.ma.is_masked(node):
            raise JaxmcError("data holds a masked array, whose mask JAX would ignore. Drop or fill the masked values.")
        return np.asarray(node) if _is_number_list(node) or (pandas and isinstance(node, pandas.Series)) else node

    return map_in_order(convert, data, is_leaf=_is_number_list)


def _as_bcoo(matrix: Any) -> Any:
    from jax.experimental.sparse import BCOO

    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    arrays: PyTree = entries.data, np.column_stack(entries.coords)
    return BCOO(arrays, shape=entries.shape, unique_indices=True)


def _is_number_list(node: object) -> bool:
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, int | float | np.number) for item in node):
        return True
    return all(map(_is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, int | float | jax.Array) or getattr(getattr(leaf, "dtype", None), "kind", "O") in "biufc"


def host_array(leaf: Numbers) -> Numbers:
    """`leaf` as an array in JAX's precision, without running anything on a device."""
    if isinstance(leaf, jax.Array) and not leaf.weak_type:
        return leaf
    array = np.asarray(leaf)
    if (dtype := jax.dtypes.canonicalize_dtype(array.dtype)) == array.dtype:
        return array
    with np.errstate(over="ignore"):
        converted = array.astype(dtype)
    if array.dtype.kind in "iu" and (converted != array).any():
        raise NeedsFloat64(
            f"The integer {array[converted != array].flat[0]} does not fit in JAX's 32 bits. Make it a float, or "
            'pass dtype="float64".'
        )
    return converted


def host_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(host_array, tree)


def host_position(init: Position) -> Position:
    """A start as a pytree of NumPy arrays."""
    leaves, structure = jax.tree.flatten(init)
    names = leaf_names(init)
    for name, leaf in zip(names, leaves, strict=True):
        if np.asarray(leaf).dtype.kind not in "biuf":
            raise JaxmcError(f"The start must hold real numbers, but leaf {name!r} is {leaf!r}.")
    if not sum(map(np.size, leaves)):
        raise JaxmcError(f"The start must hold at least one number, as in {{'mu': 0.0}}, got {init!r}.")
    return jax.tree.unflatten(structure, [np.asarray(host_array(leaf)) for leaf in leaves])


@contextlib.contextmanager
def tracing(what: str, hint: str = "") -> Iterator[None]:
    """Turn whatever a user's function raises while JAX traces it into a `JaxmcError`, with the cause attached."""
    try:
        yield
    except JaxmcError:
        raise
    except Exception as error:
        if _met_a_tracer(error):
            hint = (
                " Use jax.numpy in place of numpy or math, and jnp.where in place of `if`. A log-density in NumPy, "
                "SciPy, C or Fortran can stay as it is: pass jaxmc.black_box(function)."
            )
        if "BCOO" in str(error):
            hint = (
                " A sparse matrix in data arrives as a jax.experimental.sparse.BCOO, which has `@`, `*`, `.T` and "
                "`.todense()`. For anything else, pass matrix.toarray()."
            )
        raise TracingError(f"{what} raised {type(error).__name__}: {first_line(error)}.{hint}") from error


def _met_a_tracer(error: BaseException | None) -> bool:
    """Whether code that needs plain numbers was given JAX's. A library may have put an error of its own around that."""
    kinds = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError
    while error is not None:
        if isinstance(error, kinds) or re.search(r"JAX arrays are immutable|Tracer\b", str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False
