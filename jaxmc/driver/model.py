"""A user's density, data and start, checked and put in the form the driver works with."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.core import checks
from jaxmc.core.density import Density, model_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position, leaf_names


@dataclasses.dataclass(frozen=True)
class Model:
    """`logdensity` and its data, split into the `arrays` that compiled code takes as arguments and the rest."""

    logdensity: Callable[..., Any]
    arrays: list[Any]
    assemble: Callable[[list[Any]], Any]

    @classmethod
    def of(cls, logdensity: Callable[..., Any], data: Any, position: Position) -> "Model":
        """Python ints in `data` are arguments too, unless the density needs their values, as for a shape."""
        checks.function("logdensity", logdensity, "logdensity(position) or logdensity(position, data)")
        leaves, structure = jax.tree.flatten(plain_data(data))
        model = cls._split(logdensity, leaves, structure, (str,))
        if any(type(leaf) in (int, bool) for leaf in leaves):
            try:
                jax.eval_shape(lambda arrays, position: model.density(arrays)(position), model.arrays, position)
            except Exception:
                return cls._split(logdensity, leaves, structure, (str, int))
        return model

    @classmethod
    def _split(
        cls, logdensity: Callable[..., Any], leaves: list[Any], structure: Any, fixed: tuple[type, ...]
    ) -> "Model":
        traced = [index for index, leaf in enumerate(leaves) if _is_numeric(leaf) and not isinstance(leaf, fixed)]

        def assemble(arrays: list[Any]) -> Any:
            given = dict(zip(traced, arrays, strict=True))
            return jax.tree.unflatten(structure, [given.get(index, leaf) for index, leaf in enumerate(leaves)])

        return cls(logdensity, [jax.device_put(host_array(leaves[index])) for index in traced], assemble)

    def density(self, arrays: list[Any] | None = None) -> Density:
        """The density of a position, on these (traced) arrays or on the model's own."""
        return model_density(self.logdensity, self.assemble(self.arrays if arrays is None else arrays))

    @property
    def data(self) -> Any:
        return self.assemble(self.arrays)


def plain_data(data: Any) -> Any:
    """`data` with tables as dicts of columns, and lists of numbers as arrays."""
    pandas = sys.modules.get("pandas")

    def convert(node: Any) -> Any:
        if pandas and isinstance(node, pandas.DataFrame):
            return {name: column.to_numpy() for name, column in node.items()}
        if np.ma.is_masked(node):
            raise JaxmcError("data holds a masked array, whose mask JAX would ignore. Drop or fill the masked values.")
        return np.asarray(node) if _is_number_list(node) or (pandas and isinstance(node, pandas.Series)) else node

    return jax.tree.map(convert, data, is_leaf=_is_number_list)


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, int | float | np.number) for item in node):
        return True
    return all(map(_is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | jax.Array) or getattr(getattr(leaf, "dtype", None), "kind", "O") in "biufc"


def host_array(leaf: Any) -> Any:
    """`leaf` as an array in JAX's precision, without running anything on a device."""
    if isinstance(leaf, jax.Array) and not leaf.weak_type:
        return leaf
    array = np.asarray(leaf)
    converted = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    if array.dtype.kind in "iu" and converted is not array and (converted != array).any():
        raise JaxmcError(
            f"The integer {array[converted != array].flat[0]} does not fit in JAX's 32 bits. Make it a float, or "
            'call jax.config.update("jax_enable_x64", True) first.'
        )
    return converted


def host_position(init: Any) -> Position:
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
        if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
            hint = " Use jax.numpy in place of numpy or math, and jnp.where in place of `if`."
        first_line = (str(error).splitlines() or [""])[0].rstrip(".")
        raise JaxmcError(f"{what} raised {type(error).__name__}: {first_line}.{hint}") from error
