"""Multilevel splitting: a rare event's probability as a product of likely ones, P(S > ℓₖ₊₁ | S > ℓₖ)."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import validation
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, PyTree
from jaxmc.driver.engine.target import host_array
from jaxmc.kernels.random_walk import random_walk
from jaxmc.methods.population import Arguments, DensityPath, Population, evolve
from jaxmc.methods.replicates import pooled
from jaxmc.methods.simulation import call_for_number

_LEAST_PROBABILITY = 1e-100


@dataclasses.dataclass(frozen=True, eq=False)
class SplittingResult:
    """The probability of a rare event, and draws given that it happens."""

    probability: float
    mcse: float
    levels: np.ndarray = dataclasses.field(repr=False)
    """The last is the threshold."""
    probabilities: np.ndarray = dataclasses.field(repr=False)
    """Of a score above each level."""
    num_steps: np.ndarray = dataclasses.field(repr=False)
    """The kernel's steps at each level."""
    draws: Position = dataclasses.field(repr=False)
    """As (replicate, particle, ...)."""
    problems: list[Problem]


@validation.strict_keywords
def splitting(
    score: Callable[..., Any],
    threshold: float,
    draw: Callable[..., Any],
    logdensity: Callable[..., Any],
    *,
    kernel: Kernel | None = None,
    levels: Any = None,
    data: PyTree = None,
    support: PyTree = None,
    num_particles: int = 1000,
    num_replicates: int = 16,
    num_steps: int | None = None,
    survival: float = 0.3,
    seed: Any = 0,
    progress: bool | None = None,
    directory: str | os.PathLike[str] | None = None,
    devices: Any = None,
) -> SplittingResult:
    """The probability that `score(x)` is strictly above `threshold`, down to 1e-100.

    Each function may take `data` as a further argument. Arguments not listed are as for `smc`.

    Args:
        draw: `draw(key)` is one position x.
        logdensity: `logdensity(x)` is its log-density, up to a constant.
        kernel: moves the particles above each level; `random_walk()` by default, `transposition()` for permutations.
        levels: rising scores on the way to the threshold. None places each so that a share `survival` is above it.
    """
    validation.function("score", score, "score(position)")
    validation.function("logdensity", logdensity, "logdensity(position)")
    validation.positive_number("survival", survival, below=1)
    threshold, planned = _checked_levels(threshold, levels)
    unrestricted = functools.partial(call_for_number, "logdensity", logdensity)

    def scored(position: Position, data: PyTree) -> Array:
        return call_for_number("score", score, data, position).astype(float)

    def density(level: Any, data: PyTree) -> Density:
        base = functools.partial(unrestricted, data)

        def above(position: Position) -> Array:
            return jnp.where((scored(position, data) > level) | (level == -np.inf), base(position), -jnp.inf)

        # A reference tells a kernel that knows the model's own conditionals or changes that they no longer hold.
        return Density(above, data=data, beta=1.0, reference=base)

    def next_level(population: Population) -> tuple[float, np.ndarray] | None:
        tally, scores = population.tally, population.scores()
        _require_above(level := max(tally.levels, default=-np.inf), scores)
        if level >= threshold:
            return None
        level = planned[len(tally.levels)] if planned else min(_quantile_level(scores, survival), threshold)
        probability = np.exp(tally.log_means[-1]) if tally.levels else 1.0
        if not (scores > level).any() or probability < _LEAST_PROBABILITY:
            raise _unreached(level, threshold, scores, probability, given=bool(planned))
        return level, np.where(scores > level, 0.0, -np.inf)

    path = DensityPath(draw, -np.inf, density, scored, unrestricted, "logdensity")
    kernel = random_walk() if kernel is None else kernel
    arguments = Arguments(
        kernel, data, support, num_replicates, num_particles, num_steps, seed, progress, directory, devices
    )
    facts = {"threshold": threshold, "levels": planned, "survival": survival}
    population = evolve("splitting", path, next_level, arguments, facts)
    probabilities = np.exp(population.tally.log_means)
    return SplittingResult(
        probability=float(probabilities[-1]),
        mcse=float(probabilities[-1] * pooled(population.tally.log_estimates)[1]),
        levels=np.array(population.tally.levels),
        probabilities=probabilities,
        num_steps=np.array(population.tally.num_steps),
        draws=population.draws(),
        problems=announced(list(population.problems())),
    )


def _quantile_level(scores: np.ndarray, survival: float) -> float:
    """A score that some particles are strictly above, even among ties; +inf if all scores are equal."""
    level, lower = np.quantile(scores, 1 - survival, method="lower"), scores[scores < scores.max()]
    if not lower.size:
        return np.inf
    level = min(level, lower.max())
    return float(level if level > -np.inf else np.finfo(np.float32).min)


def _checked_levels(threshold: Any, levels: Any) -> tuple[float, list[float] | None]:
    """The threshold, and the given levels followed by it, in the precision of the scores."""
    last = np.asarray(threshold)
    if last.ndim or last.dtype.kind not in "iuf" or not np.isfinite(last):
        raise JaxmcError(f"threshold must be one finite number, got {threshold!r}.")
    last = host_array(last.astype(float))
    if levels is None:
        return float(last), None
    array = np.asarray(levels)
    if array.ndim == 1 and array.dtype.kind in "iuf" and np.isfinite(array).all():
        array = host_array(array.astype(float))
        if (np.diff(array) > 0).all() and (array <= last).all():
            return float(last), [*array.tolist(), float(last)]
    raise JaxmcError(f"levels must be finite numbers that rise towards the threshold, {threshold}, got {levels!r}.")


def _unreached(level: float, threshold: float, scores: np.ndarray, probability: float, *, given: bool) -> JaxmcError:
    if probability < _LEAST_PROBABILITY:
        level, fix = threshold, "The event is impossible, or rarer than splitting can measure."
    elif given:
        fix = "Add levels below it, or leave `levels` out to have them placed; the event may also be impossible."
    else:
        fix = "The event may be impossible. If it is not, use a score that rises gradually towards it."
    return JaxmcError(
        f"No particle reaches the level {level:g}: the highest of {scores.size:,} scores is {scores.max():g}, and the "
        f"probability so far is {probability:.3g}. {fix}"
    )


def _require_above(level: float, scores: np.ndarray) -> None:
    # A score may round differently where it is computed a second time.
    if strays := np.count_nonzero(scores < level - 1e-4 * (1 + abs(level))):
        raise JaxmcError(
            f"The kernel moved {strays:,} particles below the level {level:g}, so it does not follow the density that "
            "it is given. Use one that evaluates the density, such as jaxmc.metropolis_hastings."
        )
