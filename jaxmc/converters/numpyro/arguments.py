"""A model's arguments, split into the arrays that become `data` and everything around them."""

import contextlib
import dataclasses
import functools
import inspect
import operator
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmc.core.ordered import flatten_in_order
from jaxmc.core.trees import KeyPath, Numbers, PyTree

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "lt", "le", "gt", "ge", "eq", "ne")


@dataclasses.dataclass(frozen=True, eq=False)
class Arguments:
    """A leaf's key is its number, which stored runs are known by."""

    leaves: dict[str, PyTree]
    rebuilt: Callable[..., PyTree]

    @classmethod
    def of(cls, given: PyTree) -> "Arguments":
        leaves, rebuilt = flatten_in_order(given)
        return cls({str(number): leaf for number, leaf in enumerate(leaves)}, rebuilt)

    @property
    def arrays(self) -> dict[str, Numbers]:
        return {
            key: leaf
            for key, leaf in self.leaves.items()
            if isinstance(leaf, np.ndarray | jax.Array) and getattr(leaf.dtype, "kind", "O") in "biuf"
        }

    def filled(self, data: Mapping[str, PyTree]) -> PyTree:
        """The arguments and the keywords, with any arrays of `data` in their places."""
        return self.rebuilt(data.get(key, leaf) for key, leaf in self.leaves.items())

    def readings(self) -> list["Arguments"]:
        """As they came, and then with less and less left of any pandas Series, which JAX does not take."""
        pandas = sys.modules.get("pandas")
        series = {key: leaf for key, leaf in self.leaves.items() if pandas and isinstance(leaf, pandas.Series)}
        if not series:
            return [self]
        kept = {key: _series_for_jax()(leaf) for key, leaf in series.items()}
        arrays = {key: np.asarray(leaf) for key, leaf in series.items()}
        indices = {key: array for key, array in arrays.items() if array.dtype.kind in "biu"}
        return [self, *(Arguments(self.leaves | other, self.rebuilt) for other in (kept, kept | indices, arrays))]


@functools.cache
def _series_for_jax() -> type:
    """A Series that keeps its index and its methods until it meets one of JAX's arrays."""
    import pandas

    def giving_way(name: str) -> Callable[..., Any]:
        def method(self: Any, other: Any) -> Any:
            if isinstance(other, jax.Array):
                return getattr(operator, name)(self.__jax_array__(), other)
            return getattr(pandas.Series, f"__{name}__")(self, other)

        return method

    members = {f"__{name}__": giving_way(name) for name in _OPERATORS}
    members["__jax_array__"] = lambda self: jax.numpy.asarray(self.to_numpy())
    return type("Series", (pandas.Series,), members | {"_constructor": property(type)})


def _parameters(model: Callable[..., object]) -> list[inspect.Parameter]:
    while hasattr(model, "process_message") and getattr(model, "fn", None):  # a handler around the model
        model = model.fn  # type: ignore[attr-defined]
    with contextlib.suppress(TypeError, ValueError):
        return list(inspect.signature(model).parameters.values())
    return []


def is_models_own(model: Callable[..., object], name: str, value: object) -> bool:
    """Whether "var_names" or "init" is for the model. If that takes any keyword, a start is known by being a dict."""
    parameters = _parameters(model)
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
    cannot_be_ours = name == "init" and not isinstance(value, Mapping)
    return any(each.name == name for each in parameters) or (takes_any and cannot_be_ours)


def argument_paths(model: Callable[..., object], given: PyTree) -> dict[str, tuple[str, KeyPath]]:
    """For each leaf's key in `data`, the name of its argument and its path within that."""
    names = dict(enumerate(each.name for each in _parameters(model) if each.kind <= each.POSITIONAL_OR_KEYWORD))
    return {
        str(number): (
            names.get(place.idx, f"at position {place.idx}") if hasattr(place, "idx") else place.key,
            tuple(rest),
        )
        for number, ((_, place, *rest), _) in enumerate(jax.tree.leaves_with_path(given))
    }
