"""Tuning for several data sets at once, each by its own chains alone."""

import jax
import numpy as np

from jaxmc.adaptation.tuners.on_device import on_device
from jaxmc.adaptation.tuners.protocol import InnerTuners, Round, Tuner
from jaxmc.adaptation.tuners.single import SingleTuner
from jaxmc.core.kernel import Kernel
from jaxmc.core.per_set import PerSet, apart, is_apart, repeated, together
from jaxmc.core.trees import PyTree, taken


class EachSet:
    """Runs `tuner` on the sets together if it can, and otherwise on each in turn.

    A `lone` set is kept apart, so that the leaves of its kernel keep the types that they were given in.
    """

    def __init__(self, tuner: Tuner | None, *, lone: bool) -> None:
        self.tuner = tuner
        self.is_together = not lone and _takes_sets(tuner)
        self.on_device = on_device(tuner) if lone or self.is_together else None

    def first(self, kernel: Kernel) -> tuple[Kernel, PyTree]:
        """The kernel and the memory that each set begins with."""
        return self.tuner.init(kernel) if self.tuner else (kernel, None)

    def init(self, kernel: Kernel, sets: int) -> tuple[PerSet, PerSet]:
        first = self.first(kernel)
        return repeated(first, sets) if self.is_together else (apart([first[0]] * sets), apart([first[1]] * sets))

    def update(self, kernels: PerSet, memories: PerSet, seen: Round) -> tuple[PerSet, PerSet]:
        """The round's arrays have the sets first."""
        assert self.tuner is not None
        if self.is_together:
            return self.tuner.update(kernels, memories, seen)
        results = []
        for row, (kernel, memory) in enumerate(zip(kernels, memories, strict=True)):
            state, stats = taken((seen.state, seen.stats), row)
            results.append(self.tuner.update(kernel, memory, seen._replace(state=state, stats=stats)))
        return apart(kernel for kernel, _ in results), apart(memory for _, memory in results)

    def update_on_device(self, kernels: PerSet, memories: PerSet, seen: Round) -> tuple[PerSet, PerSet]:
        """The round's states are as `Chains.states_on_device` gives them."""
        assert self.on_device is not None
        if self.is_together:
            return self.on_device.update(kernels, memories, seen)
        kernel, memory = self.on_device.update(kernels[0], memories[0], seen._replace(stats=taken(seen.stats, 0)))
        return apart([kernel]), apart([memory])

    def in_form(self, kernels: PerSet, sets: int) -> PerSet:
        """In the form that `update` takes."""
        if self.is_together:
            return together(kernels)
        if is_apart(kernels):
            return kernels
        return apart(jax.tree.map(_as_number, taken(kernels, row)) for row in range(sets))


def _as_number(leaf: np.ndarray) -> np.ndarray | float:
    return leaf if leaf.ndim else leaf.item()


def _takes_sets(tuner: Tuner | None) -> bool:
    if isinstance(tuner, InnerTuners):
        return all(map(_takes_sets, tuner.tuners))
    return tuner is None or (isinstance(tuner, SingleTuner) and tuner.kind != "low_rank")
