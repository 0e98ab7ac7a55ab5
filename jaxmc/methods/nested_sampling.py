"""Nested sampling (Skilling, 2006) in its sequential Monte Carlo form (Salomone and others, 2018).

Particles follow the prior above a rising likelihood level. The share that passes each level estimates the prior mass X
above it, as in splitting, and the shell of those that do not adds X · mean(L · [in the shell]) to the evidence. The sum
is unbiased at whatever level it stops, as the last shell holds all that are left; and ties need no breaking.
"""

import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmc.adaptation.mixtures import clusters, mass
from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, PyTree, finite_rows
from jaxmc.core.weights import log_mean_exp, resample
from jaxmc.driver import attempts
from jaxmc.driver.checks.phase_transition import EVALUATIONS, HIGHEST
from jaxmc.driver.checks.problems import precision_problems
from jaxmc.methods.moves import Stage
from jaxmc.methods.particle_draws import ParticleDraws, recorded
from jaxmc.methods.population import Arguments, Method, Population, evolve
from jaxmc.methods.reference import with_reference
from jaxmc.methods.replicates import equally_weighted, pooled
from jaxmc.methods.smc import require_weights, tempered_path
from jaxmc.methods.splitting import cut_off_path, require_above

_MOST_NATS = 5000  # of prior mass
_REMAINDER, _BLIND_REMAINDER = 0.05, 1e-4  # of the evidence, at the stop; the second where no climb can follow
_LEAST_PEAK = 0.002
_ROUNDINGS = 4
_CLIMB, _LAST_SHELL, _WEIGHTS = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class NestedSamplingResult(ParticleDraws):
    """What `nested_sampling` gives: draws from the target, and its normalising constant.

    Attributes:
        draws: equally weighted, as (replicate, particle, ...). The spread of the replicates' means gives an error.
        log_evidence: the estimate of log ∫ exp(logdensity), which for a posterior is the log marginal likelihood.
        log_evidence_mcse: its standard error, from the spread of the replicates.
        levels: the rising log-likelihoods that the particles passed.
        log_volumes: the log of the reference's mass above each level.
        num_steps: the kernel's steps at each level.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> def logdensity(x):  # a standard normal prior, and one observation of 2 with noise of sd 1
        ...     return norm.logpdf(x) + norm.logpdf(2.0, x)
        >>> result = jaxmc.nested_sampling(logdensity, jax.random.normal, norm.logpdf)
        >>> print(result.draws.shape, f"{result.log_volumes[0]:.1f}")
        (16, 1000) -0.7
    """

    levels: np.ndarray = dataclasses.field(repr=False)
    log_volumes: np.ndarray = dataclasses.field(repr=False)
    num_steps: np.ndarray = dataclasses.field(repr=False)
    problems: list[Problem]


@attempts.method
def nested_sampling(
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
    ess_fraction: float = 0.5,
    seed: Any = 0,
    progress: bool | None = None,
    directory: str | os.PathLike[str] | None = None,
    devices: Any = None,
    dtype: DTypeLike | None = None,
    track: Callable[..., PyTree] | None = None,
    init: Position = None,
) -> NestedSamplingResult:
    """Estimate log ∫ exp(logdensity), and draw from it, by raising a floor under the likelihood. It needs no gradient.

    Each stage replaces the live points (particles) of lowest likelihood, which is the target over the reference. So it
    crosses phase transitions, which `smc` and tempering do not. The likelihood may have plateaus, and may be zero.
    Ctrl-C saves a checkpoint if there is a `directory`, and raises `KeyboardInterrupt`.

    Args:
        logdensity: `logdensity(position)` is the target. For a posterior, it is the log-prior plus the log-likelihood.
        draw: `draw(key)` is one position drawn from the reference.
        reference: `reference(position)` is its log-density, normalised. Leave out both for a NumPyro, PyMC or Bambi
            model, to start from its prior.
        kernel: moves the particles above each level; by default, proposals from a mixture that is fitted to them. What
            it leaves at None is tuned at every stage. It cannot be an ensemble or a tempering kernel.
        data: a pytree of arrays, given to each function that takes one more argument.
        support: constraints that mirror the position in whole or in part, as `{"tau": jaxmc.positive}` does.
        num_particles: in each replicate.
        num_replicates: independent populations, whose spread gives the error.
        num_steps: of the kernel at each stage. None takes as many as copies of a particle need to forget each other.
        ess_fraction: the share of the particles that outlives each stage. More means more stages.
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
        A `NestedSamplingResult`, with `draws`, `log_evidence`, `log_evidence_mcse`, `problems` and `summary()`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> def logdensity(x):  # a standard normal prior, and one observation of 2 with noise of sd 1
        ...     return norm.logpdf(x) + norm.logpdf(2.0, x)
        >>> result = jaxmc.nested_sampling(logdensity, jax.random.normal, norm.logpdf)
        >>> print(f"{result.draws.mean():.1f} {result.log_evidence:.0f}")  # exactly 1 and -2.27
        1.0 -2

    References:
        Skilling (2006), Nested sampling for general Bayesian computation.
        Salomone, South, Drovandi and Kroese (2018), Unbiased and consistent nested sampling via sequential Monte Carlo.
    """
    validation.positive_number("ess_fraction", ess_fraction, below=1)
    validation.optional_function("track", track, "track(position)")
    arguments = Arguments(
        kernel, data, support, num_replicates, num_particles, num_steps, seed, progress, directory, devices
    )
    draw, reference, arguments = with_reference(logdensity, draw, reference, init, arguments)
    tempered = tempered_path(logdensity, draw, reference)

    def next_level(population: Population) -> Stage | None:
        tally, scores = population.tally, population.scores()
        require_weights(scores, f"after {len(tally.levels):,} levels")
        last = max(tally.levels, default=-np.inf)
        require_above(last, scores, _rounding(population, last))
        level = _level(population, scores, ess_fraction)
        if level >= scores.max() or _little_is_left(population, scores):
            return None
        if tally.levels and tally.log_means[-1] < -_MOST_NATS:
            raise JaxmcError(
                f"The evidence still grows after {len(tally.levels):,} levels, at a log-likelihood of {level:.3g}. "
                "Check that the target has a finite integral; if so, use a reference nearer to it."
            )
        tally.memo |= _with_shell(population, np.where(scores > level, -np.inf, scores), population.generator)
        if not (scores > level).any(axis=1).all():
            tally.memo.setdefault("before_extinction", float(log_mean_exp(tally.memo["log_evidences"], 0)))
        return Stage(level, np.where(scores > level, 0.0, -np.inf), summits=population.summits())

    path = cut_off_path(draw, tempered.score, tempered.first, "reference")
    method = Method("nested_sampling", path, next_level, None, {"ess_fraction": ess_fraction}, EVALUATIONS)
    population = evolve(method, arguments)
    total = _with_shell(population, population.scores(), population.own_generator(_LAST_SHELL))
    log_evidences = total["log_evidences"]
    draws = jax.tree.unflatten(jax.tree.structure(population.cloud.positions), total["draws"])
    log_evidence, mcse = pooled(log_evidences)
    problems = [*population.problems(draws, log_evidences), *_own_problems(population, log_evidence)]
    positions = equally_weighted(draws, log_evidences, population.own_generator(_WEIGHTS))
    return NestedSamplingResult(
        **recorded(population, positions, logdensity, track),
        log_evidence=log_evidence,
        log_evidence_mcse=mcse,
        levels=np.array(population.tally.levels),
        log_volumes=np.array(population.tally.log_means),
        num_steps=np.array(population.tally.num_steps),
        problems=list({problem.kind: problem for problem in problems}.values()),
    )


def _level(population: Population, scores: np.ndarray, survival: float) -> float:
    """Clear of the rounding on a plateau, which two evaluations need not agree on; in the precision of the scores."""
    level = float(np.quantile(scores, 1 - survival, method="lower"))
    if level == -np.inf:
        return float(np.nextafter(-np.inf, 0, dtype=population.cloud.scores.dtype))
    return float(population.cloud.scores.dtype.type(level + _rounding(population, level)))


def _rounding(population: Population, level: float) -> float:
    """Of a log-likelihood, which is the difference of two log-densities."""
    size = population.first_size + (abs(level) if level > -np.inf else 0)
    return _ROUNDINGS * float(np.finfo(population.cloud.scores.dtype).eps) * size


def _with_shell(population: Population, scores: np.ndarray, generator: np.random.Generator) -> dict[str, Any]:
    """Each replicate's evidence and draws so far, after adding the particles whose `scores` are not −inf.

    The shell takes its share of the places among the draws, so that no dead point need be kept.
    """
    memo, count, live = population.tally.memo, population.shape[1], jax.tree.leaves(population.draws())
    shells = population.tally.log_estimates + log_mean_exp(scores, 1)
    log_evidences = np.logaddexp(memo.get("log_evidences", -np.inf), shells)
    draws = [leaf.copy() for leaf in memo.get("draws", live)]
    for row in np.flatnonzero(shells > -np.inf):
        taken = min(int(count * np.exp(shells[row] - log_evidences[row]) + generator.random()), count)
        places = generator.permutation(count)[:taken]
        sources = resample(scores[row], 1 - generator.random(), taken) if taken else places
        for old, new in zip(draws, live, strict=True):
            old[row, places] = new[row, sources]
    return {"log_evidences": log_evidences, "draws": draws}


def _little_is_left(population: Population, scores: np.ndarray) -> bool:
    """By the highest likelihood among the particles, and then by a climb for any narrow peak above that."""
    tally, flat = population.tally, population.flat
    if not tally.levels:
        return False
    so_far = float(log_mean_exp(tally.memo["log_evidences"], 0))
    if tally.log_means[-1] + scores.max() > so_far + np.log(_REMAINDER if flat else _BLIND_REMAINDER):
        return False
    if flat is None:
        return True
    generator = population.own_generator(_CLIMB)
    x = generator.permutation(flat.vectors(population.cloud.positions))[: 8 * mass.BATCH]
    x = finite_rows(x)
    if not len(x) or (modes := clusters.modes_of(x, generator)) is None:
        return True
    level = float(np.quantile(flat.plus_score(x), 1 - HIGHEST, method="lower"))
    return bool(mass.log_mass_above(level, flat.plus_score, modes, generator) < so_far + np.log(_LEAST_PEAK))


def _own_problems(population: Population, log_evidence: float) -> Iterator[Problem]:
    scores = population.cloud.scores
    yield from precision_problems(scores[None, np.isfinite(scores)], scores.dtype, np.zeros((2, 2, 0)), [])
    if (later := -np.expm1(population.tally.memo.get("before_extinction", log_evidence) - log_evidence)) > 0.01:
        yield Problem(
            "extinct",
            f"Some replicates had no particle above a level, beyond which lies {later:.0%} of the evidence, so the "
            "error may be too small. Raise num_particles, or use a reference with less mass on the plateau.",
        )
