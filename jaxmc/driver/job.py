"""One run of `sample`, from its starts to its verdict."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxmc.adaptation.remedies import events
from jaxmc.core import numerics
from jaxmc.core.black_box import recipe_of
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import KernelState
from jaxmc.core.trees import Position, taken
from jaxmc.core.xla import shortcuts
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.checkpoints import Checkpoints
from jaxmc.driver.checks.exactness import require_exact
from jaxmc.driver.checks.live_parts import require_unchanged
from jaxmc.driver.checks.problems import precision_problems
from jaxmc.driver.default_kernel import cast_notes
from jaxmc.driver.engine import units
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.one_set import OneSet
from jaxmc.driver.engine.rows import require_draws, require_memory
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import FIRST_STEP
from jaxmc.driver.engine.supervisor import PHASES, Segments, Supervisor, timed
from jaxmc.driver.engine.target import for_the_caller
from jaxmc.driver.evaluations import Evaluations
from jaxmc.driver.gauge import Gauge
from jaxmc.driver.judge import Judge, Listed
from jaxmc.driver.moments import Moments
from jaxmc.driver.records import InMemory, Kept, Schema, Streamed
from jaxmc.driver.request import Request, Standing
from jaxmc.driver.run import Run
from jaxmc.driver.scalars import as_scalars
from jaxmc.driver.stopping import Length
from jaxmc.driver.warmup import loop
from jaxmc.driver.warmup.cohort import Cohort
from jaxmc.driver.warmup.plan import Plan

_FEWEST_POSITIONS = 100


class Job:
    """`run` compiles, starts the chains, warms up, and then draws and judges in turn until no more draws are wanted."""

    def __init__(self, request: Request) -> None:
        self.request, self.hosts, self.checkpoints = request, request.placement.hosts, Checkpoints(request)
        self.supervisor = Supervisor(request.placement, request.progress, self.checkpoints)
        self.timings = dict.fromkeys(PHASES, 0.0)
        self.segments = Segments(self.hosts, request.setup, request.thin)
        self.record: InMemory | Streamed
        self.kept: Kept | None = None
        self.suspects: Sequence[int] = ()
        self.recipe = recipe_of(request.setup.inspection.program)

    def run(self, after: "Job | None" = None) -> Run:
        """From the start, or in memory from where the job `after` ended."""
        with self.supervisor:
            with timed(self.timings, "compile"):
                self._follow(after) if after else self._start()
            if (found := self.checkpoints.found) and self.checkpoints.answered(found):
                return self._result([Problem(*problem) for problem in found["problems"]])
            with self.supervisor.signals:
                problems = self._draw_and_judge() if self._warm_up() else None
            return self._result(self._interrupted() if problems is None else problems)

    def extended(self, more: int) -> Run:
        """Another job's result, with `more` draws a chain. This one stays as it is, and can be extended again."""
        wanted, directory = self.record.drawn + more, self.checkpoints.directory
        length = Length(wanted, wanted, None)
        with self.again():
            job = Job(dataclasses.replace(self.request, length=length, directory=directory and directory.path))
            return job.run(None if directory else self)

    @contextlib.contextmanager
    def again(self) -> Iterator[None]:
        """For later work on the finished run: in its precision, on its devices, and with the model that it sampled."""
        with self.request.numerics.settled().in_force(), self.request.placement.as_default():
            require_unchanged(self.chains, self.recipe_parts)
            yield

    def positions(self, most: int) -> Position:
        """About `most` or fewer, as (chain, draw, ...): the recorded ones, or else as many that the chains go on to."""
        chains, warm, thin, drawn = copy.copy(self.chains), self.standing.warm, self.request.thin, self.record.drawn
        length = min(drawn, max(most // chains.count, _FEWEST_POSITIONS))
        if self.request.track is None and self.request.keep_draws:
            return jax.tree.map(
                lambda leaf: np.asarray(leaf[:, :: drawn // length]), (self.kept or self.record.kept()).draws
            )
        rows, found, position = chains.allocate(1), [], jax.jit(jax.vmap(lambda state: state.position))
        for draw in range(drawn, drawn + length):
            chains.advance(warm.kernel, self.standing.step + draw * thin, rows, thin)
            found.append(position(chains.states()))
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *found)

    def last_positions(self) -> Position:
        with self.request.numerics.settled().in_force(), self.request.placement.as_default():
            return run_once(jax.vmap(lambda state: state.position), self.chains.states())

    def _start(self) -> None:
        """Place the chains where the run stands."""
        setup, checkpoints = self.request.setup, self.checkpoints
        setup = setup.with_circles(self.request.kernel) if checkpoints.frees_angles else setup
        self._set_up(units.guessed(setup) if checkpoints.units is None else units.with_units(setup, checkpoints.units))
        if not checkpoints.found:
            for found in units.searched(setup, taken(self.starts, None), lambda _: setup.model):
                self._set_up(units.with_units(dataclasses.replace(setup, positions=found.positions), found.units))
        self.standing.evaluations = self.evaluations.latest()
        checkpoints.check(self.chains, kernel := self.standing.warm.kernel)
        if checkpoints.directory:
            self.record = checkpoints.open_record(self.chains, padded=kernel.padded)
            if checkpoints.found:
                checkpoints.restore(checkpoints.found, self.standing, self.chains)
            else:
                self._save()
        self.evaluations.latest()  # a stored run's probes are left out, so that its counts are an unbroken run's

    def _set_up(self, setup: Setup) -> None:
        request = self.request
        self.plan = Plan(
            setup,
            request.num_warmup,
            request.num_chains,
            reparameterise=request.reparameterise,
            earlier=request.earlier,
        )
        kernel, _ = self.plan.first_settings()
        self.chains = Chains(
            setup,
            kernel,
            request.track,
            request.num_chains,
            request.seed,
            thinned=request.thin > 1,
            tiling=self.checkpoints.tiling,
            placement=request.placement,
            self_contained=self.plan.may_rotate,
        )
        require_draws(self.chains.layout, kept=request.keep_draws)
        self.evaluations = Evaluations(self.chains, self.hosts)
        self.plan.use_superchains(self.chains.tiling.width)
        self.warmup_steps = sum(self.plan.lengths)
        length = request.length.affordable(self.chains, request.num_chains, request.thin)
        self.length = length.countable(FIRST_STEP + self.warmup_steps, request.thin)
        if request.directory is None:
            self.record = self._unstored_record(padded=kernel.padded)
        warm = Cohort.begun(self.plan, OneSet(self.chains))
        self.standing = Standing(warm, self.plan.groups, self.length.first, self.timings)
        self.gauge = Gauge(self.chains.layout)
        self.chains.compile()
        if not self.checkpoints.found:
            require_exact(setup.kernel, setup.model.density(), setup.position(0), request.num_warmup)
        self.hosts.each(lambda: self.chains.start(kernel, self.plan.superchains, self.plan.climb))
        self.starts = self.chains.states()

    def _follow(self, before: "Job") -> None:
        self.plan, self.warmup_steps, self.starts = before.plan, before.warmup_steps, before.starts
        self.chains, self.gauge = copy.copy(before.chains), Gauge(before.chains.layout)
        self.evaluations = Evaluations(self.chains, self.hosts)
        self.length = self.request.length.countable(before.standing.step, self.request.thin)
        self.timings |= before.timings
        self.standing = dataclasses.replace(before.standing, wanted=self.length.first, timings=self.timings)
        if self.request.keep_draws:
            require_memory(self.chains.layout, self.chains.count, self.length.first)
            self.record = copy.copy(before.record)  # it moves to new rows before it needs more
        else:
            assert isinstance(before.record, Streamed)
            moments = Moments(before.record.sink.schema, copy.deepcopy(before.record.sink.state))
            self.record = Streamed(self.chains.layout, self.chains.tiling.axis, moments, before.record.perform)

    def _unstored_record(self, *, padded: bool) -> InMemory | Streamed:
        request, layout = self.request, self.chains.layout
        if request.keep_draws:
            require_memory(layout, request.num_chains, request.length.first)
            return InMemory(layout, self.chains.allocate, request.thin)
        schema = Schema.of(layout, request.num_chains, request.thin, self.length.cap, padded=padded)
        return Streamed(layout, self.chains.tiling.axis, Moments(schema), lambda write: write())

    def _warm_up(self) -> bool:
        """False if a signal stops it first."""
        standing = self.standing
        while not standing.warmed and not standing.warm.is_done:
            with timed(self.timings, "warmup"):
                with self.supervisor.saving_on_failure(functools.partial(self._save_at, copy.copy(self.chains))):
                    (standing.warm,) = loop.next_stage(standing.warm)
                standing.evaluations += self.evaluations.latest()
                taken = standing.step - FIRST_STEP
                self.warmup_steps = taken + sum(self.plan.lengths[standing.warm.number :])
                if self._pause("warm-up", taken):
                    return False
        if numerics.current().may_widen and self._too_coarse():
            raise numerics.NeedsFloat64
        standing.warm = standing.warm.finished()
        standing.warmed = True
        self.warmup_steps = standing.step - FIRST_STEP
        return True

    def _too_coarse(self) -> bool:
        """The checks of precision, on the chains as they stand, so that no long run is wasted."""
        states = self.chains.states()
        positions, levels = run_once(jax.vmap(lambda state: (state.position, state.logdensity)), states)
        table, names = as_scalars(taken(positions, None))
        found = [
            *self.chains.setup.inspection.problems(lambda: positions),
            *precision_problems(levels[None], levels.dtype, table, names),
        ]
        return any(problem.kind == "precision" for problem in found)

    def _draw_and_judge(self) -> list[Problem] | None:
        """The problems of the finished run, or None if a signal stops it first."""
        standing, signals = self.standing, self.supervisor.signals
        while True:
            with timed(self.timings, "sampling"):
                self._draw()
                if self.record.drawn < standing.wanted:
                    return None
                self._save()
            with timed(self.timings, "diagnostics"):
                states, signals.all_saved = self.chains.states(), True
                standing.wanted, found = self.hosts.lead(functools.partial(self._judge, states))
                signals.all_saved = False
            if standing.wanted == self.record.drawn:
                self._save(problems := [Problem(*problem) for problem in found])
                self.supervisor.progress.finish()
                return problems
            if self.supervisor.stopping:
                return None

    def _draw(self) -> None:
        """Go on until each chain has the draws wanted, in segments whose length has no effect on the draws."""
        thin, record, warm, wanted = self.request.thin, self.record, self.standing.warm, self.standing.wanted
        self.kept = None
        while record.drawn < wanted:
            count = self.segments.begin(wanted - record.drawn)
            rows = record.room(count, wanted)
            try:
                with self.supervisor.saving_on_failure(self._save):
                    self.chains.advance(warm.kernel, self.standing.step + record.drawn * thin, rows, thin)
            except KeyboardInterrupt:  # the second one
                if self.checkpoints.directory or self.hosts.size > 1:
                    raise
                return
            self.evaluations.write(rows, self.standing.evaluations)
            self.standing.evaluations, count = 0, rows[self.chains.layout.stat_dtype].shape[1]
            self.segments.ended(count)
            if self.supervisor.progress.shown:
                self.gauge.add(rows)
            record.add(count)
            if self._pause("sampling", self.warmup_steps + record.drawn * thin):
                return

    def _pause(self, phase: str, steps: int) -> bool:
        wanted, progress = self.standing.wanted, self.supervisor.progress
        # Steps in warm-up differ in cost, and it may end early or begin again, so they foretell nothing.
        progress.foretells = phase == "sampling"
        if progress.foretells and progress.shown and (ess_a_draw := self.gauge.ess_a_draw(self.chains.count)):
            progress.detail = f"ESS about {ess_a_draw * self.record.drawn:,.0f}"
            wanted = max(wanted, self.length.foreseen(ess_a_draw, self.chains.count))
        return self.supervisor.pause(phase, steps, self.warmup_steps + wanted * self.request.thin, self._save)

    def _save(self, problems: list[Problem] | None = None) -> None:
        self.record.flush()
        if self.checkpoints.directory:
            self.checkpoints.write(self.standing, self.chains, self._notes(), problems)

    def _save_at(self, chains: Chains) -> None:
        self.chains = chains
        self._save()

    def _judge(self, states: KernelState, *, last: bool = False) -> tuple[int, Listed]:
        """The number of draws to have next, and the problems if that is the number at hand."""
        drawn = self.record.drawn
        judge = Judge(self.request, self.chains.layout, self.length, drawn, self.standing.groups)
        self.kept = kept = self.record.kept()
        for may_give_up in (not last, False):
            found, whole, self.suspects = judge.assessment.look(kept, may_give_up=may_give_up, suspects=self.suspects)
            ruling = judge.ruling(found, kept, is_last=last)
            wanted = judge.within_memory(ruling.wanted) if isinstance(self.record, InMemory) else ruling.wanted
            if whole or wanted > drawn:
                break
        self.length = judge.length
        self.gauge.correct(ruling.verdict.min_ess / drawn, self.chains.count)
        if wanted > drawn:
            return wanted, []
        kernel = self.standing.warm.kernel
        return drawn, judge.problems(ruling, self.chains.setup, kernel, kept, lambda: (self.starts, states))

    def _interrupted(self) -> list[Problem]:
        if not self.record.drawn:
            raise KeyboardInterrupt
        self.record.flush()
        message = f"The run was interrupted at {self.record.drawn:,} of {self.standing.wanted:,} draws a chain."
        with timed(self.timings, "diagnostics"):
            _, found = self.hosts.lead(functools.partial(self._judge, self.chains.states(), last=True))
        return [Problem("interrupted", f"{message} {self.supervisor.advice()}"), *(Problem(*each) for each in found)]

    def _notes(self) -> list[str]:
        return shortcuts.notes() + events.notes(self.standing.warm.events[0]) + self.checkpoints.notes

    def _result(self, problems: list[Problem]) -> Run:
        if self.checkpoints.directory:  # so that the other hosts can read what the first has written
            self.checkpoints.sink.state = self.hosts.lead(lambda: self.checkpoints.sink.state)
        self.recipe_parts = self.recipe.parts()
        kept, kernel = self.kept or self.record.kept(), self.standing.warm.kernel
        return Run(
            draws=kept.draws,
            stats=kept.stats,
            problems=problems,
            notes=self._notes() + cast_notes(self.request.setup, troubled=bool(problems)),
            kernel=kernel,
            groups=self.standing.groups,
            timings=self.timings,
            data=for_the_caller(self.request.setup.model.data, float64=numerics.current().callers_float64),
            padded=kernel.padded,
            moments=kept.moments,
            _job=self,
            _origin=self.request.setup.model.origin,
            _angles=self.chains.layout.angles,
        )
