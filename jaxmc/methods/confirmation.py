"""Whether annealing's restarts confirm each other. An optimum that was found just once may well not be the best.

Two chains that end at the same state confirm it. Equal values at different states are weaker evidence: they may be
images of one optimum under a symmetry, but a rugged objective also has many local optima on each level. So it takes
several of those.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.core.trees import Position, as_rows, is_float
from jaxmc.methods.restarts import Report

_TIES_OF_REAL_STATES, _TIES_OF_DISCRETE_STATES = 8, 4
_LEAST_SLACK, _MOST_SLACK = 1e-8, 1e-3  # as shares of the whole run's gain
_SAME_PLACE = 0.05  # as a share of the distance to the other optima


def disagreement(
    last: Report, scores: np.ndarray, best_scores: np.ndarray, temperature: float, sign: int, tolerance: float | None
) -> Iterator[Problem]:
    """`scores` and `best_scores` are (chain, stage), and higher is better. `temperature` is the last stage's."""
    final, count = best_scores[:, -1], len(best_scores)
    best, real = final.max(), sum(leaf[0].size for leaf in jax.tree.leaves(last.best_position) if is_float(leaf))
    slack = 32 * np.finfo(last.best_score.dtype).eps * abs(best) if is_float(last.best_score) else 0.0
    if real:
        # Chains in one basin differ by about the spread of their thermal energy, or by what they lately gained.
        gain, lately = best - np.median(scores[:, 0]), final - best_scores[:, 19 * best_scores.shape[1] // 20]
        slack = slack + np.clip(lately + real**0.5 * temperature, _LEAST_SLACK * gain, _MOST_SLACK * gain)
    tied = best - final <= slack + (tolerance or 0.0) * abs(best)
    enough = 2 if tolerance is not None else _TIES_OF_REAL_STATES if real else _TIES_OF_DISCRETE_STATES
    if tied.all() or tied.sum() >= min(enough, max(count / 2, 2)):
        return
    distances = _distances(last.best_position, int(final.argmax()))
    if np.count_nonzero(distances[tied] <= (_SAME_PLACE * np.median(distances[~tied]) if real else 0)) > 1:
        return
    reached = f"came within {100 * tolerance:g}% of" if tolerance else "reached"
    yield Problem(
        "chains_disagree",
        f"Only {tied.sum()} of {count} chains {reached} the best value, {sign * best + 0.0:.10g}"
        f"{', each at another state' if tied.sum() > 1 else ''}; the next best is "
        f"{sign * final[~tied].max() + 0.0:.10g}. So a better one may well exist. Raise num_steps, or try another "
        "kernel. If this is good enough, say so with `target` or `tolerance`.",
    )


def _distances(states: Position, chain: int) -> np.ndarray:
    """From each chain's state to that of `chain`."""
    table = as_rows(states)
    return np.linalg.norm(table - table[chain], axis=1)
