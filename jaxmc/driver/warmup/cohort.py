"""A cohort: data sets that stand at one stage of warm-up with kernels of one structure, and so run together."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Self

import jax
import numpy as np

from jaxmc.adaptation.remedies.protocol import History, Search
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet, apart
from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import PyTree, form_of, taken
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.steps import FIRST_STEP
from jaxmc.driver.warmup.plan import Plan


class Cohort(Struct):
    """All that is needed to go on. The leaves have the sets first, and a set's own depend on no other set."""

    plan: Plan = static()
    chains: Chains = static()
    number: int = static(default=0)
    """Of the next stage."""
    kernels: PerSet
    steps: np.ndarray
    """The number of each set's next step."""
    events: PerSet
    starts: KernelState = None
    """The chains' first states, if the verdict is to find them here."""
    memories: PerSet = None
    repeats: PerSet = None
    history: PerSet = None
    searches: PerSet = None

    @classmethod
    def begun(cls, plan: Plan, chains: Chains, kernel: Kernel | None = None) -> Self:
        """With the plan's kernel, or that `kernel` in other coordinates."""
        sets = len(chains.members)
        kernels, memories = plan.init(kernel or plan.kernel, sets)
        unseen = np.zeros((sets, 0, 0))
        return cls(
            plan=plan,
            chains=chains,
            kernels=kernels,
            steps=np.full(sets, FIRST_STEP),
            events=apart([()] * sets),
            memories=memories,
            repeats=np.zeros(sets, int),
            history=History(unseen, unseen),
            searches=apart([Search()] * sets),
        )

    @property
    def members(self) -> np.ndarray:
        """The sets' numbers."""
        return self.chains.members

    @property
    def kernel(self) -> Kernel:
        """The first set's."""
        return taken(self.kernels, 0)

    @property
    def is_done(self) -> bool:
        return self.number == len(self.plan.lengths)

    def finished(self) -> Self:
        """Without what only warm-up needs, which can be far larger than the chains."""
        return self.replace(number=len(self.plan.lengths), memories=None, repeats=None, history=None, searches=None)

    def at(self, states: KernelState) -> Self:
        """With its chains at these (set, chain) states, and compiled for its kernels."""
        return self.replace(chains=self.chains.at(self.members, states, self.kernel))

    def only(self, rows: np.ndarray) -> Self:
        """The sets in these rows, which must be in order."""
        if len(rows) == len(self.members):
            return self
        return taken(self, rows).replace(chains=self.chains.only(rows))

    def without(self, rows: np.ndarray) -> list[Self]:
        """The other sets, if there are any."""
        others = np.setdiff1d(np.arange(len(self.members)), rows)
        return [self.only(others)] if others.size else []

    def _kind(self) -> Hashable:
        phase = None if self.searches is None else self.searches[0].phase
        return phase, form_of(self.kernel), form_of((self.kernels, self.memories, self.history), 1)


def merged(cohorts: Iterable[Cohort]) -> list[Cohort]:
    """As few as they can make."""
    at_one_stage: dict[Hashable, list[Cohort]] = {}
    for cohort in cohorts:
        at_one_stage.setdefault((cohort.plan, cohort.number), []).append(cohort)
    alike: dict[Hashable, list[Cohort]] = {}
    for stage, group in at_one_stage.items():
        for cohort in group:
            alike.setdefault((stage, len(group) > 1 and cohort._kind()), []).append(cohort)
    return [_joined(group) if len(group) > 1 else group[0] for group in alike.values()]


def _joined(cohorts: Sequence[Cohort]) -> Cohort:
    first = cohorts[0]
    parts = [(each.replace(chains=first.chains), each.members, each.chains.states()) for each in cohorts]
    whole, members, states = _end_to_end(parts)
    return whole.replace(chains=first.chains.at(members, states, first.kernel))


def _end_to_end(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
