"""Multilevel splitting: a rare event's probability as a product of likely ones, P(S > ℓₖ₊₁ | S > ℓₖ)."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core import validation
from jaxmc.core.density import Density, UserDensity, UserFunction
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.core.validation import Seed
from jaxmc.driver import attempts
from jaxmc.driver.engine.target import host_array
from jaxmc.kernels.random_walk import random_walk
from jaxmc.methods import routes
from jaxmc.methods.mover import DensityPath
from jaxmc.methods.moves import Stage
from jaxmc.methods.population import Arguments, Method, Population, evolve
from jaxmc.methods.replicates import equally_weighted, pooled
from jaxmc.methods.simulation import call_for_number

_LEAST_PROBABILITY = 1e-100


@dataclasses.dataclass(frozen=True, eq=False)
class SplittingResult:
    """What `splitting` gives: the probability of a rare event, and draws given that it happens.

    Attributes:
        probability: the estimate of P(score > threshold).
        mcse: its standard error, from the spread of the replicates.
        levels: the rising scores that the particles passed. The last is the threshold.
        probabilities: of a score above each level.
        num_steps: the kernel's steps at each level.
        draws: positions whose score is above the threshold, as (replicate, particle, ...).
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> result = jaxmc.splitting(lambda z: z, 3.0, jax.random.normal, norm.logpdf, levels=[1.0, 2.0])
        >>> print(result.levels, result.draws.min() > 3)
        [1. 2. 3.] True
    """

    probability: float
    mcse: float
    levels: np.ndarray = dataclasses.field(repr=False)
    probabilities: np.ndarray = dataclasses.field(repr=False)
    num_steps: np.ndarray = dataclasses.field(repr=False)
    draws: Position = dataclasses.field(repr=False)
    problems: list[Problem]


@attempts.method
def splitting(
    score: UserDensity,
    threshold: float,
    draw: UserFunction,
    logdensity: UserDensity,
    *,
    kernel: Kernel | None = None,
    levels: Numbers = None,
    data: PyTree = None,
    support: PyTree = None,
    num_particles: int = 1000,
    num_replicates: int = 16,
    num_steps: int | None = None,
    survival: float = 0.3,
    seed: Seed = 0,
    progress: bool | None = None,
    directory: str | os.PathLike[str] | None = None,
    devices: Any = None,
    dtype: DTypeLike | None = None,
) -> SplittingResult:
    """The probability that `score(x)` is strictly above `threshold`, down to 1e-100, by multilevel splitting.

    It is also called subset simulation. Each stage keeps the particles above a level, copies them and moves them.
    With real positions, a wider search looks for routes to the event that lose at first, and particles jump to them.
    Ctrl-C saves a checkpoint if there is a `directory`, and raises `KeyboardInterrupt`.

    Args:
        score: `score(x)` is one number, which should rise gradually towards the event. Ties are allowed.
        threshold: the score that the event exceeds.
        draw: `draw(key)` is one position x.
        logdensity: `logdensity(x)` is its log-density, up to a constant.
        kernel: moves the particles above each level; `random_walk()` by default, `transposition()` for permutations.
            What it leaves at None is tuned at every level. It cannot be an ensemble or a tempering kernel.
        levels: rising scores on the way to the threshold. None places them by `survival`.
        data: a pytree of arrays, given to each function that takes one more argument.
        support: constraints that mirror the position in whole or in part, as `{"tau": jaxmc.positive}` does.
        num_particles: in each replicate.
        num_replicates: independent populations, whose spread gives the error.
        num_steps: of the kernel at each stage. None takes as many as copies of a particle need to forget each other.
        survival: the share of the particles that is above each level that is placed. More means more levels.
        seed: an int or a JAX key. The same seed gives the same result.
        progress: None shows a bar on a terminal or in a notebook. True also writes occasional lines to a log.
        directory: a new or empty folder for checkpoints. The same call again goes on where the run stopped, with the
            result of an unbroken run, or returns that result if it is finished. Any other call is refused.
        devices: a platform such as "gpu", a number of devices, or a list of `jax.Device`. One that is absent is an
            error. By default, all of this process's devices on JAX's default platform.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        A `SplittingResult`, with the `probability`, its `mcse`, `draws` given the event, and `problems`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> result = jaxmc.splitting(lambda z: z, 6.0, jax.random.normal, norm.logpdf)
        >>> print(round(result.probability * 1e9))  # exactly 0.987
        1

    References:
        Au and Beck (2001), Estimation of small failure probabilities in high dimensions by subset simulation.
        Cérou, Del Moral, Furon and Guyader (2012), Sequential Monte Carlo for rare event estimation.
    """
    validation.function("score", score, "score(position)")
    validation.function("logdensity", logdensity, "logdensity(position)")
    validation.positive_number("survival", survival, below=1)
    threshold, planned = _checked_levels(threshold, levels)
    unrestricted = functools.partial(call_for_number, "logdensity", logdensity)

    def scored(position: Position, data: PyTree) -> Array:
        return call_for_number("score", score, data, position).astype(float)

    @functools.cache
    def scouts(population: Population) -> routes.Scouts | None:
        return routes.Scouts(population, population.flat, threshold) if population.flat else None

    def next_level(population: Population) -> Stage | None:
        tally, scores = population.tally, population.scores()
        require_above(level := max(tally.levels, default=-np.inf), scores)
        if level >= threshold:
            return None
        level = planned[len(tally.levels)] if planned else min(_quantile_level(scores, survival), threshold)
        probability = np.exp(tally.log_means[-1]) if tally.levels else 1.0
        if not (scores > level).any() or probability < _LEAST_PROBABILITY:
            raise _unreached(level, threshold, scores, probability, given=bool(planned))
        guide = functools.partial(found.groups, level) if (found := scouts(population)) else None
        return Stage(level, np.where(scores > level, 0.0, -np.inf), guide)

    path = cut_off_path(draw, scored, unrestricted, "logdensity")
    arguments = Arguments(
        kernel, data, support, num_replicates, num_particles, num_steps, seed, progress, directory, devices
    )
    facts = {"threshold": threshold, "levels": planned, "survival": survival}
    population = evolve(Method("splitting", path, next_level, random_walk(), facts, routes.EVALUATIONS), arguments)
    probabilities, log_estimates = np.exp(population.tally.log_means), population.tally.log_estimates
    problems = list(population.problems(population.draws(), log_estimates))
    if (found := scouts(population)) and all(problem.kind != "missed_mode" for problem in problems):
        problems += found.problems(found.flat.vectors(population.cloud.positions))
    return SplittingResult(
        probability=float(probabilities[-1]),
        mcse=float(probabilities[-1] * pooled(log_estimates)[1]),
        levels=np.array(population.tally.levels),
        probabilities=probabilities,
        num_steps=np.array(population.tally.num_steps),
        draws=equally_weighted(population.draws(), log_estimates, population.own_generator(0)),
        problems=problems,
    )


def cut_off_path(
    draw: UserFunction,
    score: Callable[[Position, PyTree], Array],
    first: Callable[[PyTree, Position], Array],
    first_name: str,
) -> DensityPath:
    """The first density, where the score is strictly above the level."""

    def density(level: Array, data: PyTree) -> Density:
        base = functools.partial(first, data)

        def above(position: Position) -> Array:
            return jnp.where((score(position, data) > level) | (level == -np.inf), base(position), -jnp.inf)

        # A reference tells a kernel that knows the model's own conditionals or changes that they no longer hold.
        return Density(above, data=data, beta=1.0, reference=base)

    def log_factor(level: float, scores: np.ndarray) -> np.ndarray:
        return np.where((scores > level) | (level == -np.inf), 0, -np.inf)

    return DensityPath(draw, -np.inf, density, score, log_factor, first, first_name)


def _quantile_level(scores: np.ndarray, survival: float) -> float:
    """A score that some particles are strictly above, even among ties; +inf if all scores are equal."""
    level, lower = np.quantile(scores, 1 - survival, method="lower"), scores[scores < scores.max()]
    if not lower.size:
        return np.inf
    level = min(level, lower.max())
    return float(level if level > -np.inf else np.finfo(np.float32).min)


def _checked_levels(threshold: float, levels: Numbers | None) -> tuple[float, list[float] | None]:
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


def require_above(level: float, scores: np.ndarray, slack: float = 0.0) -> None:
    # A score may round differently where it is computed a second time.
    if strays := np.count_nonzero(scores < level - slack - 1e-4 * (1 + abs(level))):
        raise JaxmcError(
            f"The kernel moved {strays:,} particles below the level {level:g}, so it does not follow the density that "
            "it is given. Use one that evaluates the density, such as jaxmc.metropolis_hastings."
        )
