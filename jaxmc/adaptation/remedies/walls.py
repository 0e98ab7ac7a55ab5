"""Find a wall that no support declares, that moves with several parameters, and that the posterior lies against.

Such a posterior is a thin, curved sheet, which no metric fits. Retries serve for any other wall.
"""

import functools
import itertools

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.remedies import aids
from jaxmc.adaptation.remedies.events import CoarseWall, FollowedWall
from jaxmc.adaptation.remedies.protocol import Adopt, Evidence, Outcome, Outcomes, for_each
from jaxmc.adaptation.remedies.steps import slice_widths
from jaxmc.core import numerics
from jaxmc.core.per_set import apart, together
from jaxmc.core.trees import taken
from jaxmc.kernels.aids.wall import BISECTIONS, Wall

_MOST_CHAINS = 16
_PROBED = 2  # standard deviations from each chain


def review(evidence: Evidence) -> Outcomes:
    if evidence.is_on_trial or not evidence.history.samples or evidence.size > limits.LARGEST_WALLED:
        return []
    outside = together(evidence.memories, lambda memory: memory[0].outside)

    def review_set(row: int) -> Outcome | None:
        states = taken(evidence.chains.states(), row)
        evaluate, x = evidence.chains.moved_slopes(row), states.inner[0].position[:_MOST_CHAINS]
        if x.dtype != np.float64:
            is_sheet = outside[row] > limits.THIN_SHEET and _is_slanted(evaluate, x)
            return _in_float32(evidence, row) if is_sheet else None
        if (wall := followed(evaluate, x)) is None:
            return None
        return aids.tried(evidence, row, wall, FollowedWall(*aids.names(evidence, wall.axis[None])), states)

    return for_each(outside > limits.WALLED, review_set)


def _in_float32(evidence: Evidence, row: int) -> Adopt | None:
    """The distances to a wall would be lost in rounding. So begin again in float64, or else say that it would help."""
    if numerics.current().may_widen:
        raise numerics.NeedsFloat64
    if CoarseWall in map(type, evidence.events[row]):
        return None
    return Adopt(apart([taken(evidence.kernels, row)]), event=CoarseWall())


def _is_slanted(evaluate: Evaluate, x: np.ndarray) -> bool:
    """Whether one chain's value of a coordinate lies outside the support for another, as it cannot within a box."""
    chains, size = x.shape
    swapped = np.where(np.eye(size, dtype=bool)[:, None], np.roll(x, 1, axis=0), x)
    return not np.isfinite(evaluate(swapped.reshape(size * chains, size))[0]).all()


def followed(evaluate: Evaluate, x: np.ndarray) -> Wall | None:
    """For chains at the rows of `x`. None unless one wall explains all that lies outside the support near them."""
    chains, size = x.shape
    spread = x.std(axis=0, dtype=float)
    moves = _PROBED * spread * np.stack([-np.eye(size), np.eye(size)])
    probes = x + moves[:, :, None]
    is_outside = ~np.isfinite(evaluate(probes.reshape(-1, size))[0]).reshape(2, size, chains)
    # A wall that only one coordinate leads to is flat.
    if np.count_nonzero(is_outside.any(axis=(0, 2))) < 2:
        return None
    beyond = probes[is_outside][:: -(-is_outside.sum() // (4 * chains))]
    sides = sorted(itertools.product(range(2), range(size)), key=lambda side: -is_outside[side].sum())
    for upper, axis in sides[: limits.MOST_WALL_AXES]:
        sign = 1 if upper else -1
        ends = x[:, axis].mean() + sign * limits.WALL_REACH * spread[axis] * np.array([-1, 1])
        beside_wall = functools.partial(_beside_wall, evaluate, axis=axis, ends=ends)
        beside, gradients = beside_wall(x)
        is_singular = abs(gradients[:, axis]) * spread[axis] > limits.SINGULAR_GRADIENT
        if not is_singular.any():
            return None
        holds_chains = (is_singular & (sign * (beside - x[:, axis]) >= 0)).all()
        if holds_chains and np.mean(sign * (beside_wall(beyond)[0] - beyond[:, axis]) < 0) > limits.LEAST_EXPLAINED:
            indices = np.arange(size, dtype=np.int32)
            return Wall(kernels=(), indices=indices, widths=slice_widths(x), axis=indices[axis], ends=ends)
    return None


def _beside_wall(evaluate: Evaluate, x: np.ndarray, axis: int, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each row, the last place along the axis that is inside the support, and the gradient there."""
    is_axis = np.arange(x.shape[1]) == axis
    inside, outside = ends[:, None] * np.ones(len(x))
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        is_inside = np.isfinite(evaluate(np.where(is_axis, middle[:, None], x))[0])
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return inside, evaluate(np.where(is_axis, inside[:, None], x))[1]
