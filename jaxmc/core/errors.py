"""How jaxmc tells the user that something is wrong."""

import warnings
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
