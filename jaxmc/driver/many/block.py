"""A block of data sets, from their starts to their verdicts, in short steps between which it can be saved."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.adaptation.remedies.events import StuckChains
from jaxmc.adaptation.tuners.many_sets import repeated
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.numerics import UndefinedGradient
from jaxmc.core.trees import taken
from jaxmc.driver.engine import starts
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.supervisor import next_segment
from jaxmc.driver.engine.target import tracing
from jaxmc.driver.many import fits, verdicts
from jaxmc.driver.many.alone import run_alone
from jaxmc.driver.many.fits import DONE, DRAWING, IN_DOUBT, Fit
from jaxmc.driver.many.warmup import SetsState, SetsWarmup, put_rows
from jaxmc.driver.request import Request
from jaxmc.driver.storage.leaves import named_leaves, refilled

_SEGMENT_SECONDS = 0.5  # between looks at the progress bar and at Ctrl-C


class Block:
    """The sets of these `numbers`. Within it, a set is known by its row."""

    def __init__(self, request: Request, chains: SetChains, warmup: SetsWarmup, numbers: range) -> None:
        self.request, self.chains, self.warmup, self.numbers = request, chains, warmup, numbers
        self.hosts, self.fits = request.placement.hosts, [Fit(request.length.first) for _ in numbers]
        self.kernels: Kernel = repeated(warmup.kernel, len(numbers))
        self.warm: SetsState | None = None
        self.starts: KernelState = None
        self.states: KernelState = None
        self._setups: dict[int, Setup] = {}
        self._running, self._segment = np.zeros(0, int), -(-16 // request.thin)

    def next_step(self) -> tuple[str, Callable[[], None]] | None:
        """The phase that is next, and what takes one step of it. None once every set is done."""
        if self.states is None:
            return "warmup", self._start
        if self.warm is not None:
            return "warmup", self._warm_up
        if drawing := [row for row, fit in enumerate(self.fits) if fit.stage == DRAWING]:
            least = min(self.fits[row].drawn for row in drawing)
            rows = np.array([row for row in drawing if self.fits[row].drawn == least])
            if (due := rows[[self.fits[row].wanted <= least for row in rows]]).size:
                return "diagnostics", functools.partial(self._judge, due)
            return "sampling", functools.partial(self._draw, rows)
        in_doubt = (row for row, fit in enumerate(self.fits) if fit.stage == IN_DOUBT)
        return next((("alone", functools.partial(self._run_alone, row)) for row in in_doubt), None)

    def steps_taken(self) -> int:
        """By a typical chain."""
        if self.states is None or (self.warm is not None and not self.warm.attempt):
            return sum(self.warmup.plan.lengths[: self.warm.rounds if self.warm else 0])
        drawn = min(max(fit.drawn for fit in self.fits), self.request.length.first)
        return self.warmup.steps + drawn * self.request.thin

    def record(self) -> dict[str, Any]:
        """All that is needed to go on, as plain data."""
        self._collect()
        return {
            "first": self.numbers.start,
            "length": self.request.length,
            "fits": fits.plain(self.fits),
            "kernels": named_leaves(self.kernels),
            "starts": named_leaves(self.starts),
            "states": named_leaves(self.states),
            "plan": self.warmup.plan.lengths,
            "warming": self.warm and self.warm.members,
            "warm": named_leaves(self.warm),
        }

    def restore(self, record: dict[str, Any]) -> bool:
        """Go on from `record`, unless this version of the code has other kernels, states or warm-ups."""
        shapes, length, warming = self.chains.starter.shapes, self.request.length, record["warming"]
        warm = None if warming is None else refilled(self.warmup.init(warming), record["warm"])
        restored = (
            refilled(self.kernels, record["kernels"]),
            *(refilled(shapes, record[k]) for k in ("starts", "states")),
        )
        if any(each is None for each in restored):
            return False
        if warming is not None and (warm is None or record["plan"] != self.warmup.plan.lengths):
            return False
        (self.kernels, self.starts, self.states), self.warm = restored, warm
        self.fits = fits.from_plain(record["fits"])
        for fit in self.fits if record["length"] != [*length] else ():
            if fit.drawn or fit.stage != DONE:
                fit.wanted, fit.stage = max(length.first, fit.drawn), IN_DOUBT if fit.alone else DRAWING
        return True

    def _setup(self, row: int) -> Setup:
        if row not in self._setups:
            setup = self.request.setup
            model = self.chains.sets.model(setup.model, self.numbers[row])
            inspection = setup.inspection.on_other_data(model, setup.position(0))
            self._setups[row] = dataclasses.replace(setup, model=model, inspection=inspection)
        return self._setups[row]

    def _start(self) -> None:
        self.chains.select(np.array(self.numbers))
        states, possible = self.warmup.possible(self.chains)
        for row, fit in enumerate(self.fits):
            try:
                self._check_start(self._setup(row), possible[row])
            except UndefinedGradient:
                raise  # the whole call begins again
            except JaxmcError as error:
                fit.stage, fit.problems = DONE, [Problem("bad_start", str(error))]
        if (rows := np.flatnonzero([fit.stage != DONE for fit in self.fits])).size:
            self.chains.select(self.numbers.start + rows)
            put_rows(states, rows, self.warmup.first_states(self.chains))
            self.warm = self.warmup.init(rows)
        self.starts, self.states = states, jax.tree.map(np.copy, states)

    def _check_start(self, setup: Setup, possible: np.ndarray) -> None:
        chain = int(possible.argmin())
        with tracing("Checking the kernel at the start"):
            self.warmup.kernel.check_start(setup.model.density(), setup.position(chain))
        if not possible.all():
            starts.explain_bad_start(setup.model, setup.position(chain), chain, shared=not setup.own_starts)

    def _run(self, rows: np.ndarray) -> None:
        """Have these sets, and no others, on the devices."""
        if not np.array_equal(rows, self._running):
            self._collect()
            self.chains.select(self.numbers.start + rows)
            self.chains.place(taken(self.states, rows))
            self._running = rows

    def _collect(self) -> None:
        if self._running.size:
            put_rows(self.states, self._running, self.chains.states())

    def _warm_up(self) -> None:
        warm = self.warm
        assert warm is not None
        if not self.warmup.done(warm):
            self._run(warm.members)
            self.warm = self.warmup.step(warm, self.chains)
            return
        put_rows(self.kernels, warm.members, warm.kernels)
        for row in np.flatnonzero(warm.restarted.any(axis=1)):
            self.fits[warm.members[row]].notes.append(StuckChains(np.flatnonzero(warm.restarted[row]).tolist()).note())
        self.warm = self.warmup.again(warm)

    def _draw(self, rows: np.ndarray) -> None:
        """One segment, for sets that have equally many draws. Its length has no effect on the draws."""
        self._run(rows)
        thin, layout, drawn = self.request.thin, self.chains.layout, self.fits[rows[0]].drawn
        began = time.perf_counter()
        count = min(self._segment, *(self.fits[row].wanted - drawn for row in rows))
        into = self.chains.allocate(count)
        self.chains.advance(taken(self.kernels, rows), self.warmup.end + drawn * thin, into, thin)
        arrays = self.chains.by_set([*jax.tree.leaves(layout.draws(into)), *layout.stats(into, thin).values()])
        for place, row in enumerate(rows):
            self.fits[row].pieces.append([array[place] for array in arrays])
            self.fits[row].drawn += count
        self._segment = next_segment(
            self.hosts, self._segment, count * _SEGMENT_SECONDS / (time.perf_counter() - began)
        )

    def _judge(self, rows: np.ndarray) -> None:
        self._collect()
        ends = self.starts, self.states
        sets = [verdicts.Drawn(self.fits[row], self._setup(row), functools.partial(taken, ends, row)) for row in rows]
        judged = self.hosts.lead(lambda: verdicts.judged(self.request, self.chains, sets))
        for each, (wanted, in_doubt, problems) in zip(sets, judged, strict=True):
            fit = each.fit
            fit.wanted, fit.problems = wanted, [Problem(*problem) for problem in problems]
            if wanted == fit.drawn:
                self._end(fit, IN_DOUBT if in_doubt else DONE)

    def _run_alone(self, row: int) -> None:
        fit, number = self.fits[row], self.numbers[row]
        found = self.hosts.lead(lambda: run_alone(self.request, self._setup(row), number, fit))
        if found:
            fit.pieces, fit.drawn, fit.alone = [found["arrays"]], found["arrays"][0].shape[1], True
            fit.problems, fit.notes = [Problem(*problem) for problem in found["problems"]], found["notes"]
        self._end(fit, DONE)

    def _end(self, fit: Fit, stage: str) -> None:
        fit.stage = stage
        if stage == DONE and not self.request.keep_draws:
            fit.keep_moments(len(self.chains.layout.leaves))
