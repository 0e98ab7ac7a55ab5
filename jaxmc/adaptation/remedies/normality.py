"""How near a target is to the normal of its metric, and what quarter turns would cost there.

In whitened coordinates a normal's gradient is minus its position, up to a constant. The variance of their sum, the
residual R, is what is left. A quarter turn in n steps has an energy error of variance about R tan⁴(π / 4n).

Every array has a first axis of data sets.
"""

import math

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners.metric import Points
from jaxmc.core.metric import Dense, Diagonal, LowRank

FittedMetric = Dense | Diagonal | LowRank
_erfc = np.vectorize(math.erfc, otypes=[float])  # SciPy's is slow to import


def residuals(shape: FittedMetric, points: Points) -> np.ndarray:
    """For each whitened coordinate."""
    assert points.gradient is not None
    x, gradient = (rows - rows.mean(axis=1, keepdims=True) for rows in (points.x, points.gradient))
    if isinstance(shape, Dense):
        x, gradient = np.linalg.solve(shape.factor, x.mT).mT, gradient @ shape.factor
    else:
        x, gradient = x / shape.scale[:, None], gradient * shape.scale[:, None]
    if isinstance(shape, LowRank):
        stretch = shape.stretch[:, None]
        along = x @ shape.directions.mT * (1 / stretch - 1) + gradient @ shape.directions.mT * (stretch - 1)
        x = x + along @ shape.directions
    return np.sum((x + gradient) ** 2, axis=1) / (x.shape[1] - 1)


def best_steps(residual: np.ndarray, slack: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The steps of the cheapest quarter turn, and its gradients for an effective draw. `slack` divides the residual."""
    choices = np.arange(1.0, limits.MOST_SPLIT_STEPS + 1)
    spreads = np.tan(math.pi / (4 * choices)) ** 2 * np.sqrt(residual.sum(axis=1, keepdims=True) / slack)
    costs = choices * time_at(_erfc(spreads / math.sqrt(8)))
    steps = choices[costs.argmin(axis=1)]
    spread_thinly = residual.max(axis=1) < math.sqrt(slack) * np.maximum(steps - 1, 1) * limits.WORST_RESIDUAL
    return steps, np.where(spread_thinly, costs.min(axis=1), math.inf)


def time_at(acceptance: np.ndarray | float) -> np.ndarray:
    """The autocorrelation time of independent proposals. Rejections bunch in the tails, which the square allows for."""
    return 2 / np.maximum(acceptance, 1e-3) ** 1.5 - 1


def measured_time(x: np.ndarray) -> np.ndarray:
    """That of the slowest scalar or square of (set, step, chain, scalar) draws, less what the worst shows by chance."""
    _, steps, chains, size = x.shape
    x = x - x.mean(axis=(1, 2), keepdims=True)
    moved = np.array([np.mean(np.diff(f, axis=1) ** 2, axis=(1, 2)) / (2 * f.var(axis=(1, 2))) for f in (x, x * x)])
    by_chance = math.sqrt(2 * math.log(2 * size) / ((steps - 1) * chains))
    # A square's estimate has a long tail of its own, from one large value that is held for a step.
    correlation = (1 - moved.min(axis=2) - [[by_chance], [1.5 * by_chance]]).max(axis=0, initial=0)
    return np.where(np.isfinite(moved).all(axis=(0, 2)), (1 + correlation) / (1 - correlation), math.inf)


def ordinary_cost(size: int) -> float:
    """The gradients for an effective draw that microcanonical trajectories were measured to need on a normal."""
    return 1.45 * size**0.25
