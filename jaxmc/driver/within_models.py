"""Whether the chains agree on the scalars that exist only in some models, which the usual diagnostics skip."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core.errors import Problem
from jaxmc.driver.scalars import as_scalars

_MOST_CHAINS, _MOST_DRAWS, _FEWEST_DRAWS = 32, 500, 40
_LEAST_RHAT = 1.1  # a model's visits are few and bunched, so only a plain disagreement counts


def within_model_problems(draws: Any) -> Iterator[Problem]:
    """Judge each scalar that is sometimes NaN on the draws in which it exists."""
    few = jax.tree.map(lambda leaf: leaf[:_MOST_CHAINS, :: -(-leaf.shape[1] // _MOST_DRAWS) | 1], draws)
    table, names = as_scalars(few)
    present = ~np.isnan(table)
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(~present.all(axis=(0, 1))):
        alike.setdefault(present[..., column].tobytes(), []).append(int(column))
    for columns in alike.values():
        visits = _visits(table[..., columns], present[..., columns[0]])
        if len(visits) < 2:
            continue
        verdict = diagnostics.judge(visits, [names[column] for column in columns])
        found = [problem for problem in verdict.problems if problem.kind in ("multimodal", "r_hat")]
        if found and verdict.max_rhat > _LEAST_RHAT:
            yield Problem("within_model", f"Some chains disagree within a model. {found[0].message}")
            return


def _visits(table: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Equally many, evenly spaced, of the draws that are present, from each chain that has enough."""
    counts = present.sum(axis=1)
    chains = np.flatnonzero(counts >= max(_FEWEST_DRAWS, np.median(counts) / 4))
    length = counts[chains].min(initial=table.shape[1])
    return np.array([table[chain, present[chain]][np.arange(length) * counts[chain] // length] for chain in chains])
