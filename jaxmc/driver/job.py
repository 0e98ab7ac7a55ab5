"""One run from start to verdict."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.xla import versions
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver import immobility
from jaxmc.driver.assessment import Assessment
from jaxmc.driver.engine import units
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.chunk import FIRST_STEP
from jaxmc.driver.engine.devices import Placement, SpreadChains
from jaxmc.driver.engine.progress import Progress
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.rows import draws_that_fit, require_memory
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.signals import Stops
from jaxmc.driver.moments import Moments
from jaxmc.driver.records import InMemory, Kept, Schema, Streamed
from jaxmc.driver.run import Run
from jaxmc.driver.stopping import Length
from jaxmc.driver.warmup import Warmup

if TYPE_CHECKING:
    from jaxmc.driver.storage.keeper import Keeper

_SEGMENT_SECONDS = 0.25  # between looks at the progress bar and at Ctrl-C


@dataclasses.dataclass(frozen=True)
class Request:
    """`sample`'s arguments, checked and with defaults filled in."""

    setup: Setup
    track: Callable[..., Any] | None
    num_chains: int
    num_warmup: int | None
    length: Length
    thin: int
    seed: np.ndarray
    progress: bool | None
    placement: Placement
    directory: Any
    keep_draws: bool
    kernel: Kernel
    """As it was given, like `support`."""
    support: Any


def run_job(request: Request) -> Run:
    if request.placement.local[0].platform == "cpu" or request.num_chains > 2**24:  # else a device holds the states
        require_room("num_chains", request.num_chains, request.setup.position(0))
    if request.directory is None:
        return Job(request).run()
    from jaxmc.driver.storage.keeper import Keeper

    with contextlib.closing(Keeper(request)) as keeper:
        keeper.open()
        return Job(request, keeper).run()


class Job:
    """With the chains' states, `warm`, `warmed`, `groups`, `wanted` and `record` are what a checkpoint restores."""

    def __init__(self, request: Request, keeper: "Keeper | None" = None) -> None:
        self.request, self.keeper, self.hosts = request, keeper, request.placement.hosts
        self.timings = dict.fromkeys(("compile", "warmup", "sampling", "diagnostics"), 0.0)
        self.stops, self.stopping, self.segment = Stops(terminate=keeper is not None), 0, -(-16 // request.thin)
        stored_units = keeper.units if keeper else None
        self._set_up(request.setup if stored_units is None else units.with_units(request.setup, stored_units))

    def _set_up(self, setup: Setup) -> None:
        self.request = request = dataclasses.replace(self.request, setup=setup)
        keeper = self.keeper
        with self._timed("compile"):
            self.warmup = Warmup(request.setup, request.num_warmup, request.num_chains)
            self.warm = self.warmup.init()
            self.chains = (Chains if request.placement.size == 1 else SpreadChains)(
                request.setup,
                self.warm.kernel,
                request.track,
                request.num_chains,
                request.seed,
                thinned=request.thin > 1,
                tiling=keeper.tiling if keeper else None,
                devices=request.placement.size,
            )
            if isinstance(self.chains, SpreadChains):
                self.chains.spread(request.placement)
        if not any(leaf.size for leaf in self.chains.layout.leaves):
            raise JaxmcError("track must return at least one number. To keep no draws, pass keep_draws=False.")
        self.warmup.use_pilots(self.chains.tiling.width)
        self.warmup_steps = sum(self.warmup.lengths)
        self.length = request.length._replace(cap=self._affordable(request.length))
        self.record: InMemory | Streamed
        self.kept: Kept | None = None
        if keeper is None:
            self.record = self._unstored_record()
        self.warmed, self.groups, self.wanted = False, self.warmup.groups, self.length.first

    def run(self) -> Run:
        self.progress = Progress(self.request.progress if self.hosts.rank == 0 else False, self._steps(self.wanted))
        with contextlib.closing(self.progress), contextlib.ExitStack() as cleanup:
            cleanup.callback(lambda: self.chains.cores.close())
            problems = self._start()
            if problems is None:
                with self.stops:
                    problems = self._go_on()
            if problems is None:
                problems = self._interrupted()
        return self._result(problems)

    def _start(self) -> list[Problem] | None:
        """Place the chains where the run stands. If it is finished already, its problems."""
        self._place_at_starts()
        if not (self.keeper and self.keeper.found):
            with self._timed("compile"):
                rescaled = units.searched(self.request.setup, self.starts)
            if rescaled:
                self.chains.cores.close()
                self._set_up(rescaled)
                self._place_at_starts()
        with self._timed("compile"):
            if self.hosts.size > 1:
                from jaxmc.driver.storage.identity import require_same_on_all_hosts

                require_same_on_all_hosts(self.request, self.chains, self.warm.kernel)
            return self.keeper.attach(self) if self.keeper else None

    def _place_at_starts(self) -> None:
        with self._timed("compile"):
            self.chains.compile()
            self.warmup.compile()
            self.hosts.each(lambda: self.chains.start(self.warm.kernel, self.warmup.pilots, climb=self.warmup.climbs))
            self.chains.wait()
            self.starts = self.chains.states()

    def _go_on(self) -> list[Problem] | None:
        """The problems of the finished run, or None if a signal stops it first."""
        while not self.warmed and not self.warmup.done(self.warm):
            with self._timed("warmup"):
                self.warm = self.warmup.step(self.warm, self.chains)
                taken = self.warm.step - FIRST_STEP
                self.warmup_steps = taken + sum(self.warmup.lengths[self.warm.rounds :])
                self.progress.update("warm-up", taken, self._steps(self.wanted))
                if self._pause():
                    return None
        self.warmed, self.warmup_steps = True, self.warm.step - FIRST_STEP
        while True:
            with self._timed("sampling"):
                self._draw()
                if self.record.drawn < self.wanted:
                    return None
                self._save()
            with self._timed("diagnostics"):
                states, self.stops.all_saved = self.chains.states(), True
                self.wanted, found = self.hosts.lead(functools.partial(self._judge, states))
                self.stops.all_saved = False
            if self.wanted == self.record.drawn:
                self._save(problems := [Problem(*problem) for problem in found])
                return problems
            if self.stopping:
                return None

    def _affordable(self, length: Length) -> int:
        """The cap on the draws, lowered to what the step counter allows."""
        countable = (2**32 - 1 - FIRST_STEP - self.warmup_steps) // self.request.thin
        if countable < 1 and self.warmup_steps > self.request.thin:
            raise JaxmcError(f"A chain can take 2³² steps in all, but num_warmup is {self.warmup_steps:,}. Lower it.")
        if length.first > countable:
            raise JaxmcError(
                f"A chain can take 2³² steps in all, but num_draws × thin is {length.first * self.request.thin:,}. "
                "Run more chains for fewer steps."
            )
        return min(length.cap, countable)

    def _unstored_record(self) -> InMemory | Streamed:
        request, layout = self.request, self.chains.layout
        if request.keep_draws:
            require_memory(layout, request.num_chains, request.length.first)
            return InMemory(layout, self.chains.allocate, request.thin)
        schema = Schema.of(layout, request.num_chains, request.thin, self.length.cap, padded=self.warm.kernel.padded)
        return Streamed(layout, self.chains.tiling.axis, Moments(schema), lambda write: write())

    def _draw(self) -> None:
        """Go on until each chain has the draws wanted, in segments whose length has no effect on the draws."""
        thin, record, self.kept = self.request.thin, self.record, None
        while record.drawn < self.wanted:
            began, rows = time.perf_counter(), record.room(min(self.segment, self.wanted - record.drawn), self.wanted)
            try:
                self.chains.advance(self.warm.kernel, self.warm.step + record.drawn * thin, rows, thin)
            except KeyboardInterrupt:  # the second one
                if self.keeper or self.hosts.size > 1:
                    raise
                return
            count = rows[self.chains.layout.stat_dtype].shape[1]
            self.segment = max(1, int(min(16 * self.segment, count * _SEGMENT_SECONDS / (time.perf_counter() - began))))
            record.add(count)
            self.progress.update("sampling", self._steps(record.drawn), self._steps(self.wanted))
            if self._pause():
                return

    def _steps(self, draws: int) -> int:
        return self.warmup_steps + draws * self.request.thin

    def _pause(self) -> bool:
        """Between chunks: save if it is time, and say whether to stop. All hosts come to the same answer."""
        own = np.array([self.stops.received, bool(self.keeper and self.keeper.due), -self.segment])
        self.stopping, due, shortest = self.hosts.gather(own).max(axis=0).tolist()
        self.segment = -shortest
        if self.stopping:
            self.stops.received = self.stopping
        if due or self.stopping:
            self._save()
        return bool(self.stopping)

    def _save(self, problems: list[Problem] | None = None) -> None:
        self.record.flush()
        if self.keeper:
            self.keeper.save(self, problems)

    def _judge(self, states: Any, *, last: bool = False) -> tuple[int, list[tuple[str, str]]]:
        """The number of draws to have next, and the problems if that is the number at hand."""
        layout, kernel, drawn = self.chains.layout, self.warm.kernel, self.record.drawn
        assessment = Assessment(self.groups, kernel.padded, layout.stat_shapes["lp"].dtype, self.length.ess)
        self.kept = kept = self.record.kept()
        verdict = assessment.verdict(kept)
        wanted = drawn if last else self.length.wanted(drawn, verdict)
        if (
            isinstance(self.record, InMemory)
            and (fitting := draws_that_fit(layout, self.chains.count, wanted)) < wanted
        ):
            wanted = max(fitting, drawn)
            self.length = self.length._replace(cap=wanted)
        if wanted > drawn:
            return wanted, []
        setup, records_position = self.request.setup, self.request.track is None and kept.draws is not None
        still = (
            immobility.in_draws(kept.draws, setup.support)
            if records_position and not kernel.padded
            else immobility.in_states(self.starts, states)
        )
        problems = [
            *setup.inspection.problems(lambda: run_once(jax.vmap(lambda state: state.position), states)),
            *assessment.problems(kept),
            *immobility.problems([] if any(each.kind == "frozen_chain" for each in verdict.problems) else still),
            *kernel.problems(kept.stats),
            *verdict.problems,
            *self.length.problems(drawn, verdict),
        ]
        return drawn, [(problem.kind, problem.message) for problem in problems]

    def _interrupted(self) -> list[Problem]:
        if not self.record.drawn:
            raise KeyboardInterrupt
        self.record.flush()
        advice = "Run the same call again to go on." if self.keeper else "With a `directory`, a run can be resumed."
        message = f"The run was interrupted at {self.record.drawn:,} of {self.wanted:,} draws a chain. {advice}"
        with self._timed("diagnostics"):
            _, found = self.hosts.lead(functools.partial(self._judge, self.chains.states(), last=True))
        return [Problem("interrupted", message), *(Problem(*problem) for problem in found)]

    def notes(self) -> list[str]:
        notes = versions.notes()
        if self.warm.restarted.size:
            notes.append(
                f"Chains {self.warm.restarted.tolist()} fell far behind early in warm-up, and went on from other "
                "chains' positions. To follow them instead, give the starts with jaxmc.per_chain."
            )
        return notes + (self.keeper.notes if self.keeper else [])

    def _result(self, problems: list[Problem]) -> Run:
        if self.keeper:
            self.keeper.share()
        kept = self.kept or self.record.kept()
        return Run(
            draws=kept.draws,
            stats=kept.stats,
            problems=problems,
            notes=self.notes(),
            kernel=self.warm.kernel,
            groups=self.groups,
            timings=self.timings,
            data=self.request.setup.model.data,
            padded=self.warm.kernel.padded,
            moments=kept.moments,
        )

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[phase] += time.perf_counter() - began
