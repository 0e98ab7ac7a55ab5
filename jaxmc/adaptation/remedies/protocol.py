"""The remedy protocol: `review(evidence)` gives outcomes for some data sets. Only the loop applies them.

The evidence is of a cohort of sets, and its arrays have the sets first. `sample` has one. A remedy screens them all at
once, and turns to a single set only where it has found something.
"""

import enum
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.conditional.reading import Reading
from jaxmc.adaptation.remedies.events import Event, NewCoordinates
from jaxmc.adaptation.stages import Stage
from jaxmc.core.conditional import ConditionalMap, Pulled
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet
from jaxmc.kernels.gradient_blocks import GradientBlock


class Sample(NamedTuple):
    """Of one round: some chains' unconstrained vectors and their log-densities, and the counts of a mean chain."""

    x: np.ndarray
    logdensity: np.ndarray
    steps: np.ndarray
    gradients: np.ndarray
    divergences: np.ndarray


class History(NamedTuple):
    """The last few rounds."""

    levels: np.ndarray
    """The mean log-densities, as (set, round, chain)."""
    rates: np.ndarray
    """The acceptance rates, likewise."""
    samples: tuple[Sample, ...] = ()


class Phase(enum.IntEnum):
    """Of the search for coordinates."""

    UNREAD = 0
    """Before the first step."""
    AS_WRITTEN = 1
    """The first warm-up, in the user's own."""
    TRACED = 2
    """A trial of a map that was read off the program."""
    PROBED = 3
    """A trial of one that was fitted to gradients."""
    COMPARED = 4
    """A trial of the user's own, after a map fitted poorly."""
    SETTLED = 5
    """The user's own proved best, and their warm-up, which was cut short, is run to its end."""

    @property
    def is_open(self) -> bool:
        """Whether this is the warm-up that is most likely to be kept."""
        return self in (Phase.AS_WRITTEN, Phase.TRACED)

    @property
    def has_map(self) -> bool:
        return self in (Phase.TRACED, Phase.PROBED)


class Trial(NamedTuple):
    """One set's warm-up as it ended, to go back to."""

    cost: float
    kernel: Kernel
    states: KernelState
    next_phase: Phase | None
    """If it was cut short, the phase in which it would be run again."""
    finding: NewCoordinates | None
    """What to say if it is kept."""


class Search(NamedTuple):
    phase: Phase = Phase.UNREAD
    costs: tuple[float, ...] = ()
    """Of the trials so far."""
    best: Trial | None = None
    finding: NewCoordinates | None = None
    """Of the coordinates on trial, whose cost is not yet known."""
    refits: int = 0
    """How many more times they may be fitted to better draws."""


class Chains(Protocol):
    """What a remedy may ask of the running chains. A set is known by its row."""

    @property
    def work(self) -> float:
        """The array elements that the log-density handles."""

    def states(self) -> KernelState: ...

    def reading(self, row: int) -> Reading | None:
        """Of the block's traced density, if it has one."""

    def pulled_back(
        self, coordinates: ConditionalMap, vectors: np.ndarray, gradients: np.ndarray, *, are_original: bool
    ) -> Pulled:
        """`coordinates.pulled_back` at each row."""

    def expect(self, coordinates: ConditionalMap, kernel: Kernel, states: KernelState) -> None:
        """Begin compiling for this map, and for its untuned `kernel` at states like these."""

    def slopes(self, row: int, *, many: bool = False) -> Evaluate:
        """The block's log-density and gradient, in the user's coordinates. `many` points repay a faster program."""

    def moved_slopes(self, row: int, *, many: bool = False) -> Evaluate:
        """As `slopes`, in the coordinates that a bare kernel moves in."""

    def slopes_of_each(self, rows: np.ndarray, *, many: bool = False) -> Evaluate:
        """As `slopes`, at (point, set, scalar) points of these sets."""

    def try_steps(
        self, rows: np.ndarray, kernels: Kernel, count: int
    ) -> Iterator[tuple[KernelState, dict[str, np.ndarray]]]:
        """Move these sets' chains by other settings of the kernel, and give the states and statistics of each step."""

    def generator(self, row: int) -> np.random.Generator:
        """The same whenever a run comes to this point."""


class Evidence(NamedTuple):
    stage: Stage
    """The one that has just ended."""
    kernels: PerSet
    memories: PerSet
    """The tuner's."""
    history: History
    searches: Sequence[Search]
    events: Sequence[tuple[Event, ...]]
    repeats: np.ndarray
    chains: Chains
    untuned: Kernel
    block: GradientBlock
    """The gradient kernel that the searches concern, if there is one."""
    size: int
    is_free: bool
    """Whether the length of the warm-up is ours to choose."""
    is_lone: bool
    """Whether the run has no other data set."""
    may_aid: bool
    """Whether the kernel may be wrapped in an aid."""
    side_by_side: int
    """About how many chains wait for one another."""

    @property
    def is_on_trial(self) -> bool:
        """Whether the chains' coordinates may well be given up."""
        return self.phase in (Phase.PROBED, Phase.COMPARED) and not self.stage.is_last

    @property
    def phase(self) -> Phase:
        """The sets of a cohort share it."""
        return self.searches[0].phase


class MoveChains(NamedTuple):
    """Each chain of one set goes on from the one that `sources` names."""

    sources: np.ndarray
    event: Event


class Repeat(NamedTuple):
    """Go back to the stage of this number."""

    number: int


class TryKernel(NamedTuple):
    """Begin one set's warm-up again, with this untuned kernel and from these states."""

    kernel: Kernel
    states: KernelState
    search: Search = Search()
    event: Event | None = None


class Adopt(NamedTuple):
    """Go on with these tuned kernels, and from these (set, chain) states if any. With `finish`, tuning is over."""

    kernels: PerSet
    states: KernelState | None = None
    event: Event | None = None
    finish: bool = False


Outcome: TypeAlias = MoveChains | Repeat | TryKernel | Adopt
Outcomes: TypeAlias = Iterable[tuple[np.ndarray, Outcome]]
"""Each with the rows of its sets. The other sets stay as they are."""
Remedy: TypeAlias = Callable[[Evidence], Outcomes]


def for_all(chosen: np.ndarray, outcome: Outcome) -> Outcomes:
    """One outcome for the sets that are flagged."""
    return [(np.flatnonzero(chosen), outcome)] if chosen.any() else []


def for_each(chosen: np.ndarray, review: Callable[[int], Outcome | None]) -> Outcomes:
    """`review(row)` of each set that is flagged."""

    def safely(row: int) -> Outcome | None:
        try:
            return review(row)
        except np.linalg.LinAlgError:  # a density that is flat, or beyond the range of the arithmetic, has no remedy
            return None

    reviewed = ((row, safely(row)) for row in np.flatnonzero(chosen).tolist())
    return [(np.array([row]), outcome) for row, outcome in reviewed if outcome is not None]
