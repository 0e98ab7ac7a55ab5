"""Name an index that is out of range at the start, unless the model masks what it reads there."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.trees import Numbers, Position, is_float
from jaxmc.core.xla import indexing
from jaxmc.core.xla.compilation import Executable, compile_in_background
from jaxmc.core.xla.indexing import Site
from jaxmc.core.xla.jaxprs import Program
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.core.xla.sketch import sketch
from jaxmc.driver.engine.target import Model

# Both ways, and large and small, since a masked value that is pushed out of its domain still gives 0 × NaN.
_DISTURBANCES = (0.1, -0.1, 1e-3, -1e-3)


class _Stray(NamedTuple):
    site: Site
    low: int
    high: int
    certain: bool
    """False if the value at the start is not finite anyway, so that no effect can be seen."""


class Watcher:
    """Of the indices in `program`, for any arrays and position of the shapes that it was traced on."""

    def __init__(self, program: Program, arrays: list[Numbers], position: Position) -> None:
        self.program = program
        self._inputs = [*arrays, *jax.tree.leaves(position)]

    @functools.cached_property
    def sites(self) -> list[Site]:
        return list(indexing.sites(self.program))

    def sees_no_stray(self) -> bool:
        """On the arrays and position that it was given, as far as is plain without compiling."""
        with contextlib.suppress(Exception):
            return not self.sites or sketch(self.program, self._inputs) is not None
        return False

    @functools.cached_property
    def compiled(self) -> Executable:
        """(inputs, disturbances) → what `indexing.watch` gives."""
        watch = functools.partial(indexing.watch, self.program, self.sites)
        calm = np.zeros(len(self.sites), np.float32)
        return compile_in_background(watch, self._inputs, calm, options=RUN_ONCE).result()


def index_problems(model: Model, watcher: Watcher, position: Position) -> list[Problem]:
    """Indices from 1 to n are an error."""
    strays: list[_Stray] = []
    with contextlib.suppress(Exception):  # a program that cannot be watched can still be sampled
        strays = _strays(watcher, model.arrays, position)
    for stray in strays:
        if stray.low == 1 and stray.high == (length := stray.site.shape[stray.site.axis]):
            raise JaxmcError(
                f"{_described(stray, model)} Its values run from 1 to {length}, as in Stan, R or Julia, but in Python "
                "counting starts at 0. Subtract 1 from it."
            )
    for stray in strays:
        if not stray.certain:
            raise JaxmcError(f"{_described(stray, model)} The value at the start is not finite. {_fix(stray.site)}")
    return [Problem("index_out_of_range", f"{_described(each, model)} {_fix(each.site)}") for each in strays[:1]]


def _strays(watcher: Watcher, arrays: list[Numbers], position: Position) -> list[_Stray]:
    if not (sites := watcher.sites):
        return []
    compiled = watcher.compiled
    leaves, calm = jax.tree.leaves(position), np.zeros(len(sites), np.float32)

    def value(leaves: list[Numbers], disturbances: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(output) for output in compiled([*arrays, *leaves], disturbances)[0]])

    strays = []
    for number, (low, high) in enumerate(np.asarray(compiled([*arrays, *leaves], calm)[1]).tolist()):
        site = sites[number]
        # Segment sums are documented to skip negative numbers, and nobody miscounts that way.
        if low <= high and (high >= site.shape[site.axis] or (low < 0 and site.wraps)):
            matters = _matters(value, leaves, np.arange(len(sites), dtype=np.float32) == number)
            if matters is not False:
                strays.append(_Stray(site, low, high, certain=bool(matters)))
    return strays


def _matters(value: Callable[..., np.ndarray], leaves: list[Numbers], chosen: np.ndarray) -> bool | None:
    """Whether what the chosen site finds out of range affects the value. None if that is not finite anyway."""
    rng, found = np.random.default_rng(0), None
    # At a start of zeros, a factor of zero would pass for a mask.
    nudged = [
        (leaf + rng.uniform(0.01, 0.1, leaf.shape)).astype(leaf.dtype) if is_float(leaf) else leaf for leaf in leaves
    ]
    for point in (leaves, nudged):
        if np.isfinite(usual := value(point, np.zeros(len(chosen), np.float32))).all():
            others = [value(point, chosen * np.float32(amount)) for amount in _DISTURBANCES]
            defined = [other for other in others if not np.isnan(other).any()]
            found = found or not defined or any((other != usual).any() for other in defined)
    return found


def _described(stray: _Stray, model: Model) -> str:
    site, length = stray.site, stray.site.shape[stray.site.axis]
    index = stray.high if stray.high >= length else stray.low - length
    named = [*zip(model.names, model.arrays, strict=True), *model.origin.constants.items()]
    holders = [name for name, array in named if _could_be(array, stray)]
    source = f" It seems to come from {' or '.join(holders[:3])}." if holders else ""
    return (
        f"The index {index} is out of range for axis {site.axis} of an array of shape {site.shape}"
        f"{f' ({site.line})' if site.line else ''}.{source}"
    )


def _could_be(array: Numbers, stray: _Stray) -> bool:
    if not array.size or not jax.numpy.isdtype(array.dtype, ("integral", "real floating")):
        return False
    values, length = np.asarray(array), stray.site.shape[stray.site.axis]
    return bool(values.max() == stray.high if stray.high >= length else values.min() == stray.low - length)


def _fix(site: Site) -> str:
    effect = "drops such a write" if site.writes else "reads another value there"
    spelling = 'x.at[i].add(y, mode="drop")' if site.writes else 'x.at[i].get(mode="clip")'
    return (
        f"JAX raises no error, but {effect}. Counting starts at 0, so the last index is {site.shape[site.axis] - 1}. "
        f"If it is meant, say so, as in {spelling}."
    )
