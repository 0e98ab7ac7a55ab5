"""The chains of `sample` as a cohort of one data set, so that warm-up treats them as it treats `SetChains`."""

from typing import Self

import jax
import numpy as np

from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet
from jaxmc.core.trees import PyTree, form_of, taken
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.rows import Rows


class OneSet:
    """It only adds and drops the axis of sets. Whatever is done to it is done to the `chains` themselves."""

    def __init__(self, chains: Chains) -> None:
        self.chains = chains
        self.members = np.zeros(1, int)
        self.seed = chains.seed
        self.starter = chains.starter
        self.chunk = chains.chunk
        self.layout = chains.layout
        self.capacity = chains.capacity
        self.allocate = chains.allocate

    @property
    def count(self) -> int:
        return self.chains.count

    def at(self, members: np.ndarray, states: KernelState, kernel: Kernel) -> Self:
        """A kernel in other coordinates needs another program."""
        (compiled_for, *_), _ = self.chains.chunk.arguments
        if form_of(kernel) == form_of(compiled_for):
            self.chains.place(taken(states, 0))
        else:
            self.chains.change_kernel(kernel, taken(states, 0))
        return self

    def only(self, rows: np.ndarray) -> Self:
        return self

    def with_sets(self, rows: np.ndarray, moved: Self) -> Self:
        return moved

    def states(self) -> KernelState:
        return self.by_set(self.chains.states())

    def by_set(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], tree)

    def advance(self, kernels: PerSet, first_steps: np.ndarray, into: Rows, thin: int = 1) -> None:
        self.chains.advance(taken(kernels, 0), int(first_steps[0]), into, thin)
