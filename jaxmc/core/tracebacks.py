"""Tracebacks that show the user's frames, and not the dozens of jaxmc's and JAX's between them."""

from types import TracebackType

import jax

from jaxmc.core.errors import JaxmcError
from jaxmc.core.recipe import library_folders

_PLUMBING = ("jaxmc", "jax", "contextlib", "concurrent", "threading")


def shorten(error: BaseException) -> None:
    """Of bad input, or a failure in the user's own code. That of a fault in jaxmc itself stays whole."""
    is_users = isinstance(error, JaxmcError) or any(map(_is_users, _entries(error)))
    if not is_users or jax.config.values["jax_traceback_filtering"] == "off":
        return
    seen = set()
    current: BaseException | None = error
    while current is not None and id(current) not in seen:
        seen.add(id(current))
        shortened = None
        for entry in reversed(_entries(current)):
            if not _is_plumbing(entry):
                shortened = TracebackType(shortened, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
        current.__traceback__ = shortened
        current = current.__cause__ or current.__context__


def _entries(error: BaseException) -> list[TracebackType]:
    entries = []
    entry = error.__traceback__
    while entry:
        entries.append(entry)
        entry = entry.tb_next
    return entries


def _is_users(entry: TracebackType) -> bool:
    return not entry.tb_frame.f_code.co_filename.startswith(library_folders())


def _is_plumbing(entry: TracebackType) -> bool:
    return entry.tb_frame.f_globals.get("__name__", "").partition(".")[0] in _PLUMBING
