"""How near a target is to the normal of its metric, and what quarter turns would cost there.

In whitened coordinates a normal's gradient is minus its position, up to a constant. The variance of their sum, the
residual R, is what is left. A quarter turn in n steps has an energy error of variance about R tan⁴(π / 4n).
"""

import math

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners.metric import Points
from jaxmc.core.metric import Dense, Diagonal, LowRank

FittedMetric = Dense | Diagonal | LowRank


def residuals(shape: FittedMetric, points: Points) -> np.ndarray:
    """For each whitened coordinate."""
    assert points.gradient is not None
    x, gradient = (rows - rows.mean(axis=0) for rows in (points.x, points.gradient))
    if isinstance(shape, Dense):
        x, gradient = np.linalg.solve(shape.factor, x.T).T, gradient @ shape.factor
    else:
        x, gradient = x / shape.scale, gradient * shape.scale
    if isinstance(shape, LowRank):
        along = x @ shape.directions.T * (1 / shape.stretch - 1) + gradient @ shape.directions.T * (shape.stretch - 1)
        x = x + along @ shape.directions
    return np.sum((x + gradient) ** 2, axis=0) / (len(x) - 1)


def best_steps(residual: np.ndarray, slack: float = 1.0) -> tuple[int, float]:
    """The steps of the cheapest quarter turn, and its gradients for an effective draw. `slack` divides the residual."""

    def cost(steps: int) -> float:
        spread = math.tan(math.pi / (4 * steps)) ** 2 * math.sqrt(residual.sum() / slack)
        return steps * time_at(math.erfc(spread / math.sqrt(8)))

    if not np.isfinite(residual).all():
        return 1, math.inf
    steps = min(range(1, limits.MOST_SPLIT_STEPS + 1), key=cost)
    spread_thinly = residual.max() < math.sqrt(slack) * max(steps - 1, 1) * limits.WORST_RESIDUAL
    return steps, cost(steps) if spread_thinly else math.inf


def time_at(acceptance: float) -> float:
    """The autocorrelation time of independent proposals. Rejections bunch in the tails, which the square allows for."""
    return 2 / max(acceptance, 1e-3) ** 1.5 - 1


def measured_time(x: np.ndarray) -> float:
    """That of the slowest scalar or square of (step, chain, scalar) draws, less what the worst shows by chance."""
    x = x - x.mean(axis=(0, 1))
    moved = [np.mean(np.diff(f, axis=0) ** 2, axis=(0, 1)) / (2 * f.var(axis=(0, 1))) for f in (x, x * x)]
    by_chance = math.sqrt(2 * math.log(2 * x.shape[2]) / x[1:, :, 0].size)
    # A square's estimate has a long tail of its own, from one large value that is held for a step.
    correlation = max(1 - moved[0].min() - by_chance, 1 - moved[1].min() - 1.5 * by_chance, 0)
    return (1 + correlation) / (1 - correlation) if np.isfinite(moved).all() else math.inf


def ordinary_cost(size: int) -> float:
    """The gradients for an effective draw that microcanonical trajectories were measured to need on a normal."""
    return 1.45 * size**0.25
