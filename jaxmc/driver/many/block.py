"""A block of data sets, from their starts to their verdicts, in short steps between which it can be saved."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxmc.adaptation.remedies import events
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import KernelState
from jaxmc.core.per_set import together
from jaxmc.core.trees import taken
from jaxmc.driver.engine.supervisor import Segments
from jaxmc.driver.many import cohorts, fits, verdicts
from jaxmc.driver.many.cohorts import Cohorts
from jaxmc.driver.many.fits import DONE, DRAWING, Fit, Fits, Tuned
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.warmup import loop, records
from jaxmc.driver.warmup.cohort import Cohort, merged

# The sets draw from one step number on, however long their warm-ups were. They then agree on which trajectories are the
# long ones, which matters where they run side by side.
ROOM_FOR_REMEDIES = 2**24


class Block:
    """The sets of these `numbers`, as cohorts that part and merge."""

    def __init__(self, source: Cohorts, numbers: range) -> None:
        self.source, self.numbers = source, numbers
        self.request = request = source.request
        self.hosts = request.placement.hosts
        self.fits = {number: Fit(request.length.first) for number in numbers}
        self.unstarted = list(numbers)
        self.warming: list[Cohort] = []
        self.tuned: list[Cohort] = []
        self._setup = functools.cache(source.setup)
        self._furthest_stage = 0
        self._segments = Segments(self.hosts, request.setup, request.thin)

    def next_step(self) -> tuple[str, Callable[[], None]] | None:
        """The phase that is next, and what takes one step of it. None once every set is done."""
        if self.unstarted:
            return "warmup", self._start
        if self.warming:
            return "warmup", self._warm_up
        if not (drawing := {number: fit for number, fit in self.fits.items() if fit.stage == DRAWING}):
            return None
        least = min(fit.drawn for fit in drawing.values())
        behind = [number for number, fit in drawing.items() if fit.drawn == least]
        if short := [number for number in behind if drawing[number].wanted > least]:
            return "sampling", functools.partial(self._draw, short)
        return "diagnostics", functools.partial(self._judge, behind)

    def steps_taken(self) -> int:
        """By a typical chain."""
        lengths = self.source.plan.lengths
        if self.unstarted or self.warming:
            return sum(lengths[: self._furthest_stage])
        drawn = min(max(fit.drawn for fit in self.fits.values()), self.request.length.first)
        return sum(lengths) + drawn * self.request.thin

    def result(self) -> Fits:
        return Fits(list(self.fits.values()), [Tuned(each.members, each.kernels) for each in self.tuned])

    def record(self) -> Checkpoint:
        """All that is needed to go on, as plain data."""
        self.tuned = merged(self.tuned)
        return {
            "first": self.numbers.start,
            "length": self.request.length,
            "fits": fits.plain(list(self.fits.values())),
            "cohorts": [cohorts.plain(each) for each in (*self.tuned, *self.warming)],
        }

    def restore(self, record: Checkpoint) -> bool:
        """Go on from `record`. False if a warm-up must begin again; `records.Outdated` if draws would be lost."""
        self.fits = dict(zip(self.numbers, fits.from_plain(record["fits"]), strict=True))
        length, is_whole = self.request.length, True
        for stored in record["cohorts"]:
            try:
                cohort = self.source.restored(stored)
                (self.tuned if stored["is_done"] else self.warming).append(cohort)
            except records.Outdated:
                if any(self.fits[number].drawn for number in stored["members"]):
                    raise
                is_whole = False
        for fit in self.fits.values() if record["length"] != [*length] else ():
            if fit.drawn or fit.stage != DONE:
                fit.wanted, fit.stage = max(length.first, fit.drawn), DRAWING
        started = {number for each in (*self.tuned, *self.warming) for number in each.members.tolist()}
        self.unstarted = [number for number, fit in self.fits.items() if fit.stage != DONE and number not in started]
        return is_whole

    def _start(self) -> None:
        def refuse(number: int, error: JaxmcError) -> None:
            self.fits[number].stage = DONE
            self.fits[number].problems = [Problem("bad_start", str(error))]

        self.fits |= {number: Fit(self.request.length.first) for number in self.unstarted}
        self._take(list(self.source.started(np.array(self.unstarted), self._setup, refuse)))
        self.unstarted = []

    def _warm_up(self) -> None:
        """One stage of one cohort. Those that went back catch up, and those that begin again wait for company."""
        cohort = min(self.warming, key=lambda each: (each.number == 0, each.number, -len(each.members)))
        self._furthest_stage = max(self._furthest_stage, cohort.number)
        parts = loop.next_stage(cohort)
        self.warming.remove(cohort)
        self._take(parts)

    def _take(self, parts: list[Cohort]) -> None:
        self.warming = merged([*self.warming, *(each for each in parts if not each.is_done)])
        for cohort in (each for each in parts if each.is_done):
            for number, happened in zip(cohort.members.tolist(), cohort.events, strict=True):
                self.fits[number].notes = events.notes(happened)
            steps = np.full_like(cohort.steps, sum(cohort.plan.lengths) + ROOM_FOR_REMEDIES)
            self.tuned = merged([*self.tuned, cohort.finished().replace(kernels=together(cohort.kernels), steps=steps)])

    def _cohort_among(self, numbers: list[int]) -> Cohort:
        """One that holds as many of these sets as it can, and no others."""
        if not any(np.isin(each.members, numbers).all() for each in self.tuned):
            self.tuned = merged(self.tuned)
        cohort = max(self.tuned, key=lambda each: np.isin(each.members, numbers).mean())
        rows = np.flatnonzero(np.isin(cohort.members, numbers))
        self.tuned.remove(cohort)
        self.tuned += [*cohort.without(rows), chosen := cohort.only(rows)]
        return chosen

    def _draw(self, numbers: list[int]) -> None:
        """One segment, for some of these sets, which have equally many draws. Its length has no effect on the draws."""
        cohort = self._cohort_among(numbers)
        own = [self.fits[number] for number in cohort.members.tolist()]
        chains, thin, drawn = cohort.chains, self.request.thin, own[0].drawn
        count = self._segments.begin(min(fit.wanted for fit in own) - drawn)
        into, layout = chains.allocate(count), chains.layout
        chains.advance(cohort.kernels, cohort.steps + drawn * thin, into, thin)
        arrays = chains.by_set([*jax.tree.leaves(layout.draws(into)), *layout.stats(into, thin).values()])
        for row, fit in enumerate(own):
            fit.pieces.append([array[row] for array in arrays])
            fit.drawn += count
        self._segments.ended(count)

    def _judge(self, numbers: list[int]) -> None:
        sets = []
        for cohort in self.tuned:
            rows = np.flatnonzero(np.isin(cohort.members, numbers))
            ends: tuple[KernelState, KernelState] = cohort.starts, cohort.chains.states() if rows.size else None
            in_units = cohort.chains.starter.setup
            for row, number in zip(rows.tolist(), cohort.members[rows].tolist(), strict=True):
                setup = self._setup(number)
                if in_units.units is not None:
                    setup = dataclasses.replace(setup, kernel=in_units.kernel, units=in_units.units)
                sets.append(verdicts.Drawn(self.fits[number], setup, functools.partial(taken, ends, row)))
        judged = self.hosts.lead(lambda: verdicts.judged(self.request, self.source.chains, sets))
        for (fit, *_), (wanted, problems) in zip(sets, judged, strict=True):
            fit.wanted, fit.problems = wanted, [Problem(*problem) for problem in problems]
            if wanted == fit.drawn:
                fit.stage = DONE
                if not self.request.keep_draws:
                    fit.keep_moments(len(self.source.chains.layout.leaves))
