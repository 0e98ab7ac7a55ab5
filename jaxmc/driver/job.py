"""One run from start to verdict."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmc import diagnostics
from jaxmc.core.errors import JaxmcError
from jaxmc.driver import findings
from jaxmc.driver.chains import Chains
from jaxmc.driver.chunk import FIRST_STEP
from jaxmc.driver.length import Length
from jaxmc.driver.progress import Progress
from jaxmc.driver.rows import draws_that_fit, require_memory, window
from jaxmc.driver.run import Run
from jaxmc.driver.scalars import as_scalars
from jaxmc.driver.setup import Setup
from jaxmc.driver.warmup import Warmup

_SEGMENT_SECONDS = 0.25  # between looks at the progress bar and at Ctrl-C


@dataclasses.dataclass(frozen=True)
class Request:
    """`sample`'s arguments, checked and with defaults filled in."""

    setup: Setup
    track: Callable[..., Any] | None
    num_chains: int
    num_warmup: int
    length: Length
    thin: int
    seed: np.ndarray
    progress: bool | None


class Job:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.timings = dict.fromkeys(("compile", "warmup", "sampling", "diagnostics"), 0.0)
        with self._timed("compile"):
            self.warmup = Warmup(request.setup, request.num_warmup, request.num_chains)
            self.warm = self.warmup.init()
            self.chains = Chains(
                request.setup,
                self.warm.kernel,
                request.track,
                request.num_chains,
                request.seed,
                thinned=request.thin > 1,
            )
        self.warmup.use_pilots(self.chains.tiling.width)
        self.warmup_steps = sum(self.warmup.lengths)
        require_memory(self.chains.layout, request.num_chains, request.length.first)
        self.length = request.length._replace(cap=self._affordable(request.length))
        self.drawn = 0

    def run(self) -> Run:
        total = self.warmup_steps + self.length.first * self.request.thin
        self.progress = Progress(self.request.progress, total)
        with contextlib.closing(self.progress), contextlib.closing(self.chains.cores):
            with self._timed("compile"):
                self.chains.compile()
                self.chains.start(self.warm.kernel, self.warmup.pilots)
                self.chains.wait()
            with self._timed("warmup"):
                while not self.warmup.done(self.warm):
                    self.warm = self.warmup.step(self.warm, self.chains)
                    self.progress.update("warm-up", self.warm.step - FIRST_STEP)
            self.rows, wanted = self.chains.allocate(0), self.length.first
            while True:
                with self._timed("sampling"):
                    self._draw(wanted)
                with self._timed("diagnostics"):
                    verdict = self._judge()
                    if (wanted := self.length.wanted(self.drawn, verdict)) == self.drawn:
                        return self._result(verdict)

    def _affordable(self, length: Length) -> int:
        """The cap on the draws, lowered to what memory and the step counter allow."""
        countable = (2**32 - 1 - FIRST_STEP - self.warmup_steps) // self.request.thin
        if length.first > countable:
            raise JaxmcError(
                f"A chain can take 2³² steps in all, but num_draws × thin is {length.first * self.request.thin:,}. "
                "Run more chains for fewer steps."
            )
        return min(length.cap, countable)

    def _draw(self, wanted: int) -> None:
        """Go on until each chain has `wanted` draws, in segments whose length has no effect on the draws."""
        kept, self.rows = self.rows, self.chains.allocate(wanted)
        for dtype, block in kept.items():
            self.rows[dtype][:, : self.drawn] = block
        del kept
        thin, segment = self.request.thin, max(self.drawn // 8, -(-16 // self.request.thin))
        while self.drawn < wanted:
            began, stop = time.perf_counter(), min(self.drawn + segment, wanted)
            first_step = self.warm.step + self.drawn * thin
            self.chains.advance(self.warm.kernel, first_step, window(self.rows, self.drawn, stop), thin)
            self.drawn = stop
            self.progress.update("sampling", self.warmup_steps + stop * thin, self.warmup_steps + wanted * thin)
            segment = max(1, int(segment * min(16, _SEGMENT_SECONDS / (time.perf_counter() - began))))

    def _judge(self) -> diagnostics.Verdict:
        self.table, self.names = as_scalars(self.chains.layout.draws(self.rows), padded=self.warm.kernel.padded)
        verdict = diagnostics.judge(self.table, self.names, self.warmup.groups)
        if self.length.wanted(self.drawn, verdict) > self.drawn:
            wanted = self.length.wanted(self.drawn, verdict)
            fitting = draws_that_fit(self.chains.layout, self.chains.count, wanted)
            self.length = self.length if fitting == wanted else self.length._replace(cap=max(fitting, self.drawn))
        return verdict

    def _result(self, verdict: diagnostics.Verdict) -> Run:
        layout, kernel, thin = self.chains.layout, self.warm.kernel, self.request.thin
        stats = layout.stats(self.rows, thin)
        problems = [
            *findings.precision_problems(stats["lp"], layout.stat_shapes["lp"].dtype, self.table, self.names),
            *findings.event_problems(stats, thin),
            *kernel.problems(stats),
            *verdict.problems,
            *self.length.problems(self.drawn, verdict),
        ]
        if (diverging := findings.event_counts(stats, "diverging")) is not None:
            stats["diverging"] = diverging > 0
        notes = []
        if self.warm.restarted.size:
            notes.append(
                f"Chains {self.warm.restarted.tolist()} fell far behind early in warm-up, and went on from other "
                "chains' positions. To follow them instead, give the starts with jaxmc.per_chain."
            )
        return Run(
            draws=layout.draws(self.rows),
            stats=stats,
            problems=problems,
            notes=notes,
            kernel=kernel,
            groups=self.warmup.groups,
            timings=self.timings,
            data=self.request.setup.model.data,
            padded=kernel.padded,
        )

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[phase] += time.perf_counter() - began
