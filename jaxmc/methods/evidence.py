"""The log evidence of a run: by stepping stones if it was tempered from a reference, or else by bridge sampling."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxmc import diagnostics
from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.core.weights import log_mean_exp
from jaxmc.driver.run import Estimate, Run
from jaxmc.kernels.tempering.parallel_tempering import ParallelTempering
from jaxmc.methods.bridge import bridge, require_continuous

_MOST_DRAWS = 32_000  # over all chains


class Evidence(Estimate):
    """An `Estimate`, which still unpacks as four numbers, with `problems`."""

    problems: list[Problem] = []

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return super()._asdict() | {"problems": self.problems}


@validation.strict_keywords
def log_evidence(run: Run, *, level: float = 0.95) -> Evidence:
    """log ∫ exp(logdensity), the log marginal likelihood of the model that a run sampled.

    **The density must include all its constants,** those of the likelihood and of a proper prior, or the result is off
    by what was left out. A NumPyro or PyMC model's does. A mode that the run missed is missed here too.

    A run of `parallel_tempering` with a normalised `reference` gives it by stepping stones between the rungs. Any other
    gives it by bridge sampling, which evaluates the density once for each of up to 32,000 draws. If the run did not
    record its positions, as with `track` or a converted model, its chains first go on for that many more.

    Args:
        run: the result of `sample`. Bridge sampling needs a position of real numbers, and a run that was not loaded.
        level: the coverage of the confidence interval.

    Returns:
        An `Estimate`, whose `mean` is the log evidence, with its error `mcse` and the interval `low` to `high`. The
        error allows for autocorrelation. Its `problems` are the run's, and "poor_overlap" if the bridge is too weak.

    Example:
        >>> import jaxmc
        >>> from jax.scipy.stats import norm
        >>> run = jaxmc.sample(lambda x: norm.logpdf(x) + norm.logpdf(2.0, x), 0.0)
        >>> print(f"{jaxmc.log_evidence(run).mean:.1f}")  # exactly -2.27
        -2.3

    References:
        Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity.
        Frühwirth-Schnatter (2004), Estimating marginal likelihoods for mixture and Markov switching models using bridge
            sampling techniques.
        Xie, Lewis, Fan, Kuo and Chen (2011), Improving marginal likelihood estimation for Bayesian phylogenetic model
            selection.
    """
    validation.positive_number("level", level, below=1)
    kernel, own = getattr(run, "kernel", None), list[Problem]()
    if type(kernel) is ParallelTempering and kernel.reference is not None and kernel.hottest == 0:
        result = Evidence(*_by_stepping_stones(run, kernel, level))
    elif not isinstance(run, Run) or run._job is None:
        raise JaxmcError(
            "log_evidence needs the result of jaxmc.sample itself, which holds the density, and not one that was "
            "loaded, copied or is part of sample_many. For a stored run, make the same call of sample again."
        )
    else:
        job = run._job
        require_continuous(job.chains.setup)
        with job.again():
            mean, mcse, own = bridge(job.chains.setup, job.cohort.kernel, job.positions(_MOST_DRAWS), job.request.seed)
        radius = NormalDist().inv_cdf((1 + level) / 2) * mcse
        result = Evidence(mean, mcse, mean - radius, mean + radius)
    result.problems = [*announced(own), *run.problems]
    return result


def _by_stepping_stones(run: Run, kernel: ParallelTempering, level: float) -> Estimate:
    """Zᵢ / Zᵢ₊₁ = Eᵢ₊₁[exp((βᵢ − βᵢ₊₁) ℓ)]."""
    log_weights = -np.diff(np.asarray(kernel.betas, float)) * run.stats["log_likelihoods"][..., 1:]
    stones = log_mean_exp(log_weights.reshape(-1, log_weights.shape[-1]), 0)
    if not np.isfinite(stones).all():
        raise JaxmcError(
            "All weights are zero: the likelihood was zero at every draw from the reference. Take more draws, or "
            "give a reference nearer to the target."
        )
    # To first order the estimate's error is that of this series' mean, which keeps the correlations between rungs.
    series = (np.exp(log_weights - stones) - 1).sum(axis=-1) + stones.sum()
    low, high = diagnostics.confidence_interval(series, level)
    return Estimate(float(stones.sum()), float(diagnostics.mcse(series)), float(low), float(high))
