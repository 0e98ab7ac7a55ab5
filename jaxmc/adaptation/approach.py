"""Bring distant starts towards the typical set, each on its own path, by L-BFGS.

A sampler gains only about d / 2 in log-density a step, so a start thousands below would outlast any warm-up. The
optimum is no place to start, though: it may be the bottom of a funnel. So, in the spirit of Pathfinder (Zhang,
Carpenter, Gelman and Vehtari, 2022), each point on the path is scored by its density times the volume that its
curvature allows, and a chain starts at the first point that comes near its path's best score.

Under `sample` it runs in NumPy rather than optax, so that it needs no compilation, and can run while the sampler
compiles. Under `warmup` the same iteration is traced.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation import limits
from jaxmc.core.trees import Numbers

_PAIRS = 6

Evaluate = Callable[[Numbers], tuple[Numbers, Numbers]]
"""(chain, scalar) points → their log-densities and gradients."""


class _Climb(NamedTuple):
    """Where each chain's L-BFGS stands."""

    x: Numbers
    value: Numbers
    gradient: Numbers
    steps: Numbers
    gradient_changes: Numbers
    variance: Numbers
    """That which the latest curvature allows. NaN until there is one."""
    radius: Numbers
    best: Numbers
    """The score of its last clear gain."""
    waited: Numbers
    """For each data set, the iterations since any of its chains gained."""
    length: Numbers
    """Of the path so far."""


def approach(evaluate: Evaluate, x: np.ndarray, sets: int = 1, most_iterations: float = math.inf) -> np.ndarray:
    """Better starts than the rows of `x`, which must have finite log-densities and gradients.

    The rows are the chains of this many `sets` in turn. Each set stops when its own chains have ceased to gain.
    """
    chains, size = x.shape
    with np.errstate(all="ignore"):
        climb = _begun(evaluate, x.astype(float), sets, np)
        path = [(climb.x, climb.value, climb.variance)]
        while _goes_on(climb) and len(path) <= most_iterations:
            climb = _iterated(evaluate, climb, np)
            path.append((climb.x, climb.value, climb.variance))
        points, values, variances = zip(*path, strict=True)
        table = np.array(variances)
        first_known = table[np.argmax(table > 0, axis=0), np.arange(chains)]
        scores = _scores(np.array(values), np.where(table > 0, table, first_known), size, np)
    scores = np.nan_to_num(scores, nan=-np.inf)
    first = np.argmax(scores >= scores.max(axis=0) - limits.climb_margin(size), axis=0)
    return np.stack([points[iteration][chain] for chain, iteration in enumerate(first)])


def in_units(evaluate: Evaluate, scale: np.ndarray) -> Evaluate:
    """For points that are divided by `scale`."""

    def scaled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(x * scale)
        return values, gradients * scale

    return scaled


class Summits(NamedTuple):
    """Where climbs ended."""

    x: np.ndarray
    heights: np.ndarray
    gradients: np.ndarray
    arrived: np.ndarray
    """Whether the gradient there is next to 0, for widths of about 1."""
    evaluations: int


def summits(evaluate: Evaluate, x: np.ndarray) -> Summits:
    """Climb from each row to the top. Each stops by itself."""
    with np.errstate(all="ignore"):
        climb = _begun(evaluate, x.astype(float), 1, np)
        ends = [np.array(each) for each in climb[:3]]
        rows = np.arange(len(x))
        evaluations = len(x)
        steepest = limits.RUNAWAY_GRADIENT * np.maximum(_norm(climb.gradient, np), 10)
        for _ in range(limits.MOST_SUMMIT_ITERATIONS):
            goes_on = np.isfinite(climb.value) & (climb.radius > limits.LEAST_CLIMB_STEP)
            slope = _norm(climb.gradient, np)
            goes_on &= (slope < steepest[rows]) & (slope * np.fmax(climb.variance, 1) ** 0.5 > limits.LEVEL_GRADIENT)
            if not (rows := rows[goes_on]).size:
                break
            climb = _iterated(evaluate, _of_rows(climb, goes_on), np)
            evaluations += len(rows)
            for end, latest in zip(ends, climb, strict=False):
                end[rows] = latest
        arrived = np.isfinite(ends[1]) & (_norm(ends[2], np) < limits.ARRIVED_GRADIENT)
    return Summits(ends[0], ends[1], ends[2], arrived, evaluations)


def _of_rows(climb: _Climb, rows: np.ndarray) -> _Climb:
    """With its patience renewed."""
    x, value, gradient, steps, changes, variance, radius, best, waited, length = climb
    own = x[rows], value[rows], gradient[rows], steps[:, rows], changes[:, rows], variance[rows], radius[rows]
    return _Climb(*own, best[rows], 0 * waited, length)


def traced_approach(evaluate: Evaluate, x: Array) -> Array:
    """`approach` with no path kept: a chain's start moves up to it whenever the climb leaves that far behind."""
    size = x.shape[1]

    def iterated(carry: tuple[_Climb, Array, Array, Array]) -> tuple[_Climb, Array, Array, Array]:
        climb, start, value, variance = carry
        climb = _iterated(evaluate, climb, jnp)
        variance = jnp.where(variance > 0, variance, climb.variance)
        to_beat = _scores(value, variance, size, jnp) + limits.climb_margin(size)
        is_behind = _scores(climb.value, climb.variance, size, jnp) > to_beat
        start = jnp.where(is_behind[:, None], climb.x, start)
        return climb, start, jnp.where(is_behind, climb.value, value), jnp.where(is_behind, climb.variance, variance)

    first = _begun(evaluate, x.astype(float), 1, jnp)
    return jax.lax.while_loop(
        lambda carry: _goes_on(carry[0]), iterated, (first, first.x, first.value, first.variance)
    )[1]


def _begun(evaluate: Evaluate, x: Numbers, sets: int, xp: ModuleType) -> _Climb:
    ones = xp.ones(len(x))
    pairs = xp.zeros((_PAIRS, *x.shape))
    return _Climb(
        x, *evaluate(x), pairs, pairs, np.nan * ones, ones, -np.inf * ones, xp.zeros(sets, int), xp.asarray(1)
    )


def _goes_on(climb: _Climb) -> Numbers:
    size = climb.x.shape[1]
    most = limits.MOST_CLIMB_ITERATIONS * min(size, limits.LONG_VECTOR) / size
    return (climb.waited < limits.CLIMB_PATIENCE).any() & (climb.length < most)


def _iterated(evaluate: Evaluate, climb: _Climb, xp: ModuleType) -> _Climb:
    x, value, gradient, steps, gradient_changes, variance, radius, best, waited, length = climb
    chains, size = x.shape
    step = _direction(climb, xp.where(variance > 0, variance, radius / _norm(gradient, xp)), xp)
    step = step * xp.minimum(radius / _norm(step, xp), 1)[:, None]
    distance = _norm(step, xp)
    trial_value, trial_gradient = evaluate(x + step)
    rose = xp.isfinite(trial_value + _norm(trial_gradient, xp))
    rose &= trial_value > value + 1e-4 * xp.vecdot(step, gradient)  # Armijo's condition
    rose &= xp.repeat(waited < limits.CLIMB_PATIENCE, chains // len(waited))
    change = gradient - trial_gradient
    curvature = xp.vecdot(step, change)
    curved = rose & (curvature > 1e-10 * distance * _norm(change, xp))

    def with_newest(history: Numbers, newest: Numbers) -> Numbers:
        kept = xp.where(rose[:, None], 0, history)  # a rise with no curvature makes the pairs useless
        return xp.where(curved[:, None], xp.concatenate([history[1:], newest[None]]), kept)

    variance = xp.where(curved, curvature / xp.vecdot(change, change), xp.where(rose, 4 * variance, variance))
    value = xp.where(rose, trial_value, value)
    score = _scores(value, variance, size, xp)
    # A long climb that gains slowly is ill-conditioned. A sampler with a dense metric learns its way out sooner.
    lateness = xp.maximum((length + 1) / limits.EARLY_CLIMB_ITERATIONS, 1)
    impatience = lateness**2 if size <= limits.LARGEST_DENSE else 1
    gained = score > best + impatience * limits.climb_margin(size) / 4
    return _Climb(
        x=xp.where(rose[:, None], x + step, x),
        value=value,
        gradient=xp.where(rose[:, None], trial_gradient, gradient),
        steps=with_newest(steps, step),
        gradient_changes=with_newest(gradient_changes, change),
        variance=variance,
        radius=xp.where(rose, xp.maximum(radius, 3 * distance), distance / 4),
        best=xp.where(gained, score, best),
        waited=xp.where(gained.reshape(len(waited), -1).any(axis=1), 0, waited + 1),
        length=length + 1,
    )


def _scores(values: Numbers, variances: Numbers, size: int, xp: ModuleType) -> Numbers:
    return values + size / 2 * xp.log(variances)


def _direction(climb: _Climb, variance: Numbers, xp: ModuleType) -> Numbers:
    """The two-loop recursion, for every chain at once. Pairs that are zero have no effect."""
    curvatures = xp.vecdot(climb.steps, climb.gradient_changes)
    weights = xp.where(curvatures > 0, 1 / curvatures, 0)
    direction = climb.gradient
    shares = {}
    for pair in reversed(range(_PAIRS)):
        shares[pair] = weights[pair] * xp.vecdot(climb.steps[pair], direction)
        direction = direction - shares[pair][:, None] * climb.gradient_changes[pair]
    direction = direction * variance[:, None]
    for pair in range(_PAIRS):
        excess = shares[pair] - weights[pair] * xp.vecdot(climb.gradient_changes[pair], direction)
        direction = direction + excess[:, None] * climb.steps[pair]
    return direction


def _norm(rows: Numbers, xp: ModuleType) -> Numbers:
    return xp.sqrt(xp.vecdot(rows, rows)) + 1e-300
