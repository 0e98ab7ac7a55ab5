"""What follows from the verdict on one data set's draws: more of them, or the problems with which they end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.core.errors import Problem, listed
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.diagnostics import Verdict
from jaxmc.driver.checks.problems import Assessment, problems_of_run
from jaxmc.driver.engine.rows import RowLayout, draws_that_fit
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.records import Kept
from jaxmc.driver.request import Request
from jaxmc.driver.stopping import Length, but_for_chance, obstacles

Ends = Callable[[], tuple[KernelState, KernelState]]
"""Gives the chains' first and latest states."""
Listed = list[tuple[str, str]]
"""Problems as kinds and messages, which can pass between hosts."""


class Ruling(NamedTuple):
    verdict: Verdict
    wanted: int
    """The draws a chain to have next."""
    obstacles: list[Problem]
    """Why more would be of no use, if that is so."""


class Judge:
    """Of `drawn` draws a chain, in a run of this `length`. It sees so many `scalars`, or else all recorded."""

    def __init__(
        self,
        request: Request,
        layout: RowLayout,
        length: Length,
        drawn: int,
        groups: np.ndarray | None = None,
        scalars: int = 0,
    ) -> None:
        self.request = request
        self.layout = layout
        self.length = length
        self.drawn = drawn
        self.scalars = scalars or sum(leaf.size for leaf in layout.leaves)
        padded = request.setup.kernel.padded
        self.assessment = Assessment(groups, padded, layout.stat_shapes["lp"].dtype, length.ess, layout.angles)

    def ruling(self, verdict: Verdict, kept: Kept, *, is_last: bool = False) -> Ruling:
        verdict = but_for_chance(verdict, self.request.num_chains, self.drawn, self.scalars)
        wanted = self.drawn if is_last else self.length.wanted(self.drawn, verdict)
        found = list(obstacles(self.request.kernel, verdict, kept.stats, self.drawn, wanted))[:1]
        return Ruling(verdict, self.drawn if found else wanted, found)

    def within_memory(self, wanted: int, sets: int = 1) -> int:
        """`wanted`, or as many draws as that many sets have room for, which is then the cap."""
        most = max(draws_that_fit(self.layout, sets * self.request.num_chains, wanted), self.drawn)
        if most < wanted:
            self.length = self.length._replace(cap=most)
        return most

    def problems(self, ruling: Ruling, setup: Setup, kernel: Kernel, kept: Kept, ends: Ends) -> Listed:
        """Of draws that end here."""
        tracked = self.request.track is not None
        found = problems_of_run(setup, kernel, self.assessment, kept, ruling.verdict, ends, tracked=tracked)
        return listed([*found, *ruling.obstacles, *self.length.problems(self.drawn, ruling.verdict)])
