"""How jaxmc tells the user that something is wrong."""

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
