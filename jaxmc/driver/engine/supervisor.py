"""What every method does between its calls to compiled code: show progress, save, and heed Ctrl-C and SIGTERM."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

import numpy as np

from jaxmc.core.black_box import black_boxes
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.engine.progress import Progress
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.signals import HeldSignals

PHASES = ("compile", "warmup", "sampling", "diagnostics")
_SEGMENT_SECONDS = 0.25  # between looks at the progress bar and at Ctrl-C


class Store(Protocol):
    """`storage.keeper.Keeper`, as far as the engine needs to know it."""

    directory: Any

    @property
    def due(self) -> bool: ...

    def open(self) -> None: ...

    def close(self) -> None: ...

    def allow_mending(self) -> None: ...


class Supervisor(contextlib.ExitStack):
    """Enter it around a whole run, and its `signals` around the part that can stop in good order."""

    def __init__(self, placement: Placement, progress: bool | None, store: Store) -> None:
        super().__init__()
        self.hosts, self.store, self._progress_wanted = placement.hosts, store, progress
        self.signals = HeldSignals(terminate=store.directory is not None, clean_up=store.close)
        self.stopping = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as opened:
            opened.callback(self.store.close)
            self.store.open()
            self.progress = Progress(self._progress_wanted if self.hosts.rank == 0 else False)
            opened.callback(self.progress.close)
            self.push(opened.pop_all())
        return self

    def pause(self, phase: str, done: int, total: int | None, save: Callable[[], None]) -> bool:
        """Say that `done` steps are taken; `save` if it is time; and return whether to stop. All hosts agree."""
        self.progress.update(phase, done, total)
        received, due = self.hosts.gather(np.array([self.signals.received, self.store.due])).max(axis=0).tolist()
        self.signals.received, self.stopping = received or self.signals.received, bool(received)
        if due or self.stopping:
            save()
        return self.stopping

    @contextlib.contextmanager
    def saving_on_failure(self, save: Callable[[], None]) -> Iterator[None]:
        """Around a call of compiled code, in which a black box may raise. Several hosts cannot agree to save."""
        try:
            yield
        except Exception as error:
            if self.store.directory and self.hosts.size == 1:
                self.store.allow_mending()
                save()
                error.add_note(f"The run so far is saved in {self.store.directory.path}. {self.advice()}")
                if self.signals.received == signal.SIGTERM:
                    self.signals.hand_on()  # sent to a whole job, it also ends the programs that a black box runs
            raise

    def advice(self) -> str:
        """For the message of a run that was stopped."""
        return (
            "Run the same call again to go on." if self.store.directory else "With a `directory`, a run can be resumed."
        )


class Segments:
    """How many draws to take between two pauses. All hosts agree."""

    def __init__(self, hosts: Hosts, setup: Setup, thin: int) -> None:
        self._hosts = hosts
        # One draw of a black box may take minutes.
        self._draws = 1 if black_boxes(setup.inspection.program) else -(-16 // thin)

    def begin(self, most: int) -> int:
        self._began = time.perf_counter()
        return min(self._draws, most)

    def ended(self, draws: int) -> None:
        fitting = draws * _SEGMENT_SECONDS / (time.perf_counter() - self._began)
        self._draws = int(self._hosts.gather(np.array(max(1, int(min(16 * self._draws, fitting))))).min())


@contextlib.contextmanager
def timed(timings: dict[str, float], phase: str) -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        timings[phase] += time.perf_counter() - began
