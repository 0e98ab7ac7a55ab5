"""One progress bar for warm-up and sampling. It is updated between chunks, so it cannot change the draws."""

import sys
import time
from typing import Any

_LOG_INTERVAL = 30.0  # seconds


class Progress:
    """A bar on a terminal or in a notebook; in a log file, a line now and then. `wanted=None` shows only the bar."""

    def __init__(self, wanted: bool | None, total: int) -> None:
        interactive = bool(getattr(sys.stderr, "isatty", bool)()) or "ipykernel" in sys.modules
        self.total, self.done, self.phase = total, 0, "compiling"
        self.logging = bool(wanted) and not interactive
        self.logged = time.monotonic()
        self.bar: Any = None
        if interactive and wanted is not False:
            from tqdm import tqdm

            self.bar = tqdm(total=total, desc=self.phase, unit="step", dynamic_ncols=True)

    def update(self, phase: str, done: int, total: int | None = None) -> None:
        """Say that `done` steps of each chain are done, of a `total` that may have grown."""
        changed, self.phase, self.done, self.total = phase != self.phase, phase, done, total or self.total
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
        share = 100 * self.done // max(self.total, 1)
        print(f"{self.phase}: step {self.done:,} of {self.total:,} ({share}%)", file=sys.stderr, flush=True)
