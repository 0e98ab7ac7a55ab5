"""A block of the data sets of `sample_many`, each of which keeps its own draws."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np

from jaxmc.adaptation.remedies import events
from jaxmc.adaptation.remedies.aids import with_defences
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.per_set import together
from jaxmc.driver.block import DONE, DRAWING, Block, Drawn
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.supervisor import Supervisor
from jaxmc.driver.judge import Listed
from jaxmc.driver.many import cohorts, fits, verdicts
from jaxmc.driver.many.cohorts import Cohorts
from jaxmc.driver.many.fits import Fits, SetFit, Tuned
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.warmup import records
from jaxmc.driver.warmup.cohort import Cohort, merged
from jaxmc.kernels.independence import is_defended

# The sets draw from one step number on, however long their warm-ups were. They then agree on which trajectories are the
# long ones, which matters where they run side by side.
ROOM_FOR_REMEDIES = 2**24


class Owner(Protocol):
    """`ManyJob`, as far as its blocks need to know it."""

    cohorts: Cohorts
    supervisor: Supervisor
    timings: dict[str, float]

    def pause(self, block: "SetBlock") -> None: ...

    def save(self, block: "SetBlock") -> None: ...


class SetBlock(Block):
    """The sets of these `numbers`."""

    fits: dict[int, SetFit]

    def __init__(self, job: Owner, numbers: range) -> None:
        super().__init__(job.cohorts.request, job.supervisor, job.timings)
        self.source = job.cohorts
        self.numbers = numbers
        self.fits = {number: SetFit(self.request.length.first) for number in numbers}
        self.unstarted = list(numbers)
        self._job = job
        self._setup = functools.cache(self.source.setup)
        self._furthest_stage = 0

    def next_step(self) -> tuple[str, Callable[[], None]] | None:
        return ("warmup", self._start) if self.unstarted else super().next_step()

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

        self.fits |= {number: SetFit(self.request.length.first) for number in self.unstarted}
        self._take(list(self.source.started(np.array(self.unstarted), self._setup, refuse)))
        self.unstarted = []

    def _for_drawing(self, cohort: Cohort) -> Cohort:
        for number, happened in zip(cohort.members.tolist(), cohort.events, strict=True):
            self.fits[number].notes = events.notes(happened)
        steps = np.full_like(cohort.steps, sum(cohort.plan.lengths) + ROOM_FOR_REMEDIES)
        return cohort.replace(kernels=together(cohort.kernels), steps=steps)

    def _room(self, cohort: Cohort, count: int) -> Rows:
        return cohort.chains.allocate(count)

    def _keep(self, cohort: Cohort, rows: Rows, count: int) -> None:
        layout = cohort.chains.layout
        arrays = [*jax.tree.leaves(layout.draws(rows)), *layout.stats(rows, self.request.thin).values()]
        for number, *own in zip(cohort.members.tolist(), *cohort.chains.by_set(arrays), strict=True):
            self.fits[number].pieces.append(own)

    def _drop_draws(self, number: int) -> None:
        self.fits[number].pieces = []

    def _judge(self, numbers: list[int]) -> None:
        super()._judge(numbers)
        for fit in map(self.fits.__getitem__, numbers):
            if fit.stage == DONE and not self.request.keep_draws:
                fit.keep_moments(len(self.source.chains.layout.leaves))

    def _verdicts(self, sets: list[Drawn]) -> list[tuple[int, Listed]]:
        due = [verdicts.Due(self.fits[each.number], self._setup_in_units(each), each.ends) for each in sets]
        return verdicts.judged(self.request, self.source.chains, due)

    def _setup_in_units(self, drawn: Drawn) -> Setup:
        own, in_units = self._setup(drawn.number), drawn.cohort.chains.setup
        if is_defended(drawn.cohort.kernel):
            return dataclasses.replace(own, kernel=with_defences(in_units.kernel), units=in_units.units)
        return own if in_units.units is None else dataclasses.replace(own, kernel=in_units.kernel, units=in_units.units)

    def _pause(self, phase: str) -> None:
        self._furthest_stage = max([self._furthest_stage, *(each.number for each in self.warming)])
        self._job.pause(self)

    def _save(self) -> None:
        self._job.save(self)
