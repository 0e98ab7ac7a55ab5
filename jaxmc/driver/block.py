"""The course of every run: a block of data sets warms up, and then draws and is judged in turn until all are done.

`sample` runs a block of one set (`job.py`), and `sample_many` block after block (`many/block.py`).
"""

import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.core.trees import taken
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.supervisor import Segments, Supervisor, timed
from jaxmc.driver.judge import Ends, Listed
from jaxmc.driver.request import Request
from jaxmc.driver.retuning import defended, retuned
from jaxmc.driver.segments import drawn_into
from jaxmc.driver.warmup import loop
from jaxmc.driver.warmup.cohort import Cohort, merged

DRAWING, DONE = "drawing", "done"


@dataclasses.dataclass
class Fit:
    """How far one set has come."""

    wanted: int
    """The draws a chain to have at the next verdict."""
    drawn: int = 0
    stage: str = DRAWING
    problems: list[Problem] = dataclasses.field(default_factory=list)


class Drawn(NamedTuple):
    """A set that is due for a verdict."""

    number: int
    cohort: Cohort
    ends: Ends


class Block(ABC):
    """Its cohorts part and merge, in short steps between which it can be saved. A subclass keeps the draws."""

    fits: Mapping[int, Fit]
    """By the sets' numbers."""

    def __init__(self, request: Request, supervisor: Supervisor, timings: dict[str, float]) -> None:
        self.request = request
        self.hosts = request.placement.hosts
        self.supervisor = supervisor
        self.timings = timings
        self.warming: list[Cohort] = []
        self.tuned: list[Cohort] = []
        self._segments = Segments(self.hosts, request.setup, request.thin)

    def go_on(self) -> bool:
        """Until every set is done. False if a signal stops it first; complete draws still get their verdict."""
        self._take([])
        while step := self.next_step():
            phase, take_step = step
            if self.supervisor.stopping and phase != "diagnostics":
                return False
            with timed(self.timings, phase):
                take_step()
                if not self.supervisor.stopping:
                    self._pause(phase)
        return True

    def next_step(self) -> tuple[str, Callable[[], None]] | None:
        """The phase that is next, and what takes one step of it. None once every set is done."""
        if self.warming:
            return "warmup", self._warm_up
        if not (drawing := {number: fit for number, fit in self.fits.items() if fit.stage == DRAWING}):
            return None
        least = min(fit.drawn for fit in drawing.values())
        behind = [number for number, fit in drawing.items() if fit.drawn == least]
        if short := [number for number in behind if drawing[number].wanted > least]:
            return "sampling", functools.partial(self._draw, short)
        return "diagnostics", functools.partial(self._judge, behind)

    def _warm_up(self) -> None:
        """One stage of one cohort. Those that went back catch up, and those that begin again wait for company."""
        cohort = min(self.warming, key=lambda each: (each.number == 0, each.number, -len(each.members)))
        with self.supervisor.saving_on_failure(self._save):
            # On a copy, so that a failure saves the chains as they were before the stage.
            parts = loop.next_stage(cohort.replace(chains=copy.copy(cohort.chains)))
        self.warming.remove(cohort)
        self._take([each for part in parts for each in defended(part)])

    def _take(self, parts: list[Cohort]) -> None:
        cohorts = [*self.warming, *parts]
        self.warming = merged(each for each in cohorts if not each.is_done)
        if done := [self._for_drawing(each).finished() for each in cohorts if each.is_done]:
            self.tuned = merged([*self.tuned, *done])

    def _draw(self, numbers: list[int]) -> None:
        """One segment, for some of these sets, which have equally many draws. Its length has no effect on the draws."""
        cohort, thin = self._cohort_among(numbers), self.request.thin
        fits = [self.fits[number] for number in cohort.members.tolist()]
        drawn = fits[0].drawn
        rows = self._room(cohort, self._segments.begin(min(fit.wanted for fit in fits) - drawn))
        try:
            with self.supervisor.saving_on_failure(self._save):
                moved = drawn_into(rows, cohort, drawn, thin)
        except KeyboardInterrupt:  # the second one
            if self.supervisor.store.directory or self.hosts.size > 1:
                raise
            self.supervisor.stopping = True
            return
        self.tuned.remove(cohort)
        self.tuned += moved
        count = rows[cohort.chains.layout.stat_dtype].shape[1]
        self._segments.ended(count)
        for fit in fits:
            fit.drawn += count
        self._keep(cohort, rows, count)

    def _cohort_among(self, numbers: list[int]) -> Cohort:
        """One that holds as many of these sets as it can, and no others."""
        if not any(np.isin(each.members, numbers).all() for each in self.tuned):
            self.tuned = merged(self.tuned)
        cohort = max(self.tuned, key=lambda each: np.isin(each.members, numbers).mean())
        rows = np.flatnonzero(np.isin(cohort.members, numbers))
        chosen = cohort.only(rows)
        self.tuned.remove(cohort)
        self.tuned += [*cohort.without(rows), chosen]
        return chosen

    def _judge(self, numbers: list[int]) -> None:
        sets = []
        for cohort in self.tuned:
            for row in np.flatnonzero(np.isin(cohort.members, numbers)).tolist():
                ends = functools.partial(taken, (cohort.starts, cohort.chains.states()), row)
                sets.append(Drawn(int(cohort.members[row]), cohort, ends))
        for each, (wanted, problems) in zip(sets, self.hosts.lead(lambda: self._verdicts(sets)), strict=True):
            fit = self.fits[each.number]
            fit.problems = [Problem(*problem) for problem in problems]
            was_complete = fit.drawn == fit.wanted  # and not interrupted
            fit.wanted = wanted
            if wanted == fit.drawn:
                fit.stage = DONE
            if was_complete:
                self._reconsider(each.number)

    def _reconsider(self, number: int) -> None:
        """A set that would end with problems may warm up and draw once more, if its length is ours to choose."""
        fit = self.fits[number]
        first, cap, ess = self.request.length
        if fit.stage != DONE or not fit.problems or first == cap or ess is not None:
            return
        cohort = self._cohort_among([number])
        if again := retuned(cohort, fit.problems, fit.drawn * self.request.thin):
            self.tuned.remove(cohort)
            self.warming.append(again)
            vars(fit).update(vars(Fit(first)))
            self._drop_draws(number)

    @abstractmethod
    def _drop_draws(self, number: int) -> None: ...

    @abstractmethod
    def _for_drawing(self, cohort: Cohort) -> Cohort:
        """What becomes of a cohort at the end of its warm-up."""

    @abstractmethod
    def _room(self, cohort: Cohort, count: int) -> Rows:
        """For the cohort's next draws, `count` or fewer."""

    @abstractmethod
    def _keep(self, cohort: Cohort, rows: Rows, count: int) -> None:
        """That room, once it is filled."""

    @abstractmethod
    def _verdicts(self, sets: list[Drawn]) -> list[tuple[int, Listed]]:
        """For each, the draws to have next, and the problems if that is the number at hand. Only one host is asked."""

    @abstractmethod
    def _pause(self, phase: str) -> None:
        """Tell the supervisor how far the run has come."""

    @abstractmethod
    def _save(self) -> None: ...
