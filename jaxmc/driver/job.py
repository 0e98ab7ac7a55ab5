"""One run of `sample`: a block of one data set, whose draws go to memory or to a store."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxmc.adaptation.remedies import events
from jaxmc.core import numerics
from jaxmc.core.black_box import recipe_of
from jaxmc.core.errors import Problem, listed
from jaxmc.core.trees import Position, stacked, taken
from jaxmc.core.xla import shortcuts
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.block import Block, Drawn, Fit
from jaxmc.driver.checkpoints import Checkpoints
from jaxmc.driver.checks.live_parts import require_unchanged
from jaxmc.driver.checks.problems import precision_problems
from jaxmc.driver.default_kernel import cast_notes
from jaxmc.driver.engine import units
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.chunk import EVALUATIONS
from jaxmc.driver.engine.one_set import OneSet
from jaxmc.driver.engine.rows import Rows, require_draws, require_memory
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import FIRST_STEP
from jaxmc.driver.engine.supervisor import PHASES, Supervisor, timed
from jaxmc.driver.engine.target import for_the_caller
from jaxmc.driver.evaluations import Evaluations
from jaxmc.driver.gauge import Gauge
from jaxmc.driver.judge import Judge, Listed
from jaxmc.driver.long_quantities import LongQuantities
from jaxmc.driver.moments import Moments
from jaxmc.driver.records import InMemory, Kept, Schema, Streamed
from jaxmc.driver.request import Request
from jaxmc.driver.run import Run
from jaxmc.driver.scalars import as_scalars
from jaxmc.driver.stopping import Length
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.warmup.cohort import Cohort

_FEWEST_POSITIONS = 100


class Job(Block):
    """`run` compiles, places the chains where the run stands, and goes on until no more draws are wanted."""

    def __init__(self, request: Request) -> None:
        self.checkpoints = Checkpoints(request)
        supervisor = Supervisor(request.placement, request.progress, self.checkpoints)
        super().__init__(request, supervisor, dict.fromkeys(PHASES, 0.0))
        self.fit = Fit(request.length.first)
        self.fits = {0: self.fit}
        self.record: InMemory | Streamed
        self.kept: Kept | None = None
        self.suspects: Sequence[int] = ()
        self.uncounted = 0
        """The evaluations of a black box that no draw's statistics hold yet."""
        self.recipe = recipe_of(request.setup.inspection.program)
        self.long: LongQuantities

    @property
    def cohort(self) -> Cohort:
        (only,) = self.warming + self.tuned
        return only

    @property
    def chains(self) -> Chains:
        return self.cohort.chains

    @property
    def warmup_steps(self) -> int:
        """Those taken, and those still planned."""
        return int(self.cohort.steps[0]) - FIRST_STEP + sum(self.cohort.plan.lengths[self.cohort.number :])

    def run(self, after: "Job | None" = None) -> Run:
        """From the start, or in memory from where the job `after` ended."""
        with self.supervisor:
            with timed(self.timings, "compile"):
                self._follow(after) if after else self._start()
            if (found := self.checkpoints.found) and self.checkpoints.answered(found):
                return self._result([Problem(*problem) for problem in found["problems"]])
            self.fit.drawn = self.record.drawn
            with self.supervisor.signals:
                if is_done := self.go_on():
                    self._save(self.fit.problems)
                    self.supervisor.progress.finish()
            return self._result(self.fit.problems if is_done else self._interrupted())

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
        chains, warm, thin, drawn = copy.copy(self.chains), self.cohort, self.request.thin, self.record.drawn
        length = min(drawn, max(most // chains.count, _FEWEST_POSITIONS))
        if self.request.track is None and self.request.keep_draws:
            return jax.tree.map(
                lambda leaf: np.asarray(leaf[:, :: drawn // length]), (self.kept or self.record.kept()).draws
            )
        rows, found, position = chains.allocate(1), [], jax.jit(jax.vmap(lambda state: state.position))
        for draw in range(drawn, drawn + length):
            chains.advance(warm.kernels, warm.steps + draw * thin, rows, thin)
            found.append(position(taken(chains.states(), 0)))
        return stacked(found, axis=1)

    def last_positions(self) -> Position:
        with self.request.numerics.settled().in_force(), self.request.placement.as_default():
            return run_once(jax.vmap(lambda state: state.position), taken(self.chains.states(), 0))

    def _start(self) -> None:
        """Place the chains where the run stands."""
        setup, checkpoints = self.request.setup, self.checkpoints
        in_memory = self.request.keep_draws and self.request.directory is None
        self.long = LongQuantities(setup, self.request.track, in_memory=in_memory)
        setup = setup.in_own_coordinates(self.request.kernel, **checkpoints.own_coordinates)
        self._set_up(units.guessed(setup) if checkpoints.units is None else units.with_units(setup, checkpoints.units))
        if not checkpoints.found:
            for found in units.searched(setup, self.cohort.starts, lambda _: setup.model):
                self._set_up(units.with_units(dataclasses.replace(setup, positions=found.positions), found.units))
        self.uncounted = self.evaluations.latest()
        checkpoints.check(self.chains, kernel := self.cohort.kernel)
        if checkpoints.directory:
            self.record = checkpoints.open_record(self.chains, padded=kernel.padded)
            if checkpoints.found:
                self._restore(checkpoints.found)
            else:
                self._save()
        self.evaluations.latest()  # a stored run's probes are left out, so that its counts are an unbroken run's

    def _set_up(self, setup: Setup) -> None:
        request = self.request
        plan = request.plan(setup, lone=True)
        kernel, _ = plan.first_settings()
        chains = OneSet(
            setup,
            kernel,
            self.long.track,
            request.num_chains,
            request.seed,
            thinned=request.thin > 1,
            tiling=self.checkpoints.tiling,
            placement=request.placement,
            self_contained=plan.may_rotate,
            expects_a_map=lambda: plan.expects_a_map,
        )
        require_draws(chains.layout, kept=request.keep_draws)
        self.evaluations = Evaluations(chains, self.hosts)
        plan.use_superchains(chains.tiling.width)
        self.groups = plan.groups
        length = request.length.affordable(chains, request.num_chains, request.thin)
        self.length = length.countable(FIRST_STEP + sum(plan.lengths), request.thin)
        if request.directory is None:
            self.record = self._unstored_record(chains, padded=kernel.padded)
        self.gauge = Gauge(chains.layout)
        chains.compile(with_chunk=not plan.expects_a_map)
        if not self.checkpoints.found:
            request.require_exact(setup)

        def start() -> None:
            started = chains.started(kernel, plan.superchains, plan.climb)
            self.warming = [Cohort.begun(plan, started).replace(starts=started.states())]

        self.hosts.each(start)

    def _restore(self, found: Checkpoint) -> None:
        for phase, seconds in found["timings"].items():
            self.timings[phase] = self.timings.get(phase, 0.0) + seconds
        if cohort := self.checkpoints.cohort(found, self.cohort):
            self.warming = [cohort]
            self.groups = found["groups"]
            self.uncounted = found["evaluations"]
            self.fit.wanted = self.checkpoints.wanted(found)

    def _follow(self, before: "Job") -> None:
        chains = copy.copy(before.chains)
        self.tuned = [before.cohort.replace(chains=chains)]
        self.groups, self.long = before.groups, before.long
        self.gauge = Gauge(chains.layout)
        self.evaluations = Evaluations(chains, self.hosts)
        self.length = self.request.length.countable(FIRST_STEP + self.warmup_steps, self.request.thin)
        self.timings |= before.timings
        if self.request.keep_draws:
            require_memory(chains.layout, chains.count, self.length.first)
            self.record = copy.copy(before.record)  # it moves to new rows before it needs more
        else:
            assert isinstance(before.record, Streamed)
            moments = Moments(before.record.sink.schema, copy.deepcopy(before.record.sink.state))
            self.record = Streamed(chains.layout, chains.tiling.axis, moments, before.record.perform)

    def _unstored_record(self, chains: Chains, *, padded: bool) -> InMemory | Streamed:
        request, layout = self.request, chains.layout
        if request.keep_draws:
            require_memory(layout, request.num_chains, request.length.first)
            return InMemory(layout, chains.allocate, request.thin)
        schema = Schema.of(layout, request.num_chains, request.thin, self.length.cap, padded=padded)
        return Streamed(layout, chains.tiling.axis, Moments(schema), lambda write: write())

    def _warm_up(self) -> None:
        super()._warm_up()
        self.uncounted += self.evaluations.latest()

    def _for_drawing(self, cohort: Cohort) -> Cohort:
        if numerics.current().may_widen and _is_too_coarse(cohort.chains):
            raise numerics.NeedsFloat64
        return cohort

    def _room(self, cohort: Cohort, count: int) -> Rows:
        self.kept = None
        return self.record.room(count, self.fit.wanted)

    def _keep(self, cohort: Cohort, rows: Rows, count: int) -> None:
        self.evaluations.write(rows, self.uncounted)
        self.uncounted = 0
        if self.supervisor.progress.shown:
            self.gauge.add(rows)
        self.record.add(count)
        if self.fit.drawn == self.fit.wanted:
            self._save()

    def _drop_draws(self, number: int) -> None:
        self.supervisor.signals.all_saved = False
        if self.chains.boxes:
            self.uncounted += self.hosts.lead(lambda: int(np.sum(self.record.kept().stats[EVALUATIONS])))
        self.record.clear()
        self.kept = None
        self.gauge = Gauge(self.chains.layout)
        self._save()  # before any stored draw is overwritten

    def _judge(self, numbers: list[int]) -> None:
        self.supervisor.signals.all_saved = True  # so SIGTERM need not wait for the verdict
        super()._judge(numbers)
        self.supervisor.signals.all_saved = False

    def _verdicts(self, sets: list[Drawn]) -> list[tuple[int, Listed]]:
        drawn = self.fit.drawn
        is_last = drawn < self.fit.wanted  # the run was interrupted
        self.kept = self.record.kept()
        kept = self.long.judged(self.kept)
        scalars = sum(math.prod(leaf.shape[2:]) for leaf in jax.tree.leaves(kept.draws))
        judge = Judge(self.request, self.chains.layout, self.length, drawn, self.groups, scalars)
        for may_give_up in (not is_last, False):
            found, whole, self.suspects = judge.assessment.look(kept, may_give_up=may_give_up, suspects=self.suspects)
            ruling = judge.ruling(found, kept, is_last=is_last)
            wanted = judge.within_memory(ruling.wanted) if isinstance(self.record, InMemory) else ruling.wanted
            if whole or wanted > drawn:
                break
        self.length = judge.length
        self.gauge.correct(ruling.verdict.min_ess / drawn, self.chains.count)
        if wanted > drawn:
            return [(wanted, [])]
        return [(drawn, judge.problems(ruling, self.chains.setup, self.cohort.kernel, kept, sets[0].ends))]

    def _pause(self, phase: str) -> None:
        wanted, thin, progress = self.fit.wanted, self.request.thin, self.supervisor.progress
        # Steps in warm-up differ in cost, and it may end early or begin again, so they foretell nothing.
        progress.foretells = phase != "warmup"
        if progress.foretells and progress.shown and (ess_a_draw := self.gauge.ess_a_draw(self.chains.count)):
            progress.detail = f"ESS about {ess_a_draw * self.fit.drawn:,.0f}"
            wanted = max(wanted, self.length.foreseen(ess_a_draw, self.chains.count))
        steps = int(self.cohort.steps[0]) - FIRST_STEP + self.fit.drawn * thin
        shown = "sampling" if progress.foretells else "warm-up"
        self.supervisor.pause(shown, steps, self.warmup_steps + wanted * thin, self._save)

    def _save(self, problems: list[Problem] | None = None) -> None:
        self.record.flush()
        if self.checkpoints.directory:
            standing = {
                "wanted": self.fit.wanted,
                "warmed": bool(self.tuned),
                "groups": self.groups,
                "evaluations": self.uncounted,
                "notes": self._notes(),
                "timings": self.timings,
                "problems": None if problems is None else listed(problems),
            }
            self.checkpoints.write(self.cohort, standing)

    def _interrupted(self) -> list[Problem]:
        if not self.fit.drawn:
            raise KeyboardInterrupt
        self.record.flush()
        message = f"The run was interrupted at {self.fit.drawn:,} of {self.fit.wanted:,} draws a chain."
        with timed(self.timings, "diagnostics"):
            self._judge([0])
        return [Problem("interrupted", f"{message} {self.supervisor.advice()}"), *self.fit.problems]

    def _notes(self) -> list[str]:
        return shortcuts.notes() + events.notes(self.cohort.events[0]) + self.checkpoints.notes

    def _result(self, problems: list[Problem]) -> Run:
        if self.checkpoints.directory:  # so that the other hosts can read what the first has written
            self.checkpoints.sink.state = self.hosts.lead(lambda: self.checkpoints.sink.state)
        self.recipe_parts = self.recipe.parts()
        kept, kernel = self.kept or self.record.kept(), self.cohort.kernel
        return Run(
            draws=self.long.completed(kept.draws),
            stats=kept.stats,
            problems=problems,
            notes=self._notes() + cast_notes(self.request.setup, troubled=bool(problems)),
            kernel=kernel,
            groups=self.groups,
            timings=self.timings,
            data=for_the_caller(self.request.setup.model.data, float64=numerics.current().callers_float64),
            padded=kernel.padded,
            moments=kept.moments,
            _job=self,
            _origin=self.request.setup.model.origin,
            _angles=self.chains.layout.angles,
        )


def _is_too_coarse(chains: Chains) -> bool:
    """The checks of precision, on the chains as they stand, so that no long run is wasted."""
    positions, levels = run_once(jax.vmap(lambda state: (state.position, state.logdensity)), taken(chains.states(), 0))
    table, names = as_scalars(taken(positions, None))
    found = [
        *chains.setup.inspection.problems(lambda: positions),
        *precision_problems(levels[None], levels.dtype, table, names),
    ]
    return any(problem.kind == "precision" for problem in found)
