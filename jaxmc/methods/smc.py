"""Adaptive tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006; Jasra and others, 2011)."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core import validation
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.tempering import temper
from jaxmc.core.trees import Position, PyTree, taken
from jaxmc.core.weights import effective_size
from jaxmc.driver import attempts
from jaxmc.driver.checks.phase_transition import EVALUATIONS, missed_peak
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.kernels.hamiltonian.hmc import hmc
from jaxmc.methods.mover import DensityPath
from jaxmc.methods.moves import Stage
from jaxmc.methods.particle_draws import ParticleDraws, recorded
from jaxmc.methods.population import Arguments, Method, Population, evolve
from jaxmc.methods.reference import with_reference
from jaxmc.methods.replicates import equally_weighted, pooled
from jaxmc.methods.simulation import call_for_number

_MOST_STAGES = 2000
_QUARTER_TURN = 1.5  # about π / 2, the trajectory length after which HMC on a standard normal has forgotten its start


@dataclasses.dataclass(frozen=True, eq=False)
class SMCResult(ParticleDraws):
    """What `smc` gives: draws from the target, and its normalising constant.

    Attributes:
        draws: equally weighted, as (replicate, particle, ...). The spread of the replicates' means gives an error.
        log_evidence: the estimate of log ∫ exp(logdensity), which for a posterior is the log marginal likelihood.
        log_evidence_mcse: its standard error, from the spread of the replicates.
        betas: the inverse temperature after each stage.
        num_steps: the kernel's steps at each stage.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> def logdensity(x):  # a standard normal prior, and one observation of 2 with noise of sd 1
        ...     return norm.logpdf(x) + norm.logpdf(2.0, x)
        >>> result = jaxmc.smc(logdensity, jax.random.normal, norm.logpdf)
        >>> print(result.draws.shape, result.betas[-1])
        (16, 1000) 1.0
    """

    betas: np.ndarray = dataclasses.field(repr=False)
    num_steps: np.ndarray = dataclasses.field(repr=False)
    problems: list[Problem]


@attempts.method
def smc(
    logdensity: Callable[..., Any],
    draw: Callable[..., Any] | None = None,
    reference: Callable[..., Any] | None = None,
    *,
    kernel: Kernel | None = None,
    data: PyTree = None,
    support: PyTree = None,
    num_particles: int = 1000,
    num_replicates: int = 16,
    num_steps: int | None = None,
    ess_fraction: float = 0.7,
    seed: Any = 0,
    progress: bool | None = None,
    directory: str | os.PathLike[str] | None = None,
    devices: Any = None,
    dtype: DTypeLike | None = None,
    track: Callable[..., PyTree] | None = None,
    init: Position = None,
) -> SMCResult:
    """Temper particles from a reference, such as the prior, to the target, and estimate log ∫ exp(logdensity).

    In adaptive sequential Monte Carlo, each stage raises the inverse temperature, resamples and moves the particles.
    Where they are in several modes, they also jump between those. For a phase transition, use `nested_sampling`.
    Ctrl-C saves a checkpoint if there is a `directory`, and raises `KeyboardInterrupt`.

    Args:
        logdensity: `logdensity(position)` is the target. For a posterior, it is the log-prior plus the log-likelihood.
        draw: `draw(key)` is one position drawn from the reference.
        reference: `reference(position)` is its log-density, normalised. Leave out both for a NumPyro, PyMC or Bambi
            model, to start from its prior.
        kernel: moves the particles; by default HMC, or for a `black_box` with no gradient proposals that are fitted to
            them. What it leaves at None is tuned at every stage. It cannot be an ensemble or a tempering kernel.
        data: a pytree of arrays, given to each function that takes one more argument.
        support: constraints that mirror the position in whole or in part, as `{"tau": jaxmc.positive}` does.
        num_particles: in each replicate.
        num_replicates: independent populations, whose spread gives the error.
        num_steps: of the kernel at each stage. None takes as many as copies of a particle need to forget each other.
        ess_fraction: the share of the effective sample size that each stage's weights keep. More means more stages.
        seed: an int or a JAX key. The same seed gives the same result.
        progress: None shows a bar on a terminal or in a notebook. True also writes occasional lines to a log.
        directory: a new or empty folder for checkpoints. The same call again goes on where the run stopped, with the
            result of an unbroken run, or returns that result if it is finished. Any other call is refused.
        devices: a platform such as "gpu", a number of devices, or a list of `jax.Device`. One that is absent is an
            error. By default, all of this process's devices on JAX's default platform.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.
        track: `track(position)` or `track(position, data)` gives what the draws hold in place of the position.
        init: has no effect. It lets a converter's keywords be given as they are.

    Returns:
        An `SMCResult`, with `draws`, `log_evidence`, `log_evidence_mcse`, `problems` and `summary()`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> def logdensity(x):  # a standard normal prior, and one observation of 2 with noise of sd 1
        ...     return norm.logpdf(x) + norm.logpdf(2.0, x)
        >>> result = jaxmc.smc(logdensity, jax.random.normal, norm.logpdf)
        >>> print(f"{result.draws.mean():.1f} {result.log_evidence:.0f}")  # exactly 1 and -2.27
        1.0 -2

    References:
        Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
        Jasra, Stephens, Doucet and Tsagaris (2011), Inference for Lévy-driven stochastic volatility models via adaptive
            sequential Monte Carlo.
    """
    validation.positive_number("ess_fraction", ess_fraction, below=1)
    validation.optional_function("track", track, "track(position)")
    arguments = Arguments(
        kernel, data, support, num_replicates, num_particles, num_steps, seed, progress, directory, devices
    )
    draw, reference, arguments = with_reference(logdensity, draw, reference, init, arguments)
    path = tempered_path(logdensity, draw, reference)

    def next_beta(population: Population) -> Stage | None:
        if (beta := max(population.tally.levels, default=0.0)) >= 1:
            return None
        require_weights(values := population.scores(), f"at β = {beta:.3g}")
        if len(population.tally.levels) == _MOST_STAGES:
            raise JaxmcError(
                f"β has only reached {beta:.3g} after {_MOST_STAGES:,} stages. Check that the target has a finite "
                "integral; if so, lower ess_fraction or use a reference nearer to it."
            )
        step = _largest_step(values[values > -np.inf], 1 - beta, ess_fraction)
        return Stage(1.0 if step == 1 - beta else beta + step, step * values, summits=population.summits())

    default = hmc(trajectory_length=_QUARTER_TURN, metric="auto", target_acceptance=0.85)
    population = evolve(Method("smc", path, next_beta, default, {"ess_fraction": ess_fraction}, EVALUATIONS), arguments)
    log_estimates = population.tally.log_estimates
    log_evidence, mcse = pooled(log_estimates)
    draws = equally_weighted(population.draws(), log_estimates, population.own_generator(0))
    problems = list(population.problems(population.draws(), log_estimates))
    problems += _missed_peak(population, logdensity, draws)
    return SMCResult(
        **recorded(population, draws, logdensity, track),
        log_evidence=log_evidence,
        log_evidence_mcse=mcse,
        betas=np.array(population.tally.levels),
        num_steps=np.array(population.tally.num_steps),
        problems=problems,
    )


def _missed_peak(population: Population, logdensity: Callable[..., Any], draws: Position) -> list[Problem]:
    program = population.inspection.program
    if population.flat:
        return missed_peak(program, population.flat, population.at_level(1.0), draws)
    position = taken(draws, (0, 0))
    if not FlatDensity.suits(population.moves.tuner.kernel, position, population.support, math.inf):
        return []

    def target(x: Position, data: PyTree = None) -> Array:
        return call_for_number("logdensity", logdensity, data, x)

    model = dataclasses.replace(population.model, logdensity=target)
    flat = FlatDensity.for_search(model, position, population.support, EVALUATIONS)
    return missed_peak(program, flat, flat, draws)


def tempered_path(
    logdensity: Callable[..., Any], draw: Callable[..., Any], reference: Callable[..., Any]
) -> DensityPath:
    """From the reference to the target, by β. The score is the log-likelihood, the one less the other."""
    validation.function("logdensity", logdensity, "logdensity(position)")
    validation.function("reference", reference, "reference(position)")
    target = functools.partial(call_for_number, "logdensity", logdensity)
    base = functools.partial(call_for_number, "reference", reference)

    def density(beta: Any, data: PyTree) -> Density:
        return temper(Density(functools.partial(target, data), data=data), beta, functools.partial(base, data))

    def log_likelihood(position: Position, data: PyTree) -> Array:
        return target(data, position) - base(data, position)

    return DensityPath(draw, 0.0, density, log_likelihood, np.multiply, base, "reference")


def _largest_step(values: np.ndarray, most: float, ess_fraction: float) -> float:
    """The rise in β whose weights keep the share asked for, by bisecting its logarithm."""

    def enough(step: float) -> bool:
        return bool(effective_size(step * values) >= ess_fraction * values.size)

    if enough(most):
        return most
    low, high = np.log(1e-300), np.log(most)
    for _ in range(17):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def require_weights(values: np.ndarray, where: str) -> None:
    if values.max() == -np.inf:
        raise JaxmcError(
            f"All weights are zero: logdensity is -inf or NaN at each of the {values.size:,} particles. Check it at a "
            "draw from the reference, and use a reference that covers the target."
        )
    if values.max() == np.inf:
        raise JaxmcError(
            f"A weight is infinite {where}. logdensity must be below +inf, and the reference finite wherever "
            "logdensity is."
        )
