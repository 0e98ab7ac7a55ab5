"""Ctrl-C and SIGTERM, held back until the chains are between two chunks."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

import jax


def heed_sigterm() -> None:
    """Take SIGTERM back from `jax.distributed`, whose handler, unseen by Python, only notes it and carries on."""
    if jax.distributed.is_initialized() and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


class HeldSignals:
    """A second Ctrl-C is not held back. Only the main thread gets signals, so in another this does nothing.

    `clean_up` is called before SIGTERM ends the process, which unwinds nothing.
    """

    def __init__(self, *, terminate: bool, clean_up: Callable[[], None]) -> None:
        self._clean_up = clean_up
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

    def __exit__(self, *error: object) -> None:
        if any(error):
            self._restore()
        else:
            self.hand_on()

    def hand_on(self) -> None:
        """Hold no more, and give any SIGTERM to whoever had it before, which by default ends the process."""
        handler = self._previous.get(signal.SIGTERM)
        self._restore()
        if self.received == signal.SIGTERM and handler is not None:
            if handler == signal.SIG_DFL:
                self._clean_up()
            signal.raise_signal(signal.SIGTERM)

    def _restore(self) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self.received:
            raise KeyboardInterrupt
        self.received = number
        if number == signal.SIGTERM and self.all_saved:
            self.hand_on()
