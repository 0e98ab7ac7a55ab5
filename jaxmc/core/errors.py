"""How jaxmc tells the user that something is wrong."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass


class JaxmcError(ValueError):
    """Bad input. The message says what was expected, what came, and how to fix it.

    It is a `ValueError`.

    Example:
        >>> import jaxmc
        >>> try:
        ...     jaxmc.hmc(stepsize=0.1)
        ... except jaxmc.JaxmcError as error:
        ...     print(error)
        hmc() has no argument 'stepsize'. Did you mean 'step_size'?
    """


class SamplingWarning(UserWarning):
    """A result that should not be trusted as it stands. Raised once for each `Problem`.

    Make it an error with `warnings.simplefilter("error", jaxmc.SamplingWarning)`, or silence it and read `problems`.

    Example:
        >>> import warnings, jax, jaxmc
        >>> with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        ...     result = jaxmc.monte_carlo(lambda z: z > 10, jax.random.normal, num_draws=100)
        >>> [problem.kind for problem in result.problems]
        ['low_ess']
    """


@dataclass(frozen=True)
class Problem:
    """One reason to distrust a result. Every result has a list of them, `problems`.

    Attributes:
        kind: a short name that stays the same between releases, such as "r_hat" or "low_ess".
        message: what was found, and what to try.

    Example:
        >>> import jaxmc, numpy as np
        >>> problem = jaxmc.diagnostics.judge(np.ones((4, 100, 1)), ["x"]).problems[0]
        >>> problem.kind
        'frozen_chain'
    """

    kind: str
    message: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


def first_line(error: BaseException) -> str:
    """Of its message, to stand within a sentence."""
    return str(error).partition("\n")[0].rstrip(".")


def listed(problems: list[Problem]) -> list[tuple[str, str]]:
    """As kinds and messages, which can be stored and can pass between hosts."""
    return [(problem.kind, problem.message) for problem in problems]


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
