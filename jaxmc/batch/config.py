"""A config file, with the command line's changes, checked and expanded into the runs of its sweep."""

import copy
import itertools
import math
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import pydantic

from jaxmc.core.errors import JaxmcError
from jaxmc.core.validation import suggest
from jaxmc.readers.files import UNDECODED, decode, quote, read_bytes

MAX_BYTES, MAX_RUNS, MAX_DEPTH = 1_000_000, 1000, 32

_SYNTAX_HINTS = {
    UNDECODED: "The line has bytes of a legacy code page. Save the config as UTF-8.",
    "^```": "Delete the Markdown fence.",
    "[“”‘’„]": "Replace the curly quotes with straight ones.",
    r'"[^"]*\\': "In a Windows path, write / for \\, or put the path in 'single quotes'.",
    "[\xa0\u2000-\u200b\u3000\ufeff]": "The line has an invisible character, such as a no-break space. Retype it.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and with no comma between thousands.",
    r"=\s*[A-Za-z]": "Put text in quotes, and write true and false in lower case.",
}
TomlTable: TypeAlias = dict[str, Any]
"""A table as it was parsed, before its keys and values are checked."""


class Section(pydantic.BaseModel):
    """A table with fixed keys."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


class Data(Section):
    """[data]: a file and the options of `read_table`.

    Attributes:
        values: data written in the config. A file takes their place.
        columns: columns to pass on beside those that the density and `track` look up.
        group_by: a column. The model is fitted to the rows of each of its values, by `sample_many`.
    """

    file: str | None = None
    values: dict[str, Any] | None = None
    columns: list[str] = []
    group_by: str | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    text: list[str] = []


class Compute(Section):
    device: Literal["cpu", "gpu", "tpu"] | None = None
    precision: Literal["float32", "float64"] | None = None


class Export(Section):
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Any]] = {}
    log_likelihood: str | bool | None = None


class Config(Section):
    """One run. The keys of `model`, `kernel` and `run` are checked later, against the functions that take them."""

    model: dict[str, Any]
    method: str | None = None
    kernel: dict[str, Any] | str | None = None
    run: dict[str, Any] = {}
    data: Data = Data()
    compute: Compute = Compute()
    export: Export = Export()
    sweep: dict[str, Any] = {}


class Point(NamedTuple):
    """A run of a sweep, and the values that set it apart. Without a sweep there is one point, with no settings."""

    config: Config
    settings: TomlTable


S = TypeVar("S", bound=Section)


def read_config(path: Path, changes: Sequence[str] = (), data_file: Path | None = None) -> list[Point]:
    """The runs that a config asks for, after `--set` and `--data`. Setting a swept key takes it out of the sweep."""
    tables = _parse(decode(read_bytes(path, MAX_BYTES), path, errors="replace"), path)
    assignments = [_assignment(change) for change in changes]
    if data_file is not None:
        assignments.append((("data", "file"), str(data_file.absolute())))
    for keys, value in assignments:
        _assign(tables, keys, value)
    _check_values(tables, ())
    swept = dict(_swept(validated(Config, {"model": {}, "sweep": tables.pop("sweep", {})}).sweep, ()))
    for keys, _ in assignments:
        swept.pop(keys, None)
    if (count := math.prod(map(len, swept.values()))) > MAX_RUNS:
        raise JaxmcError(f"The sweep has {count:,} runs; the limit is {MAX_RUNS:,}. Split it over several configs.")
    points = []
    for values in itertools.product(*swept.values()):
        varied = copy.deepcopy(tables)
        for keys, value in zip(swept, values, strict=True):
            _assign(varied, keys, copy.deepcopy(value))
        points.append(Point(validated(Config, varied), dict(zip(map(".".join, swept), values, strict=True))))
    return points


def validated(section: type[S], table: object, where: str = "") -> S:
    """`table` as a `section`, or one message about its first fault. `where` is its key in the config."""
    try:
        return section.model_validate(table)
    except pydantic.ValidationError as error:
        faults = error.errors()
    fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
    owner: Any = section
    keys = [str(key) for key in fault["loc"]]
    while len(keys) > 1 and isinstance(inner := owner.model_fields[keys[0]].default, Section):
        owner, where = type(inner), join(where, keys.pop(0))
    if fault["type"] == "extra_forbidden":
        raise JaxmcError(f"Unknown key {join(where, keys[0])!r}. {suggest(keys[0], owner.model_fields)}")
    key = join(where, *keys[:1])
    if fault["type"] == "missing":
        raise JaxmcError(f"The config has no {key!r}, which is required.")
    raise wrong_type(
        key, [each for each in faults if each["loc"][:-1] == fault["loc"][:-1] and each["input"] is fault["input"]]
    )


def wrong_type(key: str, faults: Sequence[Any]) -> JaxmcError:
    """Pydantic's faults for one value, as one sentence in TOML's words."""
    wanted = " or ".join(dict.fromkeys(fault["msg"].removeprefix("Input should be ") for fault in faults))
    wanted = re.sub(r"dictionary( or instance of \w+)?", "table", wanted).replace("valid ", "")
    wanted = re.sub(r"tuple|(an instance of Sequence)", lambda match: "a list" if match[1] else "list", wanted)
    wanted = wanted.replace("callable", 'a function, written "file.py:function"').replace("a integer", "an integer")
    got = repr(faults[0]["input"])
    return JaxmcError(f"{key} must be {wanted}, got {got[:80]}{'...' * (len(got) > 80)}.")


def join(*keys: object) -> str:
    """A dotted key."""
    return ".".join(str(key) for key in keys if key != "")


def _parse(text: str, path: Path) -> TomlTable:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise JaxmcError(f"{path} nests lists or tables more than {MAX_DEPTH} deep.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[-1] if place is None else text.split("\n")[int(place[1]) - 1]
        hint = next((hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line)), "")
        message = f"{path} is not valid TOML: {error}, in {quote(line.strip())}. {hint}"
        raise JaxmcError(message.strip()) from None


def _assignment(change: str) -> tuple[tuple[str, ...], object]:
    """A value that is not TOML is text, so that the shell's removal of quotes does no harm."""
    key, equals, text = change.partition("=")
    keys = tuple(part.strip(" \"'") for part in key.split("."))
    if not equals or not all(keys) or len(keys) > MAX_DEPTH:
        raise JaxmcError(f"--set takes table.key=value, as in --set run.num_chains=64, got {quote(change)}.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
    return (("sweep", ".".join(keys[1:])) if keys[0] == "sweep" and keys[1:] else keys), value


def _assign(tables: TomlTable, keys: tuple[str, ...], value: object) -> None:
    """A number picks an item of a list, as in kernel.kernels.0.step_size."""
    node: Any = tables
    for depth, key in enumerate(keys):
        place: Any = key
        if isinstance(node, list) and key in map(str, range(len(node))):
            place = int(key)
        elif not isinstance(node, dict):
            raise JaxmcError(f"Cannot set {join(*keys)!r}: {join(*keys[:depth])} is {quote(node)}, not a table.")
        if depth == len(keys) - 1:
            node[place] = value
        else:
            node = node[place] if isinstance(node, list) else node.setdefault(place, {})


def _swept(table: Mapping[str, object], above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[object]]]:
    for key, values in table.items():
        keys = (*above, *key.split("."))
        if isinstance(values, dict):
            yield from _swept(values, keys)
        elif not isinstance(values, list) or not values or len(set(map(repr, values))) < len(values):
            raise JaxmcError(f"sweep.{join(*keys)} must be a list of one or more distinct values, got {quote(values)}.")
        else:
            yield keys, values


def _check_values(node: object, keys: tuple[str | int, ...]) -> None:
    if len(keys) > MAX_DEPTH:
        raise JaxmcError(f"{join(*keys[:3])} nests lists or tables more than {MAX_DEPTH} deep.")
    if any(isinstance(text, str) and UNDECODED in text for text in (node, *keys)):
        raise JaxmcError(f"{join(*keys)} has bytes of a legacy code page. Save the config as UTF-8.")
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            _check_values(child, (*keys, key))
