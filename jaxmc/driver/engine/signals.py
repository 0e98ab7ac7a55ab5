"""Ctrl-C and SIGTERM, held back until the chains are between two chunks."""

import signal
import threading
from typing import Any, Self

import jax


def heed_sigterm() -> None:
    """Take SIGTERM back from `jax.distributed`, whose handler, unseen by Python, only notes it and carries on."""
    if jax.distributed.is_initialized() and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


class HeldSignals:
    """A second Ctrl-C is not held back. Only the main thread gets signals, so in another this does nothing."""

    def __init__(self, *, terminate: bool) -> None:
        self.signals = (signal.SIGINT, signal.SIGTERM) if terminate else (signal.SIGINT,)
        self.received = 0
        self.all_saved = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self.signals:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *error: Any) -> None:
        """Hand SIGTERM on to whoever had it before, which by default ends the process."""
        held, self._previous = self._previous, {}
        for number, handler in held.items():
            signal.signal(number, handler)
        if self.received == signal.SIGTERM and signal.SIGTERM in held and not any(error):
            signal.raise_signal(signal.SIGTERM)

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and self.received:
            raise KeyboardInterrupt
        self.received = number
        if number == signal.SIGTERM and self.all_saved:
            self.__exit__()
