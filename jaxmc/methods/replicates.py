"""Independent replicates of a particle method, whose spread is its error."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners.particles import between_replicates
from jaxmc.core import validation
from jaxmc.core.errors import Problem
from jaxmc.core.trees import Position
from jaxmc.core.weights import log_mean_exp, resample

_WIDEST_SPREAD = 1.0  # of the logs; beyond it the mean of a few is ruled by one, and their spread misleads
_MOST_BETWEEN = 0.03  # of a scalar's variance; a replicate is then worth only about thirty independent draws


def population_shape(num_replicates: int, num_particles: int) -> tuple[int, int]:
    """The two arguments, checked."""
    return (
        validation.whole_number("num_replicates", 16 if num_replicates is None else num_replicates, least=2),
        validation.whole_number("num_particles", 1000 if num_particles is None else num_particles, least=2),
    )


def pooled(log_estimates: np.ndarray) -> tuple[float, float]:
    """The log of the mean of unbiased estimates, and its standard error, which is the mean's relative one.

    The spread of a few is itself uncertain. So the error is widened by Student's 97.5% point over the normal's, to
    within 2%, and 1.96 errors cover 95% for any number of replicates.
    """
    freedom = log_estimates.size - 1
    widening = 1 + 1.21 / freedom + 1.6 / freedom**2 + 2.67 / freedom**4
    log_mean = float(log_mean_exp(log_estimates, 0))
    return log_mean, float(widening * np.exp(log_estimates - log_mean).std(ddof=1) / np.sqrt(log_estimates.size))


def replicate_problems(log_estimates: np.ndarray, remedy: str) -> Iterator[Problem]:
    """Replicates that lost every particle, or that differ too much for their spread to be an error."""
    alive = log_estimates[log_estimates > -np.inf]
    if alive.size < log_estimates.size:
        yield Problem(
            "extinct",
            f"All weights became zero in {log_estimates.size - alive.size} of {log_estimates.size} replicates. They "
            f"count as estimates of zero, and the error may be too small. {remedy}",
        )
    elif alive.std(ddof=1) > _WIDEST_SPREAD:
        yield Problem(
            "replicates_disagree",
            f"The replicates' log estimates have a standard deviation of {alive.std(ddof=1):.2g}, so the result is "
            f"probably too low and its error too small. {remedy}",
        )


def draw_problems(draws: Position, remedy: str) -> Iterator[Problem]:
    """Replicates whose (replicate, particle, ...) draws differ, as when each has kept other modes."""
    replicates, particles = jax.tree.leaves(draws)[0].shape[:2]
    # Chance alone gives about χ² / (replicates × particles), a few times more with copies among the particles.
    chance = 3 * (replicates + 6 * replicates**0.5 + 12) / (replicates * min(particles, limits.MOST_COMPARED // 2))
    if (between := between_replicates(draws)) > _MOST_BETWEEN + chance:
        yield Problem(
            "replicates_disagree",
            f"The replicates' draws differ: {between:.0%} of one scalar's variance lies between them. They have "
            f"probably kept different modes, whose weights may then be wrong, and the estimate too low. {remedy}",
        )


def equally_weighted(draws: Position, log_estimates: np.ndarray, generator: np.random.Generator) -> Position:
    """(replicate, particle, ...) draws in which each replicate has the share that its estimate gives it.

    One below the mean gives up some places to one above it. Each row stays mostly one replicate's, so that the rows'
    spread is still an error.
    """
    replicates, particles = jax.tree.leaves(draws)[0].shape[:2]
    owners = resample(np.repeat(log_estimates, particles), 1 - generator.random()) // particles
    counts, rows = np.bincount(owners, minlength=replicates), np.repeat(np.arange(replicates), particles)
    columns = generator.permuted(np.tile(np.arange(particles), (replicates, 1)), axis=1)
    vacant = (np.arange(particles) >= counts[:, None]).ravel()
    donors = np.repeat(np.arange(replicates), np.maximum(counts - particles, 0))
    places = columns.ravel().copy()
    rows[vacant], places[vacant] = donors, columns[donors, np.arange(len(donors)) % particles]
    return jax.tree.map(lambda leaf: leaf[rows, places].reshape(leaf.shape), draws)
