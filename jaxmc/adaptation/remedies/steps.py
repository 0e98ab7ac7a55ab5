"""Find the parameters that act through a step, such as a change time. They are then moved with no gradient.

A jump in the log-density is an energy error that no step size lessens, so tuning brings the trajectories to their
greatest length. It is found as the part of a change in log-density that the gradient does not explain, and that stays
as the interval is halved.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.mixtures.profiles import along_steps
from jaxmc.adaptation.remedies import aids
from jaxmc.adaptation.remedies.events import Steps
from jaxmc.adaptation.remedies.protocol import Evidence, Outcomes, TryKernel, for_each
from jaxmc.adaptation.remedies.separation import are_apart
from jaxmc.core.trees import taken, where_rows
from jaxmc.kernels.aids.slices import Slices, SlicesAndJumps

_SEGMENTS = 32
_HALVINGS = 36  # or a sine of Julian dates would pass for a step
_ACROSS = 2.0**-9  # of the chains' spread: far more than is left of a segment, and too little for curvature to show
_MOST_PROBES = 2**13


class _Points(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


def review(evidence: Evidence) -> Outcomes:
    if evidence.is_on_trial or not evidence.history.samples:
        return []

    def review_set(row: int) -> TryKernel | None:
        states = taken(evidence.chains.states(), row)
        x = states.inner[0].position
        evaluate = evidence.chains.moved_slopes(row)
        indices = stepping(evaluate, x, evidence.chains.generator(row))
        if not indices.size:
            return None
        aid = Slices(kernels=(), indices=indices.astype(np.int32), widths=slice_widths(x)[indices])
        best = x[states.inner[0].logdensity.argmax()]
        if normals := along_steps(evaluate, indices, best, x.std(axis=0), aids.narrowest_widths(states)):
            aid = SlicesAndJumps(kernels=(), **aid.settings(), **aids.jumps(*normals).settings())
        return aids.tried(evidence, row, aid, Steps(aids.names(evidence, indices)), states)

    return for_each(
        aids.are_slow(evidence.history) | are_apart(evidence.history.samples[-limits.WATCHED_ROUNDS :]), review_set
    )


def slice_widths(x: np.ndarray) -> np.ndarray:
    return limits.SLICE_WIDTH * np.ptp(x, axis=0).astype(float)


def stepping(evaluate: Evaluate, x: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The coordinates along which the log-density jumps, among the chains' points `x`."""
    spread = x.std(axis=0, dtype=float)
    is_found = np.zeros(x.shape[1], bool)
    while len(x) > 1 and not is_found.all():
        first = generator.integers(len(x), size=_SEGMENTS)
        second = (first + generator.integers(1, len(x), size=_SEGMENTS)) % len(x)
        # Those that are known are held still, or their jumps would hide the others'.
        left = _at(evaluate, x[first].astype(float))
        right = _at(evaluate, np.where(is_found, x[first], x[second]).astype(float))
        places = _jumps(evaluate, left, right, x.dtype)
        if len(places) < limits.LEAST_JUMPING_SHARE * _SEGMENTS:
            break
        free = np.flatnonzero(~is_found)
        across = _ACROSS * spread * (free[:, None] == np.arange(len(spread)))
        for place in places[: max(_MOST_PROBES // (2 * len(free)), 1)]:
            is_found[free] |= _unexplained(_at(evaluate, place - across), _at(evaluate, place + across), x.dtype) > 0
        if not is_found[free].any():
            break
    return np.flatnonzero(is_found)


def _jumps(evaluate: Evaluate, left: _Points, right: _Points, dtype: np.dtype) -> np.ndarray:
    """A place at which the log-density jumps, on each segment that is found to have one."""
    for _ in range(_HALVINGS):
        middle = _at(evaluate, (left.x + right.x) / 2)
        before, after = _unexplained(left, middle, dtype), _unexplained(middle, right, dtype)
        halves = where_rows(before > after, (left, middle), (middle, right))
        left, right = taken(halves, np.maximum(before, after) > 0)
        if not len(left.x):
            break
    return (left.x + right.x) / 2


def _at(evaluate: Evaluate, x: np.ndarray) -> _Points:
    return _Points(x, *evaluate(x))


def _unexplained(left: _Points, right: _Points, dtype: np.dtype) -> np.ndarray:
    """By how much the trapezoid rule misses the change in log-density, beyond what is slight. A wall counts as 0."""
    error = abs(right.value - left.value - np.vecdot(left.gradient + right.gradient, right.x - left.x) / 2)
    rounding = np.finfo(dtype).eps * (abs(left.value) + np.vecdot(abs(left.gradient), abs(left.x)))
    return np.nan_to_num(error - limits.SLIGHT_JUMP - 16 * rounding, posinf=0)
