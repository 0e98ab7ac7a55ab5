"""The Python files that a config names, as "file.py:function"."""

import contextlib
import re
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.core.validation import suggest
from jaxmc.readers.files import decode, read_bytes

_REFERENCE = re.compile(r"(.+\.py):(\w+)", re.IGNORECASE)


def is_reference(value: object) -> bool:
    return isinstance(value, str) and _REFERENCE.fullmatch(value) is not None


def blamed(what: str) -> contextlib.AbstractContextManager[None]:
    """Report whatever is raised inside as a fault of `what`, which is the user's code."""
    return as_bad_input(lambda error: f"{what} raised {type(error).__name__}: {str(error).rstrip('.')}.")


class UserCode:
    """Runs each file once. Paths are relative to `folder`, the config's."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.modules: dict[str, types.ModuleType] = {}

    def path(self, written: str) -> Path:
        """Where a path in the config points. Windows' backslashes work everywhere."""
        path = self.folder / written
        return self.folder / written.replace("\\", "/") if "\\" in written and not path.exists() else path

    def function(self, reference: str, where: str) -> Callable[..., Any]:
        if not is_reference(reference):
            raise JaxmcError(f'{where} must be a function, written "file.py:function", got {reference!r}.')
        file, _, name = reference.rpartition(":")
        members = vars(self._module(self.path(file)))
        if not callable(members.get(name)):
            known = [key for key, member in members.items() if callable(member)]
            raise JaxmcError(f"{where}: {file} has no function {name!r}. {suggest(name, known) if known else ''}")
        return members[name]

    def place(self, error: BaseException | None) -> str:
        """The innermost line of the user's files on the way to `error` or its causes; empty if there is none."""
        found = ""
        while error is not None:
            for frame, line in traceback.walk_tb(error.__traceback__):
                if frame.f_code.co_filename in self.modules:
                    found = f"{frame.f_code.co_filename}, line {line}"
            error = error.__cause__
        return found

    def _module(self, path: Path) -> types.ModuleType:
        if str(path) not in self.modules:
            source = decode(read_bytes(path), path)
            module = self.modules[str(path)] = types.ModuleType(f"jaxmc_config_{path.stem}")
            module.__file__ = str(path.absolute())
            sys.modules[module.__name__] = module  # dataclasses look their module up
            if (folder := str(path.absolute().parent)) not in sys.path:
                sys.path.append(folder)
            with blamed(f"Importing {path}"):
                exec(compile(source, str(path), "exec"), vars(module))
        return self.modules[str(path)]
