"""One progress bar for a whole run. It is updated between chunks, so it cannot change the draws."""

import sys
import time
from typing import Any

_LOG_INTERVAL = 30.0  # seconds


class Progress:
    """A bar on a terminal or in a notebook; in a log file, a line now and then. `wanted=None` shows only the bar."""

    def __init__(self, wanted: bool | None) -> None:
        interactive = bool(getattr(sys.stderr, "isatty", bool)()) or "ipykernel" in sys.modules
        self.total: int | None = None
        self.done, self.phase = 0, "compiling"
        self.logging = bool(wanted) and not interactive
        self.logged = time.monotonic()
        self.bar: Any = None
        if interactive and wanted is not False:
            from tqdm import tqdm

            self.bar = tqdm(desc=self.phase, unit="step", dynamic_ncols=True)

    def update(self, phase: str, done: int, total: int | None) -> None:
        """Say that `done` steps of each chain are done, of a `total` that may have grown or be unknown."""
        changed, self.phase, self.done, self.total = phase != self.phase, phase, done, total
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.set_description(phase, refresh=changed)
            self.bar.update(done - self.bar.n)
        elif self.logging and (changed or time.monotonic() - self.logged > _LOG_INTERVAL):
            self._log()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        elif self.logging and self.done:
            self._log()

    def _log(self) -> None:
        self.logged = time.monotonic()
        share = f" of {self.total:,} ({100 * self.done // self.total}%)" if self.total else ""
        print(f"{self.phase}: step {self.done:,}{share}", file=sys.stderr, flush=True)
