"""Multilevel splitting: a rare event's probability as a product of likely ones, P(S > ℓₖ₊₁ | S > ℓₖ)."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import checks
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.core.kernel import Kernel
from jaxmc.driver.engine.target import host_array
from jaxmc.driver.engine.tiles import Cores
from jaxmc.kernels.random_walk import random_walk
from jaxmc.methods.population import Path, Population
from jaxmc.methods.replicates import pooled, population_shape
from jaxmc.methods.tiled import call_for_number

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
    draws: Any = dataclasses.field(repr=False)
    """As (replicate, particle, ...)."""
    problems: list[Problem]


@checks.strict_keywords
def splitting(
    score: Callable[..., Any],
    threshold: float,
    draw: Callable[..., Any],
    logdensity: Callable[..., Any],
    *,
    kernel: Kernel | None = None,
    levels: Any = None,
    data: Any = None,
    support: Any = None,
    num_particles: int = 1000,
    num_replicates: int = 16,
    num_steps: int | None = None,
    survival: float = 0.3,
    seed: Any = 0,
) -> SplittingResult:
    """The probability that `score(x)` is strictly above `threshold`, down to 1e-100.

    Each function may take `data` as a further argument. Arguments not listed are as for `smc`.

    Args:
        draw: `draw(key)` is one position x.
        logdensity: `logdensity(x)` is its log-density, up to a constant.
        kernel: moves the particles above each level; `random_walk()` by default, `transposition()` for permutations.
        levels: rising scores on the way to the threshold. None places each so that a share `survival` is above it.
    """
    checks.function("score", score, "score(position)")
    checks.function("logdensity", logdensity, "logdensity(position)")
    checks.positive_number("survival", survival, below=1)
    threshold, planned = _checked_levels(threshold, levels)
    unrestricted = functools.partial(call_for_number, "logdensity", logdensity)

    def scored(position: Any, data: Any) -> Array:
        return call_for_number("score", score, data, position).astype(float)

    def density(level: Any, data: Any) -> Density:
        base = functools.partial(unrestricted, data)

        def above(position: Any) -> Array:
            return jnp.where((scored(position, data) > level) | (level == -np.inf), base(position), -jnp.inf)

        # A reference tells a kernel that knows the model's own conditionals or changes that they no longer hold.
        return Density(above, data=data, beta=1.0, reference=base)

    path = Path(draw, -np.inf, density, scored, unrestricted, "logdensity")
    shape = population_shape(num_replicates, num_particles)
    kernel = random_walk() if kernel is None else kernel
    with contextlib.closing(Cores()) as cores:
        population = Population(cores, path, kernel, shape, data=data, support=support, num_steps=num_steps, seed=seed)
        level, probabilities, scores = -np.inf, [1.0], population.scores()
        while level < threshold:
            level = next(planned) if planned else min(_next_level(scores, survival), threshold)
            if not (scores > level).any() or probabilities[-1] < _LEAST_PROBABILITY:
                raise _unreached(level, threshold, scores, probabilities[-1], given=bool(planned))
            population.advance(level, np.where(scores > level, 0.0, -np.inf))
            probabilities.append(np.exp(pooled(population.log_estimates)[0]))
            _require_above(level, scores := population.scores())
    return SplittingResult(
        probability=float(probabilities[-1]),
        mcse=float(probabilities[-1] * pooled(population.log_estimates)[1]),
        levels=np.array(population.levels),
        probabilities=np.array(probabilities[1:]),
        num_steps=np.array(population.num_steps),
        draws=population.draws(),
        problems=announced(population.problems()),
    )


def _next_level(scores: np.ndarray, survival: float) -> float:
    """A score that some particles are strictly above, even among ties; +inf if all scores are equal."""
    level, lower = np.quantile(scores, 1 - survival, method="lower"), scores[scores < scores.max()]
    if not lower.size:
        return np.inf
    level = min(level, lower.max())
    return float(level if level > -np.inf else np.finfo(np.float32).min)


def _checked_levels(threshold: Any, levels: Any) -> tuple[float, Any]:
    """The threshold, and an iterator over the given levels that ends with it, in the precision of the scores."""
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
            return float(last), iter([*array.tolist(), float(last)])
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
