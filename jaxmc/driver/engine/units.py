"""Give the kernel units for the coordinates of a position whose scales are extreme."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation import limits
from jaxmc.adaptation.limits import ordinary_range
from jaxmc.adaptation.units import as_units, find_scales
from jaxmc.core.black_box import black_boxes
from jaxmc.core.kernel import KernelState
from jaxmc.core.support import in_units, real
from jaxmc.core.transform import Transform
from jaxmc.core.trees import Numbers, Position, PyTree, is_float, same_structure, spans, taken, with_names
from jaxmc.core.xla.compilation import Executable, compile_in_background
from jaxmc.core.xla.options import RUN_ONCE, Options
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.target import Model, host_array

_ALARMING = 2.0**26


class Found(NamedTuple):
    """For the data set in this `row`."""

    row: int
    units: np.ndarray
    positions: Position
    """Starts that are within reach, as `Setup` holds them."""


def searched(setup: Setup, states: KernelState, model: Callable[[int], Model]) -> Iterator[Found]:
    """For each set whose first (set, chain) `states` show that it needs units. `model(row)` has that set's data."""
    if black_boxes(setup.inspection.program) or not (alarms := _alarming(setup, states)).any():
        return
    if not _takes_units(setup):
        return
    given = setup.position(0)
    floats, transform = _Floats(given), _transform(setup)

    def logdensity(arrays: PyTree, vector: Array) -> Array:
        leaves, log_jacobian = transform.constrain(vector)
        return setup.model.density(arrays)(floats.into(leaves)) + log_jacobian

    def unconstrained(state: KernelState) -> list[Array]:
        return [transform.unconstrain(floats.of(position)) for position in (given, state.position)]

    starts_of = _compiled(unconstrained, RUN_ONCE)
    constrained = _compiled(lambda vector: transform.constrain(vector)[0], RUN_ONCE)
    density = _compiled(logdensity, None)

    def search(row: int) -> Found | None:
        starts, arrays = jax.tree.map(np.asarray, starts_of(taken(states, (row, 0)))), model(row).arrays

        def value(vector: np.ndarray) -> float:
            return float(density(arrays, vector))

        with np.errstate(all="ignore"):
            scales, reached = find_scales(value, max(starts, key=value))
        if (units := as_units(scales)) is None:
            return None
        if setup.own_starts or not value(reached) > value(starts[0]) + ordinary_range(reached.size):
            return Found(row, units, setup.positions)
        return Found(row, units, jax.tree.map(lambda leaf: np.asarray(leaf)[None], floats.into(constrained(reached))))

    yield from filter(None, map(search, np.flatnonzero(alarms).tolist()))


def _compiled(function: Callable[..., PyTree], chosen: Options | None) -> Callable[..., PyTree]:
    """At its first call, for arguments like those."""
    programs: list[Executable] = []

    def call(*arguments: PyTree) -> PyTree:
        if not programs:
            programs.append(compile_in_background(function, *arguments, options=chosen).result())
        return programs[0](*arguments)

    return call


def guessed(setup: Setup) -> Setup:
    """For a black box, with units from the start's sizes.

    The search would take thousands of evaluations, at distances that few programs survive.
    """
    if not black_boxes(setup.inspection.program) or (units := _of_the_start(setup, 1 / limits.EXTREME_SCALE)) is None:
        return setup
    return with_units(setup, units) if _takes_units(setup) else setup


def from_sizes(setup: Setup) -> PyTree:
    """Its support, with units from the sizes of the start. An objective has no other scale."""
    units = _of_the_start(setup, limits.EXTREME_SCALE**-2)
    return setup.support if units is None else support_in_units(setup.support, setup.position(0), units)


def _of_the_start(setup: Setup, small: float) -> np.ndarray | None:
    """Units for the entries that are below `small`, or huge. A merely large one may be a date."""
    if (sizes := units_of_sizes(setup.support, setup.position(0))) is None:
        return None
    sizes = _felt(setup, sizes, small) if (sizes < small).any() else sizes
    beyond_doubt = (sizes < small) | (sizes > limits.EXTREME_SCALE**2)
    return np.where(beyond_doubt, sizes / 8, 1) if beyond_doubt.any() else None


def _felt(setup: Setup, sizes: np.ndarray, small: float) -> np.ndarray:
    """`sizes`, with each `small` one raised until the density feels a step that long. 1e-16 may be a rounded zero."""
    given = setup.position(0)
    floats, transform = _Floats(given), _transform(setup)

    def after(arrays: PyTree, position: Position, step: Array) -> Array:
        start = transform.unconstrain(floats.of(position))
        moved = transform.constrain(start + jax.numpy.sign(start) * step)[0]
        return setup.model.density(arrays)(floats.into(moved, position))

    density = _compiled(after, RUN_ONCE)

    def value(index: int, length: float) -> float:
        return float(density(setup.model.arrays, given, host_array(length * (np.arange(sizes.size) == index))))

    sizes, level = sizes.copy(), value(0, 0.0)
    unfelt = limits.FELT_CHANGE * min(abs(level), 1)
    for index in np.flatnonzero(sizes < small).tolist():
        while sizes[index] < small and abs(value(index, sizes[index]) - level) <= unfelt:
            sizes[index] *= limits.ORDINARY_SCALE
    return sizes


def with_units(setup: Setup, units: np.ndarray) -> Setup:
    """`units` has an entry for each coordinate of the unconstrained vector of all the floating-point leaves."""
    position = setup.position(0)
    kernel = setup.kernel.prepare(position, support_in_units(setup.support, position, units))
    return dataclasses.replace(setup, kernel=kernel, units=units)


def support_in_units(support: PyTree, position: Position, units: np.ndarray) -> PyTree:
    floats = _Floats(position)
    own = floats.of(support)
    places = spans(Transform.of(floats.of(position), own).free_shapes)
    return floats.into([in_units(each, units[place]) for each, place in zip(own, places, strict=True)], support)


def units_of_sizes(support: PyTree, sizes: Position) -> np.ndarray | None:
    """Units from the typical `sizes` of a position's entries. A constrained leaf is already on a scale of its own."""
    floats = _Floats(sizes)
    scales = [
        np.abs(leaf).ravel() if each == real else np.ones(each.free_shape(np.shape(leaf))).ravel()
        for each, leaf in zip(floats.of(support), floats.of(sizes), strict=True)
    ]
    return as_units(np.concatenate(scales)) if scales else None


class _Floats:
    """The floating-point leaves of positions like this one."""

    def __init__(self, position: Position) -> None:
        self.position, self.chosen = position, [is_float(leaf) for leaf in jax.tree.leaves(position)]

    def of(self, tree: PyTree) -> list[Numbers]:
        return [leaf for leaf, chosen in zip(jax.tree.leaves(tree), self.chosen, strict=True) if chosen]

    def into(self, leaves: list[Numbers], tree: PyTree = None) -> PyTree:
        (old, structure), new = jax.tree.flatten(self.position if tree is None else tree), iter(leaves)
        return jax.tree.unflatten(
            structure, [next(new) if chosen else leaf for leaf, chosen in zip(old, self.chosen, strict=True)]
        )


def _transform(setup: Setup) -> Transform:
    floats = _Floats(setup.position(0))
    return Transform.of(floats.of(setup.position(0)), floats.of(setup.support))


def _takes_units(setup: Setup) -> bool:
    """Whether any part of the kernel would use them. One with a given metric or proposal has its own."""
    if setup.kernel.padded or not (size := _transform(setup).size):
        return False
    return not same_structure(*(with_units(setup, np.full(size, unit)).kernel for unit in (2.0, 4.0)))


def _alarming(setup: Setup, states: KernelState) -> np.ndarray:
    """Whether each set's states show any sign of an extreme scale. A false alarm costs only the search."""
    sets = len(jax.tree.leaves(states)[0])
    alarms = np.full(sets, units_of_sizes(setup.support, setup.position(0)) is not None)
    for sign in _signs(states):
        alarms |= sign.reshape(sets, -1).any(axis=1)
    return alarms


def _signs(states: KernelState) -> Iterator[np.ndarray]:
    for name, leaf in with_names(states):
        if name.endswith("gradient"):
            yield (np.abs(leaf).max(axis=1) < 1 / _ALARMING) | (np.abs(leaf).min(axis=1) > limits.EXTREME_SCALE)
        elif name.endswith(("position", "logdensity")) and leaf.dtype.kind == "f":
            yield np.abs(leaf).min(axis=1) > _ALARMING
            if name.endswith("position") and leaf.shape[1] > 1:
                # No dispersed start was possible at all, since every chain stands at the same point.
                yield (leaf == leaf[:, :1]).reshape(len(leaf), -1).all(axis=1)
