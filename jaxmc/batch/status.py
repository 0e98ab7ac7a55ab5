"""The command's exit statuses."""

from jaxmc.core.errors import JaxmcError

DONE, FAILED, BAD_INPUT, PROBLEMS, INTERRUPTED = 0, 1, 2, 3, 130


def status_of(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, JaxmcError) else FAILED
