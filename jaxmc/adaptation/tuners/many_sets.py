"""Tuning for many data sets at once. Every leaf of the kernel, the memory and the round has the sets first."""

from typing import Any

import jax
import numpy as np

from jaxmc.adaptation.tuners.protocol import InnerTuners, Round, Tuner
from jaxmc.adaptation.tuners.single import SingleTuner
from jaxmc.core.trees import PyTree, stacked, taken


class EachSet:
    """Runs `tuner` on all the sets together if it can, and otherwise on each in turn, with a list of memories."""

    def __init__(self, tuner: Tuner) -> None:
        self.tuner, self.together = tuner, _takes_sets(tuner)

    def init(self, kernel: Any, sets: int) -> tuple[Any, Any]:
        kernel, memory = self.tuner.init(kernel)
        return repeated(kernel, sets), repeated(memory, sets) if self.together else [memory] * sets

    def update(self, kernels: Any, memory: PyTree, seen: Round) -> tuple[Any, Any]:
        if self.together:
            return self.tuner.update(kernels, memory, seen)
        results = []
        for row, own in enumerate(memory):
            kernel, state, stats = taken((kernels, seen.state, seen.stats), row)
            results.append(self.tuner.update(kernel, own, seen._replace(state=state, stats=stats)))
        return stacked([kernel for kernel, _ in results]), [own for _, own in results]


def repeated(tree: PyTree, sets: int) -> Any:
    """A copy for each set."""
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], sets, axis=0), tree)


def _takes_sets(tuner: Tuner | None) -> bool:
    if isinstance(tuner, InnerTuners):
        return all(map(_takes_sets, tuner.tuners))
    return tuner is None or (isinstance(tuner, SingleTuner) and tuner.kind != "low_rank")
