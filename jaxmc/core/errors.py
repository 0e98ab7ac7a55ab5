"""How jaxmc tells the user that something is wrong."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass


class JaxmcError(ValueError):
    """Bad input. The message says what was expected, what came, and how to fix it."""


class SamplingWarning(UserWarning):
    """A result that should not be trusted as it stands. Raised once for each `Problem`."""


@dataclass(frozen=True)
class Problem:
    """One reason to distrust a result: a short stable `kind`, and a `message` that says what to try."""

    kind: str
    message: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


def announced(problems: list[Problem]) -> list[Problem]:
    """`problems`, each raised as a warning at the line that called the public function that calls this."""
    for problem in problems:
        warnings.warn(problem.message, SamplingWarning, stacklevel=4)  # `strict_keywords` is a frame too
    return problems


@contextlib.contextmanager
def restated(prefix: str = "", suffix: str = "") -> Iterator[None]:
    """Put words around the message of a `JaxmcError` that is raised inside."""
    try:
        yield
    except JaxmcError as error:
        raise JaxmcError(f"{prefix}{error}{suffix}") from error


@contextlib.contextmanager
def as_bad_input(describe: Callable[[BaseException], str]) -> Iterator[None]:
    """Turn any other failure inside into a `JaxmcError`, for code that fails in many ways on a user's file."""
    try:
        yield
    except JaxmcError:
        raise
    except (Exception, SystemExit) as error:
        raise JaxmcError(describe(error)) from error
