"""Tunes the kernel of each model of a reversible jump, on the chains that have been in that model."""

from typing import Any

import numpy as np

from jaxmc.adaptation.tuners.protocol import InnerTuners, Round, Tuner, tuner_for
from jaxmc.core.kernel import KernelState
from jaxmc.core.trees import PyTree, taken
from jaxmc.kernels.transdimensional.padding import INDEX
from jaxmc.kernels.transdimensional.reversible_jump import ReversibleJump


class PerModelTuner:
    def __init__(self, inner: InnerTuners) -> None:
        self.inner = inner

    def init(self, kernel: ReversibleJump) -> tuple[Any, Any]:
        tuned, memory = self.inner.init(kernel)
        return tuned, (memory, np.zeros((len(kernel.parts), 1), bool))

    def update(self, kernel: ReversibleJump, memory: PyTree, seen: Round) -> tuple[Any, Any]:
        memory, visited = memory
        visited = visited | (np.arange(len(visited))[:, None] == seen.state.position[INDEX])
        states = tuple(map(_of_visitors, seen.state.inner, visited))
        tuned, memory = self.inner.update(kernel, memory, seen._replace(state=seen.state._replace(inner=states)))
        return tuned, (memory, visited)


def _of_visitors(state: KernelState, visited: np.ndarray) -> Any:
    """A chain that has yet to enter the model still holds its start, so a visitor stands in for it."""
    chains = np.arange(visited.size)
    if visited.any():
        chains = np.where(visited, chains, np.resize(chains[visited], chains.size))
    return taken(state, chains)


@tuner_for.register
def _(kernel: ReversibleJump, size: int | None) -> Tuner | None:
    tuners = [tuner_for(inner, None) for inner in kernel.kernels]
    return PerModelTuner(InnerTuners(tuners)) if any(tuners) else None
