"""Known answers about a posterior's marginals, how they are computed, and whether draws agree with one."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
FALSE_ALARM_RATE = 1e-4  # for a run of a correct sampler, over all its comparisons
LEAST_TRUSTED_ESS = 400
BATCHES = 64


class Answer(NamedTuple):
    """An entry per scalar, on the last axis. A moment that does not exist is not finite.

    `size` is the number of independent draws the answer is worth: infinite for a closed form.
    """

    mean: np.ndarray
    variance: np.ndarray
    fourth_moment: np.ndarray
    quantiles: np.ndarray
    size: float


class Discrepancy(NamedTuple):
    """The worst comparison. `excess` is its error over its tolerance, so draws are wrong above 1."""

    excess: float
    description: str


def closed_form(marginals):
    """The answer for a frozen SciPy distribution whose parameters have an entry per scalar."""
    mean, variance, kurtosis = np.atleast_1d(*marginals.stats("mvk"))
    return Answer(mean, variance, (kurtosis + 3) * variance**2, marginals.ppf(LEVELS[:, None]), np.inf)


def from_draws(values, weights=None):
    """The answer from independent draws of shape (draw, scalar), exact or weighted."""
    size = len(values) if weights is None else weights.sum() ** 2 / np.sum(weights**2)
    mean = np.average(values, axis=0, weights=weights)
    squares = (values - mean) ** 2
    variance, fourth_moment = (np.average(power, axis=0, weights=weights) for power in (squares, squares**2))
    quantiles = np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return Answer(mean, variance, fourth_moment, quantiles, float(size))


def grid_draws(rng, logdensity, bounds, count):
    """Draws, a row a coordinate, from a NumPy density of up to three coordinates tabulated on a fine grid."""
    cells = (200_000, 400, 120)[len(bounds) - 1]
    low, high = np.transpose(bounds)[..., None]
    width = (high - low) / cells
    centres = low + width * (np.indices([cells] * len(bounds)).reshape(len(bounds), -1) + 0.5)
    heights = logdensity(*centres)
    mass = np.exp(heights - heights.max())
    chosen = centres[:, rng.choice(len(mass), count, p=mass / mass.sum())]
    return chosen + width * rng.uniform(-0.5, 0.5, chosen.shape)


def importance_sampling(rng, logdensity, guess):
    """The answer for a JAX density of a short vector, from a Student-t proposal refitted to its weighted draws."""
    centre, shape = np.asarray(guess, dtype=float), 0.25 * np.eye(len(guess))
    batched = jax.jit(jax.vmap(logdensity))
    for blocks in (1, 1, 1, 2, 25):
        proposal = stats.multivariate_t(centre, shape, df=3)
        points = proposal.rvs(20_000 * blocks, random_state=rng)
        with jax.enable_x64(True):
            heights = np.concatenate([batched(block) for block in np.split(points, blocks)])
        log_weights = heights - proposal.logpdf(points)
        weights = np.exp(log_weights - log_weights.max())
        centre, shape = np.average(points, axis=0, weights=weights), np.cov(points.T, aweights=weights)
    answer = from_draws(points, weights)
    if not answer.size > 50_000:
        raise RuntimeError(f"importance sampling gave only {answer.size:.0f} effective draws")
    return answer


def _statistics(values, answer):
    """(name, a function of each draw, its expectation, its variance) for each comparison."""
    yield "mean", values, answer.mean, answer.variance
    yield "variance", (values - answer.mean) ** 2, answer.variance, answer.fourth_moment - answer.variance**2
    for level, quantile in zip(LEVELS, answer.quantiles, strict=True):
        yield f"mass below the {level:.0%} quantile", values < quantile, level, level * (1 - level)


def compare(values, answer):
    """Compare the means, variances and quantiles of draws of shape (chain, draw, scalar) with `answer`.

    The Monte Carlo error comes from batch means. It is taken as no less than that of independent draws, and no more
    than that of `LEAST_TRUSTED_ESS` of them, so that bad mixing cannot excuse itself.
    """
    if not np.isfinite(values).all():
        return Discrepancy(np.inf, "draws are not finite")
    chains, length, scalars = values.shape
    pieces = -(-BATCHES // chains)
    batches = values[:, length % pieces :].reshape(chains * pieces, -1, scalars)
    threshold = stats.t.isf(FALSE_ALARM_RATE / (2 * scalars * (2 + len(LEVELS))), len(batches) - 1)
    found = []
    with np.errstate(invalid="ignore"):
        for name, series, expected, variance in _statistics(batches, answer):
            batch_means = series.mean(axis=1)
            estimate, expected = np.broadcast_arrays(batch_means.mean(axis=0), expected)
            noise = batch_means.var(axis=0, ddof=1) / len(batches)
            noise = np.clip(noise, variance / (chains * length), variance / LEAST_TRUSTED_ESS)
            tolerance = threshold * np.sqrt(noise + variance / answer.size)
            excess = np.where(np.isfinite(variance), np.abs(estimate - expected) / tolerance, 0)
            worst = np.argmax(excess)
            description = f"scalar {worst}: {name} {estimate[worst]:.4g}, expected {expected[worst]:.4g}"
            found.append(Discrepancy(float(excess[worst]), description))
    return max(found)
