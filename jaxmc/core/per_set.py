"""A value for each of several data sets."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import numpy as np

from jaxmc.core.trees import PyTree, stacked

PerSet: TypeAlias = PyTree
"""The values `together`, as one pytree with the sets first, or `apart`. `taken` picks sets from either."""


def apart(values: Iterable[object]) -> np.ndarray:
    """As an array of objects, which may differ in structure."""
    return np.fromiter(values, object)


def is_apart(values: PerSet) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == object


def together(values: PerSet, part: Callable[[PyTree], PyTree] = lambda whole: whole) -> PyTree:
    """That `part` of each, with the sets first."""
    return stacked([part(each) for each in values]) if is_apart(values) else part(values)


def repeated(tree: PyTree, sets: int) -> PyTree:
    """A copy for each set."""
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], sets, axis=0), tree)
