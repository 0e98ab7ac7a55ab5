"""Sequential importance sampling with resampling: weighted particles that take a step at each time."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc.core import random, validation
from jaxmc.core.density import UserFunction, as_scalar, takes, with_data
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.trees import Numbers, Position, PyTree, conform, stacked, taken
from jaxmc.core.validation import Seed
from jaxmc.core.weights import effective_size, hill_shape, resample
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import SMALL_ARRAYS
from jaxmc.driver import attempts
from jaxmc.driver.engine.comparison import is_in_doubt
from jaxmc.driver.engine.inspection import Inspection
from jaxmc.driver.engine.program import calling_on_cores
from jaxmc.driver.engine.steps import SEED, WORD, step_key
from jaxmc.driver.engine.target import Model, tracing
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.methods.replicates import pooled, population_shape, replicate_problems
from jaxmc.methods.simulation import Simulation, call_for_arrays, seeds, simulation_model

_FEWEST_EFFECTIVE = 5
_LARGEST, _HEAVY_TAIL = 10, 0.7  # weights of a replicate, and their shape beyond which no number of particles will do


@dataclasses.dataclass(frozen=True, eq=False)
class FilterResult:
    """What `particle_filter` gives: the hidden state at each time, given the observations up to that time.

    `sequential_importance_sampling` gives one too, in which a time is a step.

    Attributes:
        mean: of the state, or of what `track` made of it, with time first.
        sd: its standard deviation, with time first.
        mcse: the standard error of `mean`.
        ess: at each time, the particles that one replicate's weights are worth, on average.
        draws: equally weighted states at the last time, as (replicate, particle, ...).
        log_evidence: the log-likelihood of all the observations.
        log_evidence_mcse: its standard error.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.
        running_log_evidence: `log_evidence` as it stood at each time.
        running_log_evidence_mcse: its standard error.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> result = jaxmc.particle_filter(
        ...     draw=jax.random.normal,
        ...     transition=lambda key, x: x + jax.random.normal(key),
        ...     log_likelihood=lambda y, x: norm.logpdf(y, x),
        ...     observations=[2.0, 1.0, 1.0])
        >>> print(result.sd.shape, result.draws.shape)
        (3,) (16, 1000)
    """

    mean: PyTree = dataclasses.field(repr=False)
    sd: PyTree = dataclasses.field(repr=False)
    mcse: PyTree = dataclasses.field(repr=False)
    ess: np.ndarray = dataclasses.field(repr=False)
    draws: Position = dataclasses.field(repr=False)
    log_evidence: float
    log_evidence_mcse: float
    problems: list[Problem]
    running_log_evidence: Numbers = dataclasses.field(default=None, repr=False)
    running_log_evidence_mcse: Numbers = dataclasses.field(default=None, repr=False)


class _Record(NamedTuple):
    """One replicate at one time."""

    log_increment: Numbers
    ess: Numbers
    undefined: Numbers
    mean: PyTree
    variance: PyTree
    largest: Numbers
    """The largest log weights, if their tail is in doubt."""


class Process(Protocol):
    """What the particles follow."""

    @property
    def draw(self) -> UserFunction:
        """The user's `draw(key)`, for the first state."""

    @property
    def wording(self) -> "Wording": ...

    @property
    def guided(self) -> bool:
        """Whether the user's own proposal makes the steps, so that the weights may have no bound."""

    def step(
        self, key: Array, state: Position, time: Array, observation: PyTree, data: PyTree
    ) -> tuple[Position, Array]:
        """The state at `time`, and the log of the factor on its weight."""


class Wording(NamedTuple):
    time: str
    weight: str
    remedy: str


class _Extension(NamedTuple):
    draw: UserFunction
    propose: UserFunction
    wording: Wording = Wording("step", "the log weight", "Raise num_particles, or propose closer to the target.")
    guided: bool = True

    def step(
        self, key: Array, state: Position, time: Array, observation: PyTree, data: PyTree
    ) -> tuple[Position, Array]:
        with tracing("propose"):
            returned = with_data(at_time(self.propose, time), data, 2)(key, state)
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise JaxmcError(
                f"propose must return a pair, (the next state, its log weight), got {type(returned).__name__}."
            )
        moved = conform("propose", jax.tree.map(jnp.asarray, returned[0]), state)
        return moved, as_scalar("As its log weight, propose", returned[1])


@attempts.method
def sequential_importance_sampling(
    draw: UserFunction,
    propose: UserFunction,
    num_steps: int,
    *,
    data: PyTree = None,
    track: UserFunction | None = None,
    resample_below: float = 0.5,
    num_particles: int = 1000,
    num_replicates: int = 16,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> FilterResult:
    """Build weighted draws one step at a time from your own proposal, and estimate each step's normalising constant.

    Args:
        draw: `draw(key)` is the state before the first step, any pytree. Its weight is 1.
        propose: `propose(key, state)` returns the next state and the log of the factor on its weight: the new target,
            over the old target and the chance of this proposal. −inf is a dead end. It may have a last parameter named
            `time`, which counts the steps from 0.
        num_steps: how many to take.
        data: a pytree of arrays, given to each function that takes one more argument.
        track: `track(state)` gives what is summarised in place of the state.
        resample_below: resample whenever the weights' ESS falls below this share of the particles; 0 is never.
        num_particles: in each replicate.
        num_replicates: independent populations, whose spread gives the errors.
        seed: an int or a JAX key. The same seed gives the same result.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        A `FilterResult`, with a row after each step. Its `log_evidence` is the log of the mean weight: the last
        target's normalising constant, such as a count.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> def propose(key, last):  # strings of bits in which no 1 follows a 1
        ...     return jax.random.bernoulli(key) & ~last, jnp.where(last, 0.0, jnp.log(2))
        >>> result = jaxmc.sequential_importance_sampling(lambda key: False, propose, 5)
        >>> print(jnp.exp(result.running_log_evidence).round())
        [ 2.  3.  5.  8. 13.]

    References:
        Rosenbluth and Rosenbluth (1955), Monte Carlo calculation of the average extension of molecular chains.
        Liu and Chen (1998), Sequential Monte Carlo methods for dynamic systems.
    """
    process = _Extension(
        validation.function("draw", draw, "draw(key)"), validation.function("propose", propose, "propose(key, state)")
    )
    steps = np.zeros(validation.whole_number("num_steps", 0 if num_steps is None else num_steps), bool)
    return follow(process, steps, data, track, resample_below, population_shape(num_replicates, num_particles), seed)


def follow(
    process: Process,
    observations: PyTree,
    data: PyTree,
    track: UserFunction | None,
    resample_below: float,
    population: tuple[int, int],
    seed: Seed,
) -> FilterResult:
    """Take a `population` of (replicates, particles) through one step for each of the `observations`."""
    validation.optional_function("track", track, "track(state)")
    share = validation.positive_number(
        "resample_below", "None" if resample_below is None else resample_below, zero=True
    )
    if share > 1:
        raise JaxmcError(f"resample_below must be a share of the particles, from 0 to 1, got {resample_below!r}.")
    (replicates, count), words, space = population, validation.seed_words(seed), _Tracked(process, track)
    first = taken(observations, 0)

    def first_step(key: Array, data: PyTree) -> PyTree:
        return space.step(key, space.start(key, data), jnp.int32(0), first, data)

    model = simulation_model(first_step, data)
    inspection, shared = Inspection(model, SEED), (model.arrays, observations, words)
    function = _filter(space, model, first, count, share)
    compiling = compile_in_background(function, *shared, WORD, options=SMALL_ARRAYS)
    if is_in_doubt(inspection.program, Tiling(count, -1)):
        Simulation(first_step, data, 8).run(words)  # which compares a particle among others with one alone
    program = compiling.result()
    each = calling_on_cores(
        program, lambda index: jax.device_get(program(*shared, np.uint32(index * (count + 1)))), replicates
    )
    draws, records = stacked(each)
    result = _result(draws, jax.tree.map(lambda leaf: leaf.astype(float), records), process.wording)
    result.problems.extend(inspection.problems(seeds))
    return result


class _Tracked(NamedTuple):
    process: Process
    track: UserFunction | None

    def start(self, key: Array, data: PyTree) -> PyTree:
        return call_for_arrays("draw", self.process.draw, data, key)

    def step(
        self, key: Array, state: Position, time: Array, observation: PyTree, data: PyTree
    ) -> tuple[Position, Array, PyTree]:
        """The state at `time`, its log weight, and what is tracked of it."""
        state, log_weight = self.process.step(key, state, time, observation, data)
        tracked = state if self.track is None else call_for_arrays("track", self.track, data, state)
        return state, log_weight.astype(float), jax.tree.map(lambda leaf: leaf.astype(float), tracked)


def _filter(
    space: _Tracked, model: Model, observation: PyTree, count: int, resample_below: float
) -> Callable[..., PyTree]:
    """One replicate's whole filter. Its particles are on the last axis, and use the streams from `offset` on."""

    def start(shared: PyTree, particle: Array) -> PyTree:
        arrays, seed = shared
        return space.start(step_key(seed, particle, WORD), model.assemble(arrays))

    def step(shared: PyTree, per_particle: PyTree) -> PyTree:
        (arrays, seed, time, observation), (particle, state) = shared, per_particle
        key = step_key(seed, particle, time.astype(np.uint32) + 1)
        return space.step(key, state, time, observation, model.assemble(arrays))

    starting = ChainFunction(start, (model.arrays, SEED), WORD)
    stepping = ChainFunction(step, (model.arrays, SEED, np.int32(0), observation), (WORD, starting.shapes))

    def run(arrays: PyTree, observations: PyTree, seed: Array, offset: Array) -> PyTree:
        particles, length = offset + lax.iota(np.uint32, count), len(jax.tree.leaves(observations)[0])
        equal = jnp.full(count, -np.log(count), float)

        def advance(carry: PyTree, row: PyTree) -> PyTree:
            (states, log_weights), (time, observation) = carry, row
            states, new, tracked = stepping((arrays, seed, time, observation), (particles, states), -1)
            # A particle of no weight goes on until it is resampled away, and may well have no next step.
            undefined = ~(new < jnp.inf) & (log_weights > -jnp.inf)
            log_weights = log_weights + jnp.where(new < jnp.inf, new, -jnp.inf)
            log_increment = jax.nn.logsumexp(log_weights)
            log_weights = jnp.where(log_increment > -jnp.inf, log_weights - log_increment, equal)
            weights, ess = jnp.exp(log_weights), effective_size(log_weights)

            def average(values: Array) -> Array:
                return jnp.where(weights > 0, weights * values, 0).sum(axis=-1)

            def resampled() -> PyTree:
                uniform = random.uniform(step_key(seed, offset + count, time.astype(np.uint32)))
                ancestors = resample(log_weights, uniform)
                return jax.tree.map(lambda leaf: leaf[..., ancestors], states), equal

            mean = jax.tree.map(average, tracked)
            variance = jax.tree.map(lambda values, centre: average((values - centre[..., None]) ** 2), tracked, mean)
            due = (ess < resample_below * count) | (time == length - 1)
            carry = lax.cond(due, resampled, lambda: (states, log_weights))
            judged = space.process.guided and count >= 10 * _LARGEST
            largest = lax.top_k(log_weights.astype(np.float32), _LARGEST + 1)[0] if judged else None
            return carry, _Record(log_increment, ess, undefined.sum(), mean, variance, largest)

        rows = (lax.iota(np.int32, length), observations)
        (states, _), records = lax.scan(advance, (starting((arrays, seed), particles, -1), equal), rows)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), states), records

    return run


def _result(draws: Position, records: _Record, wording: Wording) -> FilterResult:
    running = np.cumsum(records.log_increment, axis=1)
    alive = running > -np.inf
    if not alive[:, -1].any():
        raise JaxmcError(
            f"All weights are zero at {wording.time} {np.argmin(alive.any(axis=0))}: {wording.weight} is -inf or NaN "
            f"for every particle. {wording.remedy}"
        )

    def average(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=0, where=alive.reshape(*alive.shape, *[1] * (values.ndim - 2)))

    def between(means: np.ndarray) -> np.ndarray:
        return average((means - average(means)) ** 2)

    def mcse(means: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.sqrt(between(means).T / (alive.sum(axis=0) - 1)).T

    survivors = np.where(alive[:, -1], np.arange(len(alive)), alive[:, -1].argmax())
    log_evidence, log_evidence_mcse = np.transpose([pooled(column) for column in running.T])
    return FilterResult(
        mean=jax.tree.map(average, records.mean),
        sd=jax.tree.map(lambda inner, means: np.sqrt(average(inner) + between(means)), records.variance, records.mean),
        mcse=jax.tree.map(mcse, records.mean),
        ess=average(records.ess),
        draws=taken(draws, survivors),
        log_evidence=float(log_evidence[-1]),
        log_evidence_mcse=float(log_evidence_mcse[-1]),
        problems=[
            *_problems(average(records.ess), records.undefined, records.largest, wording),
            *replicate_problems(running[:, -1], wording.remedy),
        ],
        running_log_evidence=log_evidence,
        running_log_evidence_mcse=log_evidence_mcse,
    )


def _problems(ess: np.ndarray, undefined: np.ndarray, largest: np.ndarray, wording: Wording) -> Iterator[Problem]:
    if undefined.any():
        yield Problem(
            "nonfinite",
            f"For {undefined.sum():,.0f} particles {wording.weight} was NaN or +inf, first at {wording.time} "
            f"{undefined.any(axis=0).argmax()}, and their weight was taken as zero. If that is meant, return -inf.",
        )
    if ess.min() < _FEWEST_EFFECTIVE:
        yield Problem(
            "low_ess",
            f"At {wording.time} {ess.argmin()} the weights are worth only {ess.min():.1f} particles a replicate, so "
            f"they may have lost the state. {wording.remedy}",
        )
    elif largest is not None:
        shapes = np.nan_to_num(hill_shape(largest, _LARGEST)).mean(axis=0)
        # The worst of many times is high by chance, by this share of its value.
        chance = np.sqrt(2 * np.log(shapes.size) / (_LARGEST * len(largest)))
        if shapes.max() > _HEAVY_TAIL * max(0.85 + chance, 1):
            yield Problem(
                "heavy_tails",
                f"At {wording.time} {shapes.argmax()} the largest weights have a Pareto shape of {shapes.max():.2f}, "
                "so the particles probably miss part of the target, and the errors are too small. Propose from "
                "heavier tails, resample more often, or raise num_particles.",
            )


def at_time(function: UserFunction, time: Array, arguments: int = 2) -> UserFunction:
    """`function`, given the `time` if it has such a parameter after its first `arguments`."""
    return functools.partial(function, time=time) if takes(function, "time", after=arguments) else function
