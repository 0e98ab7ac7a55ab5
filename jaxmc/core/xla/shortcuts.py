"""Whether each shortcut works under this JAX. A quick trial of what it relies on decides that, at its first use."""

import os
from collections.abc import Callable

import jax

TRIALS: dict[str, "Trial"] = {}


class Trial:
    """True if `works()` is, and false if that raises or if all shortcuts are turned off."""

    def __init__(self, name: str, works: Callable[[], bool]) -> None:
        self.works = works
        self.passed: bool | None = None
        TRIALS[name] = self

    def __bool__(self) -> bool:
        if not are_allowed():
            return False
        if self.passed is None:
            try:
                self.passed = bool(self.works())
            except Exception:
                self.passed = False
        return self.passed


def are_allowed() -> bool:
    """For a shortcut whose every use is its own trial, as an option is that XLA may refuse."""
    return os.environ.get("JAXMC_SHORTCUTS") != "0"


def notes() -> list[str]:
    """For a run's notes: why it is slower than it could be."""
    failed = [name for name, trial in TRIALS.items() if trial.passed is False]
    if not failed:
        return []
    return [
        f"These shortcuts do not work under jax {jax.__version__}, so the run took slower, plainer paths: "
        f"{', '.join(failed)}. For full speed, upgrade jaxmc or go back to an earlier jax."
    ]
