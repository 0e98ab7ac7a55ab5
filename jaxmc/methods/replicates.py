"""Independent replicates of a particle method, whose spread is its error."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import Problem
from jaxmc.core.weights import log_mean_exp

_WIDEST_SPREAD = 1.0  # of the logs; beyond it the mean of a few is ruled by one, and their spread misleads


def population_shape(num_replicates: Any, num_particles: Any) -> tuple[int, int]:
    """The two arguments, checked."""
    return (
        validation.whole_number("num_replicates", 16 if num_replicates is None else num_replicates, least=2),
        validation.whole_number("num_particles", 1000 if num_particles is None else num_particles, least=2),
    )


def pooled(log_estimates: np.ndarray) -> tuple[float, float]:
    """The log of the mean of unbiased estimates, and its standard error, which is the mean's relative one."""
    log_mean = float(log_mean_exp(log_estimates, 0))
    return log_mean, float(np.exp(log_estimates - log_mean).std(ddof=1) / np.sqrt(log_estimates.size))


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
