"""One progress bar for a whole run. It is updated between chunks, so it cannot change the draws."""

import datetime
import math
import sys
import time
from typing import Any

_LOG_INTERVAL = 30.0  # seconds
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} steps [{elapsed}{postfix}]"


class Progress:
    """A bar on a terminal or in a notebook; in a log file, a line now and then. `wanted=None` shows only the bar."""

    def __init__(self, wanted: bool | None) -> None:
        interactive = bool(getattr(sys.stderr, "isatty", bool)()) or "ipykernel" in sys.modules
        self.total: int | None = None
        self.done, self.phase = 0, "compiling"
        self.logging = bool(wanted) and not interactive
        self.logged = time.monotonic()
        self.detail, self.foretells = "", True
        self.history: list[tuple[float, int]] = []
        self.bar: Any = None
        if interactive and wanted is not False:
            from tqdm import tqdm

            self.bar = tqdm(desc=self.phase, dynamic_ncols=True, bar_format=_BAR)
        self.shown = self.logging or self.bar is not None

    def update(self, phase: str, done: int, total: int | None) -> None:
        """Say that `done` steps of each chain are done, of a `total` that may have grown or be unknown."""
        changed, self.phase, self.done, self.total = phase != self.phase, phase, done, total
        if changed or len(self.history) > 1000:
            self.history = [] if changed else self.history[::2]
        self.history.append((time.monotonic(), done))
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.set_postfix_str(", ".join(self._outlook()), refresh=False)
            self.bar.set_description(phase, refresh=changed)
            self.bar.update(done - self.bar.n)
        elif self.logging and (changed or time.monotonic() - self.logged > _LOG_INTERVAL):
            self._log()

    def finish(self) -> None:
        """Say that no more steps will be taken, whatever was foreseen."""
        self.total = self.done
        if self.bar is not None:
            self.bar.total = self.done
            self.bar.set_postfix_str(self.detail, refresh=False)

    def seconds_left(self) -> float | None:
        """At the pace of the later half of this phase."""
        if not (self.foretells and self.total and self.history):
            return None
        (then, before), (now, done) = self.history[(len(self.history) - 1) // 2], self.history[-1]
        return (self.total - done) * (now - then) / (done - before) if self.total > done > before else None

    def _outlook(self) -> list[str]:
        left = self.seconds_left()
        return [self.detail] * bool(self.detail) + (
            [f"{datetime.timedelta(seconds=math.ceil(left))} left"] if left else []
        )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        elif self.logging and self.done:
            self._log()

    def _log(self) -> None:
        self.logged = time.monotonic()
        share = f" of {self.total:,} ({100 * self.done // self.total}%)" if self.total else ""
        print(f"{self.phase}: step {self.done:,}{share}", *self._outlook(), sep=", ", file=sys.stderr, flush=True)
