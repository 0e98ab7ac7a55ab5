"""The log evidence of a parallel-tempering run, by stepping stones: Zᵢ / Zᵢ₊₁ = Eᵢ₊₁[exp((βᵢ − βᵢ₊₁) ℓ)]."""

import numpy as np

from jaxmc import diagnostics
from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.weights import log_mean_exp
from jaxmc.driver.run import Estimate, Run
from jaxmc.kernels.tempering.parallel_tempering import ParallelTempering


@validation.strict_keywords
def log_evidence(run: Run, *, level: float = 0.95) -> Estimate:
    """log ∫ exp(logdensity), the log marginal likelihood, by stepping stones between a tempered run's rungs.

    Trust it only if `run.problems` is empty.

    Args:
        run: the result of `sample` with `parallel_tempering` and a normalised `reference`, whose ladder ends at β = 0.
        level: the coverage of the confidence interval.

    Returns:
        An `Estimate`, whose `mean` is the log evidence, with its error `mcse` and the interval `low` to `high`.

    Example:
        >>> import jaxmc
        >>> from jax.scipy.stats import norm
        >>> kernel = jaxmc.parallel_tempering(jaxmc.random_walk(), reference=norm.logpdf, num_rungs=4)
        >>> run = jaxmc.sample(lambda x: norm.logpdf(x) + norm.logpdf(2.0, x), 0.0, kernel=kernel)
        >>> print(f"{jaxmc.log_evidence(run).mean:.0f}")  # exactly -2.27
        -2

    References:
        Xie, Lewis, Fan, Kuo and Chen (2011), Improving marginal likelihood estimation for Bayesian phylogenetic model
            selection.
    """
    validation.positive_number("level", level, below=1)
    kernel = run.kernel if isinstance(run, Run) else None
    if type(kernel) is not ParallelTempering or kernel.reference is None or kernel.hottest != 0:
        raise JaxmcError(
            "log_evidence needs a run of parallel_tempering whose ladder ends at a normalised reference, at β = 0. "
            "Sample with kernel=jaxmc.parallel_tempering(inner, reference=log_prior)."
        )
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
