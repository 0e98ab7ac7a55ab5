"""Notice an angle whose draws stop at the cut, where its support has a wall. All chains may miss the far side."""

import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.core.trees import Position, PyTree, leaf_names, scalar_names
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.setup import Setup

_MOST_CHAINS, _MOST_DRAWS = 64, 250
_NEAR, _CROWDED = 0.1, 0.002  # in sds, and the share of a normal that is so near a wall 2.4 sds from its mean
_FULL_TURN_TOLERANCE = 0.01  # takes in 3.14 for π


def walled_angles(setup: Setup, draws: PyTree, *, tracked: bool) -> Iterator[Problem]:
    """`draws` are the positions, or what was `tracked`."""
    names = list(_of_a_converted_model(setup, draws) if tracked else _in_an_interval(setup, draws))
    if names:
        remedy = "Leave out `kernel`, in a new run." if tracked else "If it is an angle, give it jaxmc.circular."
        yield Problem(
            "walled_angle",
            f"The draws of {names[0]} crowd one end of a range of 2π, and never reach the other, where the density is "
            f"as high. So they miss all that lies past the cut. {remedy}",
        )


def _of_a_converted_model(setup: Setup, draws: PyTree) -> Iterator[str]:
    """Its angles keep their walls if the kernel has no room for a radius, or a stored run began with them."""
    for name in setup.model.origin.coordinates:
        if isinstance(draws, Mapping) and name in draws and not setup.support[name].has_radius:
            table = _few(draws[name])
            labels = scalar_names(name, draws[name].shape[2:])
            yield from (labels[column] for column, _ in _one_sided(table, -math.pi, math.pi))


def _in_an_interval(setup: Setup, positions: Position) -> Iterator[str]:
    leaves, structure = jax.tree.flatten(positions)
    for place, (leaf, support) in enumerate(zip(leaves, jax.tree.leaves(setup.support), strict=False)):
        low, high = (np.broadcast_to(end, leaf.shape[2:]).ravel() for end in support.ends())
        if not (full_turn := abs(high - low - 2 * math.pi) < _FULL_TURN_TOLERANCE).any():
            continue
        for column, row in _one_sided(table := _few(leaf), np.where(full_turn, low, np.nan), high):
            here = [_few(each)[row].reshape(each.shape[2:]) for each in leaves]
            mirrored = [each.copy() for each in here]
            mirrored[place].flat[column] = low[column] + high[column] - table[row, column]
            near, far = (_logdensity(setup, jax.tree.unflatten(structure, point)) for point in (here, mirrored))
            if far > near - 1:
                yield scalar_names(leaf_names(positions)[place], leaf.shape[2:])[column]
                return


def _few(leaf: np.ndarray) -> np.ndarray:
    """Evenly spaced draws, as (draw, scalar)."""
    few = np.asarray(leaf[:_MOST_CHAINS, :: max(1, leaf.shape[1] // _MOST_DRAWS)])
    return few.reshape(few.shape[0] * few.shape[1], math.prod(few.shape[2:]))


def _one_sided(table: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> Iterator[tuple[int, int]]:
    """Each column that crowds one end and keeps clear of the other, and its row that is nearest the wall."""
    if not len(table):
        return
    spread = table.std(axis=0)
    for near, far in (table - low, high - table), (high - table, table - low):
        chosen = ((near < _NEAR * spread).mean(axis=0) > _CROWDED) & (far.min(axis=0) > spread)
        yield from ((int(column), int(near[:, column].argmin())) for column in np.flatnonzero(chosen))


def _logdensity(setup: Setup, position: Position) -> float:
    return float(run_once(lambda arrays, x: setup.model.density(arrays)(x), setup.model.arrays, position))
