"""Adaptive tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006; Jasra and others, 2011)."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxmc.core import checks
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.core.kernel import Kernel
from jaxmc.core.tempering import temper
from jaxmc.core.weights import effective_size
from jaxmc.driver.engine.tiles import Cores
from jaxmc.kernels.hamiltonian.hmc import hmc
from jaxmc.methods.population import Path, Population
from jaxmc.methods.replicates import pooled, population_shape
from jaxmc.methods.tiled import call_for_number

_MOST_STAGES = 2000
_QUARTER_TURN = 1.5  # of a whitened normal. Where that is too short, the number of steps makes up for it.


@dataclasses.dataclass(frozen=True, eq=False)
class SMCResult:
    """Draws from the target, and its normalising constant."""

    draws: Any = dataclasses.field(repr=False)
    """Equally weighted, as (replicate, particle, ...). The spread of the replicates' means gives a mean's error."""
    log_evidence: float
    log_evidence_mcse: float
    betas: np.ndarray = dataclasses.field(repr=False)
    """The inverse temperature after each stage."""
    num_steps: np.ndarray = dataclasses.field(repr=False)
    """The kernel's steps at each stage."""
    problems: list[Problem]


@checks.strict_keywords
def smc(
    logdensity: Callable[..., Any],
    draw: Callable[..., Any],
    reference: Callable[..., Any],
    *,
    kernel: Kernel | None = None,
    data: Any = None,
    support: Any = None,
    num_particles: int = 1000,
    num_replicates: int = 16,
    num_steps: int | None = None,
    ess_fraction: float = 0.7,
    seed: Any = 0,
) -> SMCResult:
    """Temper particles from a reference, such as the prior, to the target, and estimate log ∫ exp(logdensity).

    Each function may take `data` as a further argument.

    Args:
        logdensity: the target: for a posterior, the log-prior plus the log-likelihood.
        draw: `draw(key)` is one position drawn from the reference.
        reference: `reference(position)` is its log-density, normalised.
        kernel: moves the particles; HMC by default. What it leaves at None is tuned at every stage.
        num_particles: in each replicate.
        num_replicates: independent populations, whose spread gives the error.
        num_steps: of the kernel at each stage. None takes as many as copies of a particle need to forget each other.
        ess_fraction: the share of the effective sample size that each stage's weights keep. More means more stages.
    """
    checks.function("logdensity", logdensity, "logdensity(position)")
    checks.function("reference", reference, "reference(position)")
    checks.positive_number("ess_fraction", ess_fraction, below=1)
    target = functools.partial(call_for_number, "logdensity", logdensity)
    base = functools.partial(call_for_number, "reference", reference)

    def density(beta: Any, data: Any) -> Density:
        return temper(Density(functools.partial(target, data), data=data), beta, functools.partial(base, data))

    def log_likelihood(position: Any, data: Any) -> Array:
        return target(data, position) - base(data, position)

    path = Path(draw, 0.0, density, log_likelihood, base, "reference")
    shape = population_shape(num_replicates, num_particles)
    kernel = hmc(trajectory_length=_QUARTER_TURN, metric="auto", target_acceptance=0.85) if kernel is None else kernel
    with contextlib.closing(Cores()) as cores:
        population = Population(cores, path, kernel, shape, data=data, support=support, num_steps=num_steps, seed=seed)
        beta = 0.0
        while beta < 1:
            values = population.scores()
            _require_weights(values, beta, len(population.levels))
            step = _largest_step(values[values > -np.inf], 1 - beta, ess_fraction)
            beta = 1.0 if step == 1 - beta else beta + step
            population.advance(beta, step * values)
    log_evidence, mcse = pooled(population.log_estimates)
    return SMCResult(
        draws=population.draws(),
        log_evidence=log_evidence,
        log_evidence_mcse=mcse,
        betas=np.array(population.levels),
        num_steps=np.array(population.num_steps),
        problems=announced(population.problems()),
    )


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


def _require_weights(values: np.ndarray, beta: float, stages: int) -> None:
    if values.max() == -np.inf:
        raise JaxmcError(
            f"All weights are zero: logdensity is -inf or NaN at each of the {values.size:,} particles. Check it at a "
            "draw from the reference, and use a reference that covers the target."
        )
    if values.max() == np.inf:
        raise JaxmcError(
            f"A weight is infinite at β = {beta:.3g}. logdensity must be below +inf, and the reference finite "
            "wherever logdensity is."
        )
    if stages == _MOST_STAGES:
        raise JaxmcError(
            f"β has only reached {beta:.3g} after {stages:,} stages. Check that the target has a finite integral; if "
            "so, lower ess_fraction or use a reference nearer to it."
        )
