"""The remedy protocol: `review(evidence)` gives an outcome, or None to keep all as it is. Only the loop applies it."""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.remedies.events import Event
from jaxmc.adaptation.stages import Stage
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree
from jaxmc.kernels.gradient_blocks import GradientBlock


class Sample(NamedTuple):
    """Of one round: some chains' unconstrained vectors and their log-densities, and the counts of a mean chain."""

    x: np.ndarray
    logdensity: np.ndarray
    steps: int
    gradients: float
    divergences: float


class History(NamedTuple):
    """The last few rounds."""

    levels: np.ndarray = np.zeros((0, 0))
    """The mean log-densities, as (round, chain)."""
    rates: np.ndarray = np.zeros((0, 0))
    """The acceptance rates, likewise."""
    samples: tuple[Sample, ...] = ()


class Phase(enum.IntEnum):
    """Of the search for coordinates."""

    AS_WRITTEN = 0
    """The first warm-up, in the user's own."""
    SERIES_DROPPED = 1
    """The same again, after those of a series proved worse."""
    LEARNED = 2
    """A trial of learned ones."""
    SETTLED = 3
    """The user's own proved best, and their warm-up, which was cut short, is run to its end."""


class Trial(NamedTuple):
    """A warm-up as it ended, to go back to."""

    cost: float
    kernel: Kernel
    states: KernelState
    next_phase: Phase | None
    """If it was cut short, the phase in which it would be run again."""


class Search(NamedTuple):
    phase: Phase = Phase.AS_WRITTEN
    costs: tuple[float, ...] = ()
    """Of the trials so far, the first of them in the user's own coordinates."""
    best: Trial | None = None

    @property
    def is_open(self) -> bool:
        """Whether no learned coordinates have had a full trial yet."""
        return self.phase in (Phase.AS_WRITTEN, Phase.SERIES_DROPPED)


class Chains(Protocol):
    """What a remedy may ask of the running chains."""

    def states(self) -> KernelState: ...

    def slopes(self, *, many: bool = False) -> Evaluate:
        """The block's log-density and gradient, in the user's coordinates. `many` points repay a faster program."""

    def try_step(self, kernel: Kernel) -> dict[str, np.ndarray]:
        """Move each chain one step by another setting of the kernel, and give the statistics."""

    def generator(self) -> np.random.Generator:
        """The same whenever a run comes to this point."""


class Evidence(NamedTuple):
    stage: Stage
    """The one that has just ended."""
    kernel: Kernel
    memory: PyTree
    """The tuner's."""
    history: History
    search: Search
    events: tuple[Event, ...]
    repeats: int
    chains: Chains
    untuned: Kernel
    block: GradientBlock
    """The gradient kernel that the searches concern, if there is one."""
    size: int
    is_free: bool
    """Whether the length of the warm-up is ours to choose."""


class MoveChains(NamedTuple):
    """Each chain goes on from the one that `sources` names."""

    sources: np.ndarray
    event: Event


class Repeat(NamedTuple):
    """Go back to the stage of this number."""

    number: int


class TryKernel(NamedTuple):
    """Begin warm-up again, with this untuned kernel and from these states."""

    kernel: Kernel
    states: KernelState
    search: Search = Search()
    event: Event | None = None


class Adopt(NamedTuple):
    """Go on with this tuned kernel, and from these states if they are given. With `finish`, tuning is over."""

    kernel: Kernel
    states: KernelState | None = None
    event: Event | None = None
    finish: bool = False


Outcome: TypeAlias = MoveChains | Repeat | TryKernel | Adopt
Remedy: TypeAlias = Callable[[Evidence], Outcome | None]
