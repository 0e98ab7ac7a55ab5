"""What a Python function is made of, as far as Python can see: its code, and the values that the code names.

JAX cannot trace a black box, and a few of its values do not tell it from another with, say, a wider bound.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import numbers
import os
import sys
import sysconfig
import tempfile
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Parts = dict[str, str]
"""For each part's path, such as "logdensity.bound", its value or a digest."""

_MOST_NAMED = 100  # items of a container that get paths of their own
_DEEPEST = 12
_LEAST_ADDRESS = 2**32
_CODE = f" (its code under Python {sys.version_info.major}.{sys.version_info.minor})"
# The standard library's other objects are plumbing, such as loggers, pools and files, which differ in each process.
_STANDARD_RECORDS = ("types", "argparse", "collections")
_STANDARD_VALUES = ("datetime", "decimal", "fractions", "enum")


class Recipe:
    """Of these functions, from now on. What they change themselves, such as a count or a cache, is no part of it."""

    def __init__(self, named: Mapping[str, object]) -> None:
        self._named = named
        self._changing: set[str] = set()
        self._first = self._read()

    def _read(self) -> Parts:
        reader = _Reader(self._changing)
        return dict(part for name, value in self._named.items() for part in reader.parts(name, value, 0))

    def parts(self) -> Parts:
        """Call this only after the functions have run, and before anyone else could change them."""
        now = self._read()
        self._changing |= {path for path, text in self._first.items() if now.get(path) != text}
        return {path: text for path, text in self._first.items() if not self._is_changing(path)}

    def changes_from(self, old: Parts) -> list[str]:
        """A phrase for each part that was otherwise in `old`."""
        now = self.parts()
        # Another Python compiles the same source to other code.
        compared = [path for path in old if path.endswith(_CODE) or " (its code under" not in path]
        changed = [path for path in compared if now.get(path) != old[path] and not self._is_changing(path)]
        return [_phrase(path, old[path], now.get(path, "absent")) for path in changed]

    def _is_changing(self, path: str) -> bool:
        wholes = (path[:end] for end, character in enumerate(path + ".") if character in ".[ ")
        return not self._changing.isdisjoint(wholes)


def _phrase(path: str, was: str, now: str) -> str:
    if path.endswith(_CODE):
        return f"the code of {path.removesuffix(_CODE)} differs"
    return f"{path} differs" if "#" in was + now else f"{path} was {was}, and is now {now}"


@dataclasses.dataclass
class _Reader:
    passed_over: set[str]
    seen: dict[int, object] = dataclasses.field(default_factory=dict)

    def parts(self, path: str, value: object, depth: int) -> Iterator[tuple[str, str]]:
        if path in self.passed_over:  # a cache can grow large
            return
        if (text := _text(value)) is not None:
            yield path, text
        elif id(value) not in self.seen and depth < _DEEPEST:
            self.seen[id(value)] = value
            members = _members(value)
            # An object may gain attributes, as a library's caches, and stay the same. A container may not.
            yield path, _digest(_kind(value), *(step for step in members if step[0] == "["))
            if inspect.isfunction(value) and not _is_installed(value):
                yield path + _CODE, _digest(*_code(value.__code__, value.__doc__))
            inner = (part for step, member in members.items() for part in self.parts(path + step, member, depth + 1))
            yield from inner if len(members) <= _MOST_NAMED else [(f"{path}[...]", _digest(*inner))]


def _text(value: object) -> str | None:
    """None if it has parts. Text is only ever given as a digest, since it may be a password."""
    if isinstance(value, int) and value >= _LEAST_ADDRESS:
        return "an address"  # as a library in C gives for a handle, which differs in each process
    if isinstance(value, list | tuple) and len(value) > _MOST_NAMED and set(map(type, value)) <= {int, float, str}:
        return _digest(value)
    if value is None or isinstance(value, numbers.Number | np.bool_ | range):
        return str(value)
    if isinstance(value, str | os.PathLike):
        # A scratch folder has a new name in each process.
        return "a temporary path" if str(value).startswith(tempfile.gettempdir()) else _digest(str(value))
    if isinstance(value, bytes) or _package(type(value)) in _STANDARD_VALUES:
        return _digest(value)
    if isinstance(value, set | frozenset):
        return _digest(*sorted(_text(item) or _kind(item) for item in value))
    if hasattr(type(value), "__array__") and hasattr(type(value), "dtype"):
        with contextlib.suppress(Exception):  # as for a random key, or a data set whose file is closed
            if (array := np.asarray(value)).dtype.kind in "OT":
                return _digest(array.shape, *(_text(item) or _kind(item) for item in array.flat))
            return _digest(array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest())
    return None


def _members(value: Any) -> dict[str, object]:
    """By the step that leads to each, such as ".bound" or "[0]"."""
    if inspect.isfunction(value):
        return {f".{name}": member for name, member in _named_by(value).items()}
    if inspect.ismethod(value):
        return {".self": value.__self__, f".{value.__name__}": value.__func__}
    if isinstance(value, functools.partial):
        return {".func": value.func, ".args": value.args, ".keywords": value.keywords}
    if isinstance(value, property):
        return {".get": value.fget}
    if isinstance(value, dict | types.MappingProxyType) or _kind(value) == "DataFrame":
        return {f"[{_key(key)}]": item for key, item in value.items()}
    if isinstance(value, list | tuple):
        return {f"[{place}]": item for place, item in enumerate(value)}
    if inspect.ismodule(value):
        return {}  # those of its members that a function names count as that function's
    if inspect.isclass(value):
        own = [] if _is_installed(value) else [base for base in reversed(value.__mro__) if not _is_installed(base)]
        found = {name: member for base in own for name, member in vars(base).items()}
        return {f".{name}": member for name, member in found.items() if name[:2] != "__" or callable(member)}
    is_librarys = _is_installed(type(value))
    if is_librarys and hasattr(value, "__wrapped__"):  # a cached or compiled function is still the function
        return {".wrapped": value.__wrapped__}
    package = _package(type(value))
    if package in sys.stdlib_module_names and package not in _STANDARD_RECORDS:
        return {}
    slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
    state = {name: getattr(value, name, None) for name in slots} | dict(getattr(value, "__dict__", {}))
    if is_librarys and package not in _STANDARD_RECORDS:
        # Its handles, process numbers and identifiers differ in each process.
        state = {name: member for name, member in state.items() if type(member) not in (int, str)}
    return {f".{name}": member for name, member in state.items() if name[:2] != "__"} | {".class": type(value)}


def _named_by(function: types.FunctionType) -> dict[str, object]:
    """What it closes over, its defaults, and for the user's own code the globals and modules' members that it names."""
    code = function.__code__
    found = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    if _is_installed(function):
        return found
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False)
    names = sorted(set(_names(code)))
    found |= dict(defaults) | (function.__kwdefaults__ or {})
    found |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    waiting = [(name, value) for name, value in found.items() if inspect.ismodule(value) and not _is_installed(value)]
    for path, module in waiting:
        for name in (name for name in names if name in vars(module)):
            found[f"{path}.{name}"] = member = vars(module)[name]
            if inspect.ismodule(member) and not _is_installed(member) and all(member is not m for _, m in waiting):
                waiting.append((f"{path}.{name}", member))
    return found | vars(function)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names(constant) if inspect.iscode(constant) else ()


def _code(code: types.CodeType, docstring: str | None = None) -> Iterator[object]:
    """Less its file, its line numbers and its docstring."""
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _code(constant)
        elif docstring is None or constant != docstring:
            yield _text(constant) or repr(constant)


def _is_installed(thing: Any) -> bool:
    """Whether a function, class or module is a library's. Its code is then known by its name."""
    if inspect.isfunction(thing):
        file = thing.__code__.co_filename
    else:
        module = thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__)
        if getattr(module, "__name__", "") in sys.builtin_module_names:
            return True
        file = getattr(module, "__file__", None) or ""
    return file.startswith(library_folders())


@functools.cache
def library_folders() -> tuple[str, ...]:
    installed = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    return *installed, os.path.dirname(os.path.dirname(__file__)) + os.sep, "<frozen"


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0].lstrip("_") if kind.__module__ != "__main__" else "__main__"


def _kind(value: object) -> str:
    """Its name if it is a function, a class or a module, and otherwise its type's."""
    named = inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value) or isinstance(value, np.ufunc)
    return getattr(value, "__name__", "") if named else type(value).__name__


def _key(key: object) -> str:
    return repr(key) if isinstance(key, str | int) else _text(key) or _kind(key)


def _digest(*things: object) -> str:
    return "#" + hashlib.sha256(repr(things).encode()).hexdigest()[:16]
