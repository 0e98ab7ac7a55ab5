"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), resampling when half the weights' ESS is lost."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.density import takes
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.core.trees import Position, PyTree, conform, leaf_names, select, stacked
from jaxmc.core.weights import effective_size, resample
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import SMALL_ARRAYS
from jaxmc.driver.engine.cores import on_cores
from jaxmc.driver.engine.inspection import Inspection
from jaxmc.driver.engine.steps import SEED, WORD, step_key
from jaxmc.driver.engine.target import Model, host_arrays, plain_data
from jaxmc.methods.replicates import pooled, population_shape, replicate_problems
from jaxmc.methods.simulation import call_for_arrays, call_for_number, seeds, simulation_model

_FEWEST_EFFECTIVE = 5
_REMEDY = "Raise num_particles, and check that the model can explain every observation."


@dataclasses.dataclass(frozen=True, eq=False)
class FilterResult:
    """What `particle_filter` gives: the hidden state at each time, given the observations up to that time.

    Attributes:
        mean: of the state, or of what `track` made of it, with time first.
        sd: its standard deviation, with time first.
        mcse: the standard error of `mean`.
        ess: at each time, the particles that one replicate's weights are worth, on average.
        draws: equally weighted states at the last time, as (replicate, particle, ...).
        log_evidence: the log-likelihood of all the observations.
        log_evidence_mcse: its standard error.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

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


class _Record(NamedTuple):
    """One replicate at one time."""

    log_increment: Any
    ess: Any
    undefined: Any
    mean: PyTree
    variance: PyTree


class _StateSpace(NamedTuple):
    draw: Callable[..., Any]
    transition: Callable[..., Any]
    log_likelihood: Callable[..., Any]
    track: Callable[..., Any] | None

    def start(self, key: Array, data: PyTree) -> PyTree:
        return call_for_arrays("draw", self.draw, data, key)

    def step(
        self, key: Array, state: Position, time: Array, observation: PyTree, data: PyTree
    ) -> tuple[Position, Array, PyTree]:
        """The state at `time`, its log weight, and what is tracked of it."""
        moved = call_for_arrays("transition", _at(self.transition, time), data, key, state)
        state = select(time > 0, conform("transition", moved, state), state)
        log_weight = call_for_number("log_likelihood", _at(self.log_likelihood, time), data, observation, state)
        missing = jnp.array([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(observation)]).all()
        tracked = state if self.track is None else call_for_arrays("track", self.track, data, state)
        tracked = jax.tree.map(lambda leaf: leaf.astype(float), tracked)
        return state, jnp.where(missing, 0, log_weight).astype(float), tracked


@validation.strict_keywords
def particle_filter(
    draw: Callable[..., Any],
    transition: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    observations: PyTree,
    *,
    data: PyTree = None,
    track: Callable[..., Any] | None = None,
    num_particles: int = 1000,
    num_replicates: int = 16,
    seed: Any = 0,
) -> FilterResult:
    """Follow a hidden Markov process, continuous or discrete, through its observations.

    This is the bootstrap filter. New data of the same shape compile nothing. `transition` and `log_likelihood` may
    have a last parameter named `time`, the index of the observation.

    Args:
        draw: `draw(key)` is the state, any pytree, at the time of the first observation.
        transition: `transition(key, state)` draws the next state.
        log_likelihood: `log_likelihood(observation, state)` is the log-density of one observation.
        observations: a pytree of arrays with time first. An observation that is all NaN is skipped.
        data: a pytree of arrays, given to each function that takes one more argument.
        track: `track(state)` gives what is summarised in place of the state.
        num_particles: in each replicate.
        num_replicates: independent filters, whose spread gives the errors.
        seed: an int or a JAX key. The same seed gives the same result.

    Returns:
        A `FilterResult`, with the filtered `mean` and `sd` at each time, the `log_evidence` and `problems`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> result = jaxmc.particle_filter(
        ...     draw=jax.random.normal,
        ...     transition=lambda key, x: x + jax.random.normal(key),
        ...     log_likelihood=lambda y, x: norm.logpdf(y, x),
        ...     observations=[2.0, 1.0, 1.0])
        >>> print(result.mean.round(1))  # as the Kalman filter gives
        [1. 1. 1.]

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state estimation.
    """
    space = _StateSpace(
        validation.function("draw", draw, "draw(key)"),
        validation.function("transition", transition, "transition(key, state)"),
        validation.function("log_likelihood", log_likelihood, "log_likelihood(observation, state)"),
        None if track is None else validation.function("track", track, "track(state)"),
    )
    (replicates, count), words = population_shape(num_replicates, num_particles), validation.seed_words(seed)
    observations = _checked_observations(observations)
    first = jax.tree.map(lambda leaf: leaf[0], observations)
    model = simulation_model(lambda key, data: space.step(key, space.start(key, data), jnp.int32(0), first, data), data)
    inspection, shared = Inspection(model, SEED), (model.arrays, observations, words)
    function = _filter(space, model, first, count)
    program = compile_in_background(function, *shared, WORD, options=SMALL_ARRAYS).result()
    each = on_cores(lambda index: jax.device_get(program(*shared, np.uint32(index * (count + 1)))), replicates)
    draws, records = stacked(each)
    result = _result(draws, jax.tree.map(lambda leaf: leaf.astype(float), records))
    result.problems.extend(inspection.problems(seeds))
    announced(result.problems)
    return result


def _filter(space: _StateSpace, model: Model, observation: PyTree, count: int) -> Callable[..., Any]:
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
            undefined = ~(new < jnp.inf)
            log_weights = log_weights + jnp.where(undefined, -jnp.inf, new)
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
            carry = lax.cond((ess < count / 2) | (time == length - 1), resampled, lambda: (states, log_weights))
            return carry, _Record(log_increment, ess, undefined.sum(), mean, variance)

        rows = (lax.iota(np.int32, length), observations)
        (states, _), records = lax.scan(advance, (starting((arrays, seed), particles, -1), equal), rows)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), states), records

    return run


def _result(draws: Position, records: _Record) -> FilterResult:
    running = np.cumsum(records.log_increment, axis=1)
    alive = running > -np.inf
    if not alive[:, -1].any():
        raise JaxmcError(
            f"All weights are zero at observation {np.argmin(alive.any(axis=0))}: log_likelihood is -inf or NaN for "
            f"every particle. {_REMEDY}"
        )

    def average(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=0, where=alive.reshape(*alive.shape, *[1] * (values.ndim - 2)))

    def between(means: np.ndarray) -> np.ndarray:
        return average((means - average(means)) ** 2)

    def mcse(means: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.sqrt(between(means).T / (alive.sum(axis=0) - 1)).T

    survivors = np.where(alive[:, -1], np.arange(len(alive)), alive[:, -1].argmax())
    log_evidence, log_evidence_mcse = pooled(running[:, -1])
    return FilterResult(
        mean=jax.tree.map(average, records.mean),
        sd=jax.tree.map(lambda inner, means: np.sqrt(average(inner) + between(means)), records.variance, records.mean),
        mcse=jax.tree.map(mcse, records.mean),
        ess=average(records.ess),
        draws=jax.tree.map(lambda leaf: leaf[survivors], draws),
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
        problems=[*_problems(average(records.ess), records.undefined), *replicate_problems(running[:, -1], _REMEDY)],
    )


def _problems(ess: np.ndarray, undefined: np.ndarray) -> Iterator[Problem]:
    if undefined.any():
        yield Problem(
            "nonfinite",
            f"log_likelihood was NaN or +inf for {undefined.sum():,.0f} particles, first at observation "
            f"{undefined.any(axis=0).argmax()}, and their weight was taken as zero. If that is meant, return -inf.",
        )
    if ess.min() < _FEWEST_EFFECTIVE:
        yield Problem(
            "low_ess",
            f"At observation {ess.argmin()} the weights are worth only {ess.min():.1f} particles a replicate, so the "
            f"filter may have lost the state. {_REMEDY}",
        )


def _at(function: Callable[..., Any], time: Array) -> Callable[..., Any]:
    return functools.partial(function, time=time) if takes(function, "time", after=2) else function


def _checked_observations(observations: PyTree) -> PyTree:
    arrays = jax.tree.map(np.asarray, plain_data(observations))
    leaves = jax.tree.leaves(arrays)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        found = {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in zip(leaf_names(arrays), leaves, strict=True)}
        raise JaxmcError(f"observations must be arrays of numbers that all begin with one time axis, got {found}.")
    return host_arrays(arrays)
