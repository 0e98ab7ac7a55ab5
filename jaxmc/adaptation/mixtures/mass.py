"""The mass of a mode, from a normal q that covers it. There are two estimators.

By entropy: the log mass is the mean log-density plus the mode's entropy, and no distribution has more entropy than the
normal of the same covariance. So E[log f − log q] over points that follow the mode bounds it from above.

By importance sampling from q: this overshoots by k nats with a probability under e⁻ᵏ, so it bounds it from below.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.mixtures.normals import Normal, Normals
from jaxmc.adaptation.mixtures.shrinkage import shrunk
from jaxmc.core.weights import effective_size, log_mean_exp

BATCH = 256
"""The points that a search evaluates at once."""
_SCALES = 0.72 ** np.arange(24)  # of the mode's own width
_REFINEMENTS = 10
_LAPLACE_PROPOSALS = 32

RowDensity = Callable[[np.ndarray], np.ndarray]
"""The log-density of each row."""


def log_mass_covered(values: np.ndarray, x: np.ndarray, modes: Normals) -> np.ndarray:
    """Each point's estimate by entropy of the log mass that `x` covers. The log-density has these `values` there."""
    return values - modes.logdensity(x)


def log_mass_bounds(
    evaluate: Evaluate, x: np.ndarray, spread: np.ndarray, generator: np.random.Generator
) -> tuple[float, float]:
    """From below and from above, for the mode of one chain's draws `x`. All the chains together have this `spread`.

    A short chain understates the covariance, so the inverse Hessian's is used wherever it is wider.
    """
    values, gradients = evaluate(x)
    laplace = _laplace(evaluate, x, gradients, spread)
    if laplace is None:
        return -np.inf, np.inf
    uphill = gradients.mean(axis=0) @ laplace.factor
    noise = generator.normal(size=(2 * _LAPLACE_PROPOSALS, x.shape[1]))
    shifts = np.repeat([0 * uphill, uphill], _LAPLACE_PROPOSALS, axis=0)  # the chain may not have reached the top
    log_weights = laplace.log_weights(evaluate(laplace.unwhiten(noise + shifts))[0], noise)
    lower = float(log_mean_exp(np.where(log_weights < np.inf, log_weights, -np.inf), 0))

    widening = np.log(np.maximum(laplace.whiten(x).var(axis=0), 1)).sum() / 2
    upper = values.mean() + uphill @ uphill / 2 + laplace.entropy() + widening
    return lower, max(np.nan_to_num(upper, nan=np.inf), lower)


def _laplace(evaluate: Evaluate, x: np.ndarray, gradients: np.ndarray, spread: np.ndarray) -> Normal | None:
    """About the mean of `x`, with the curvature at its last row, by differences of the gradient."""
    steps = np.minimum(0.3 / np.sqrt(np.mean(gradients**2, axis=0)), 0.02 * spread)
    steps = np.maximum(steps, 32 * np.spacing(x[-1].astype(np.float32)) * (x[-1] == x[-1].astype(np.float32)))
    hessian = (gradients[-1] - evaluate(x[-1] + np.diag(steps))[1]) / steps[:, None]
    scale = np.minimum(np.abs(np.diagonal(hessian)) ** -0.5, 1e6 * spread)
    correlations = (hessian + hessian.T) / 2 * np.outer(scale, scale)
    if not np.isfinite(correlations).all():
        return None
    curvatures, directions = np.linalg.eigh(correlations)
    return Normal(x.mean(axis=0), scale[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-12)))


def log_mass_above(level: float, logdensity: RowDensity, modes: Normals, generator: np.random.Generator) -> float:
    """An estimate, which errs on the low side, of the largest mass above `level` at the top of one of the `modes`.

    That is the mass of a narrow peak which stands on a wide mode.
    """
    peak = _Peak(logdensity, level, generator)
    components = modes.components()
    heaviest = np.argsort(-modes.weights)[: limits.MOST_PEAK_CLIMBS]
    return max(peak.weigh(peak.climb(components[mode])) for mode in heaviest)


class _Peak:
    def __init__(self, logdensity: RowDensity, level: float, generator: np.random.Generator) -> None:
        self.logdensity = logdensity
        self.level = level
        self.generator = generator

    def draw(self, normal: Normal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Standard normal rows in opposite pairs, and the log-densities and log weights where they lead."""
        half = self.generator.standard_normal((BATCH // 2, normal.mean.size))
        noise = np.concatenate([half, -half])
        values = self.logdensity(normal.unwhiten(noise))
        return noise, values, np.where(values > self.level, normal.log_weights(values, noise), -np.inf)

    def climb(self, mode: Normal) -> Normal:
        """Follow the highest quarter of ever narrower normals, and return the one that found the most mass."""
        tried = []
        centre = mode.mean
        for scale in _SCALES:
            normal = Normal(centre, scale * mode.factor)
            noise, values, log_weights = self.draw(normal)
            tried.append((_capped_mean(log_weights), normal))
            centre = normal.unwhiten(noise[np.argsort(values)[-BATCH // 4 :]].mean(axis=0))
        return max(tried, key=lambda trial: trial[0])[1]

    def weigh(self, normal: Normal) -> float:
        """Fit the normal to its own weighted draws, since a peak may be narrow in only some directions."""
        size = normal.mean.size
        for _ in range(_REFINEMENTS):
            noise, _, log_weights = self.draw(normal)
            above = np.count_nonzero(log_weights > -np.inf)
            if above < limits.FEWEST_ON_A_PEAK:
                break
            while (worth := effective_size(log_weights)) < limits.LEAST_PEAK_ESS * above:
                log_weights = log_weights / 1.5
            weights = np.exp(log_weights - log_mean_exp(log_weights, 0)) / BATCH
            moments = (noise.T * weights) @ noise
            covariance = shrunk(moments, np.diag(0.2 + 0.8 * np.diagonal(moments)), size**2 / (worth + size**2))
            centre = normal.unwhiten(weights @ noise * worth / (worth + size))
            normal = Normal(centre, normal.factor @ np.linalg.cholesky(covariance))
        return _capped_mean(np.concatenate([self.draw(normal)[2] for _ in range(2)]))


def _capped_mean(log_weights: np.ndarray) -> float:
    """So that one lucky pair of draws cannot raise an alarm."""
    return float(log_mean_exp(np.minimum(log_weights, np.partition(log_weights, -4)[-4]), 0))
