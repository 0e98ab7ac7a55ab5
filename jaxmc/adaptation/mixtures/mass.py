"""The mass of a mode, from a normal q that covers it. There are two estimators.

By entropy: the log mass is the mean log-density plus the mode's entropy, and no distribution has more entropy than the
normal of the same covariance. So E[log f − log q] over points that follow the mode bounds it from above.

By importance sampling from q: this overshoots by k nats with a probability under e⁻ᵏ, so it bounds it from below.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures.normals import Normal, Normals
from jaxmc.adaptation.mixtures.shrinkage import shrunk
from jaxmc.core.weights import effective_size, log_mean_exp

BATCH = 256
"""The points that a search evaluates at once."""
_SCALES = 0.72 ** np.arange(24)  # of the mode's own width
_REFINEMENTS = 10

RowDensity = Callable[[np.ndarray], np.ndarray]
"""The log-density of each row."""


def log_mass_covered(values: np.ndarray, x: np.ndarray, modes: Normals) -> np.ndarray:
    """Each point's estimate by entropy of the log mass that `x` covers. The log-density has these `values` there."""
    return values - modes.logdensity(x)


def log_masses_sampled(
    logdensity: RowDensity, modes: Normals, generator: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Each mode's by importance sampling, and whether that is precise for the heaviest.

    A point counts for a mode by the chance that it came from there. Every mode gets the same noise.
    """
    count, size = modes.means.shape
    half = generator.standard_normal((int(np.clip(limits.WEIGHING_DRAWS // count, 32, 2 * BATCH)), size))
    noise = np.concatenate([half, -half])
    log_weights = np.zeros((count, len(noise)))
    for row, mode in enumerate(modes.components()):
        x = mode.unwhiten(noise)
        log_weights[row] = np.log(modes.weights[row]) + log_mass_covered(logdensity(x), x, modes)
    log_weights[~(log_weights < np.inf)] = -np.inf
    log_masses = log_mean_exp(log_weights, 1)
    return log_masses, effective_size(log_weights[log_masses.argmax()]) > limits.LEAST_PEAK_ESS * len(noise)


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
