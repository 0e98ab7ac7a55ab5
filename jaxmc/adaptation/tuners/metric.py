"""A metric from recent draws and their gradients.

With gradients, the covariance Σ solves Σ Cov(∇) Σ = Cov(x), which minimises the Fisher divergence from a normal
(Seyboldt, Carlson and Carpenter's choice in nutpie). For a Gaussian target it is exact from any d + 1 points, whether
or not the chains have converged. Without gradients, Σ is the draws' covariance.

For a dense or a diagonal metric, every array may have a first axis of data sets.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.core.metric import Dense, Diagonal, LowRank, Metric
from jaxmc.core.trees import Numbers

RANK = 16


class Points(NamedTuple):
    """Rows of draws, and of gradients if there are any."""

    x: Numbers
    gradient: Numbers | None


def resolve_kind(kind: str, size: int) -> str:
    """What "auto" means for a vector of this length."""
    if size == 1:
        return "diagonal"
    return kind if kind != "auto" else "dense" if size <= limits.LARGEST_DENSE else "low_rank"


def from_scales(kind: str, scale: Numbers, xp: ModuleType = np) -> Metric:
    """A diagonal metric in the form of the given kind."""
    if kind == "low_rank":
        rank = min(RANK, scale.size)
        return LowRank(scale=scale, directions=xp.zeros((rank, scale.size)), stretch=xp.ones(rank))
    return Dense.of(scale[..., None] * xp.eye(scale.shape[-1])) if kind == "dense" else Diagonal(scale=scale)


def scales_from_gradients(gradient: Numbers, xp: ModuleType = np) -> Numbers:
    """A first guess: 1 / √|∇|, the right scale for a normal that the chains are a distance of 1 away from."""
    typical = xp.median(xp.abs(gradient), axis=-2)
    return xp.clip(xp.where(typical > 0, typical, 1.0) ** -0.5, 1e-10, 1e10)


def estimate_scales(points: Points, previous: Numbers, xp: ModuleType = np) -> Numbers:
    """√(sd x / sd ∇) for each coordinate, or sd x; the `previous` scale where the points do not vary."""
    spread = points.x.std(axis=-2)
    if points.gradient is not None:
        force = points.gradient.std(axis=-2)
        # Where the density is flat or linear, as for a uniform or an exponential, the gradient says nothing.
        informative = force * spread > limits.INFORMATIVE_GRADIENT
        spread = xp.where(informative, xp.sqrt(spread / xp.where(informative, force, 1.0)), spread)
    return xp.clip(xp.where(spread > 0, spread, previous), *limits.SCALE_RANGE)


def held_by_walls(points: Points) -> bool:
    """Whether draws from a density are narrower than its gradients explain, which would make the metric too wide.

    By the Cramér–Rao bound, sd x × sd ∇ is at least 1 unless the density drops to zero at a wall.
    """
    if points.gradient is None:
        return False
    return bool((points.x.std(axis=-2) * points.gradient.std(axis=-2) < limits.HELD_BY_WALLS).any())


def estimate(kind: str, points: Points, scale: Numbers, independent: Numbers, xp: ModuleType = np) -> Metric:
    """The metric of the given kind, given the diagonal `scale` and about how many of the points are `independent`."""
    if kind == "diagonal":
        return Diagonal(scale=scale)
    x = _centred(points.x) / scale[..., None, :]
    gradient = None if points.gradient is None else _centred(points.gradient) * scale[..., None, :]
    size = scale.shape[-1]
    independent = xp.asarray(independent)[..., None]
    basis = overfit = None
    if kind == "low_rank" and size > limits.LARGEST_DECOMPOSED:
        basis = _leading_subspace(x, gradient, xp)
        if gradient is not None:
            # Each point's own residual leaks into directions that were chosen for it, which then look steep.
            residual = x + gradient
            size = basis.shape[1]
            left_over = xp.maximum(xp.sum(residual**2) - xp.sum((residual @ basis) ** 2), 0)
            overfit = xp.log1p(left_over / len(x) / independent)
        x, gradient = x @ basis, None if gradient is None else gradient @ basis
    if gradient is None:
        variances, directions = _from_draws(x, independent, size, xp)
    else:
        variances, directions = _from_draws_and_gradients(x, gradient, independent, size, xp)
        variances = variances if overfit is None else _denoise(variances, overfit, xp)
    if kind == "dense":
        root = xp.asarray(xp.linalg.qr((directions * xp.sqrt(variances)[..., None, :]).mT, mode="r")).mT
        return Dense.of(scale[..., None] * root * xp.sign(xp.linalg.diagonal(root))[..., None, :])
    kept = xp.argsort(-xp.abs(xp.log(variances)))[:RANK]
    directions = directions[:, kept] if basis is None else basis @ directions[:, kept]
    missing = min(RANK, scale.shape[-1]) - kept.size
    return LowRank(
        scale=scale,
        directions=xp.pad(directions.T, ((0, missing), (0, 0))),
        stretch=xp.pad(xp.sqrt(variances[kept]), (0, missing), constant_values=1),
    )


def _centred(rows: Numbers) -> Numbers:
    return rows - rows.mean(axis=-2, keepdims=True)


def _from_draws(x: Numbers, independent: Numbers, size: int, xp: ModuleType) -> tuple[Numbers, Numbers]:
    variances, directions = xp.linalg.eigh(x.mT @ x / x.shape[-2])
    least = xp.where(independent <= limits.FEWEST_POINTS_A_PARAMETER * size, 1.0, 1e-12)
    return _denoise(xp.maximum(variances, least), 2 * xp.log1p(xp.sqrt(size / independent)), xp), directions


def _from_draws_and_gradients(
    x: Numbers, gradient: Numbers, independent: Numbers, size: int, xp: ModuleType
) -> tuple[Numbers, Numbers]:
    count = x.shape[-2]
    identity = xp.eye(x.shape[-1])
    rounding = max(1e-14, float(np.finfo(x.dtype).eps))
    has_enough = independent > limits.FEWEST_POINTS_A_PARAMETER * size
    ridge = xp.where(has_enough, 1e-9, limits.FEW_POINTS_RIDGE)[..., None] * identity
    spread = x.mT @ x / count
    force = gradient.mT @ gradient / count
    root = xp.linalg.cholesky(force + ridge + max(1e-13, rounding) * xp.linalg.trace(force)[..., None, None] * identity)
    values, vectors = xp.linalg.eigh(root.mT @ (spread + ridge) @ root)
    values = xp.sqrt(xp.maximum(values, rounding * values[..., -1:]))
    half = xp.linalg.solve(root.mT, vectors * xp.sqrt(values)[..., None, :])
    variances, directions = xp.linalg.eigh(half @ half.mT)
    # For a Gaussian the whitened draws are minus the whitened gradients, and the estimate has no noise at all.
    misfit = xp.clip(1 + xp.sum(x * gradient, axis=(-2, -1)) / count / values.sum(axis=-1), 0, 1)
    noise = 3.0 * xp.sqrt(misfit[..., None] * size / independent)
    return _denoise(xp.maximum(variances, rounding * variances[..., -1:]), noise, xp), directions


def _denoise(variances: Numbers, noise: Numbers, xp: ModuleType) -> Numbers:
    """Set log-variances within `noise` of 0 to 0, and leave those far beyond it nearly as they are."""
    logs = xp.log(variances)
    return xp.exp(xp.sign(logs) * xp.sqrt(xp.maximum(logs**2 - noise**2, 0)))


def _leading_subspace(x: Numbers, gradient: Numbers | None, xp: ModuleType) -> Numbers:
    """Orthonormal columns that span the directions in which the target is furthest from a standard normal.

    Among thousands of coordinates, chance gives the draws wider directions than any real one. But a draw and its
    gradient cancel wherever the scale is right, so their sum shows the wide and the steep directions alone.
    """
    rows, count = (x, 2 * RANK) if gradient is None else (x + gradient, 3 * RANK)
    span = rows[:: max(1, len(rows) // count)][:count].T
    for _ in range(2):
        span = rows.T @ xp.linalg.qr(rows @ span)[0]
    return xp.linalg.qr(span)[0]
