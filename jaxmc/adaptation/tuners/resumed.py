"""Tuning that begins at the settings which an earlier run ended with."""

from typing import Any

import jax
import numpy as np

from jaxmc.adaptation.tuners.protocol import InnerTuners, Round, Tuner
from jaxmc.adaptation.tuners.single import SingleTuner
from jaxmc.core.combinator import inner_kernels
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import PyTree, same_structure


class Resumed:
    """For a `tuner` that `can_resume` from the `earlier` kernel."""

    def __init__(self, tuner: Tuner, earlier: Kernel) -> None:
        self.tuner = tuner
        self.earlier = earlier

    def init(self, kernel: Kernel) -> tuple[Kernel, PyTree]:
        """In coordinates that warm-up has learned since, the settings mean nothing."""
        first = self.tuner.init(kernel)
        return _resumed(self.tuner, *first, self.earlier) if can_resume(self.tuner, kernel, self.earlier) else first

    def update(self, kernel: Kernel, memory: PyTree, seen: Round) -> tuple[Kernel, PyTree]:
        return self.tuner.update(kernel, memory, seen)


def can_resume(tuner: Tuner | None, kernel: Any, earlier: Any) -> bool:
    """Whether both kernels are of one kind, move in the same coordinates, and learn the same settings."""
    if isinstance(tuner, SingleTuner):
        is_alike = isinstance(earlier, type(kernel)) or isinstance(kernel, type(earlier))
        if not (is_alike and set(earlier._learned) == set(tuner.learned)):
            return False
        fresh: Any = tuner.init(kernel)[0]
        return not tuner.kind or type(earlier.metric) is type(fresh.metric)
    if not isinstance(tuner, InnerTuners):
        return tuner is None
    if type(kernel) is not type(earlier) or len(kernel.kernels) != len(earlier.kernels):
        return False
    ours, theirs = kernel.replace(kernels=()), earlier.replace(kernels=())
    same_coordinates = same_structure(ours, theirs) and jax.tree.all(jax.tree.map(np.array_equal, ours, theirs))
    return same_coordinates and all(map(can_resume, tuner.tuners, kernel.kernels, earlier.kernels))


def _resumed(tuner: Tuner | None, kernel: Any, memory: PyTree, earlier: Any) -> tuple[Kernel, PyTree]:
    if isinstance(tuner, InnerTuners):
        kernels, memory = zip(*map(_resumed, tuner.tuners, kernel.kernels, memory, inner_kernels(earlier)), strict=True)
        return kernel.replace(kernels=kernels), memory
    if not isinstance(tuner, SingleTuner):
        return kernel, memory
    kernel = kernel.replace(**{name: getattr(earlier, name) for name in tuner.learned})
    return kernel, tuner.resumed(kernel, memory, np)
