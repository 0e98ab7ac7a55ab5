"""From the cells of one column to an array: numbers as people write them, truth values and text."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.text import ENCODING_FIX, is_undecoded, quote

# A cell is a number only where the format stores one (xlsx, JSON).
Cell = str | int | float
Locate = Callable[[int], str]

PADDING = " \t\n\x00\u00a0\u200b\u3000\ufeff"
LABEL_NAME = re.compile(r"(?i)(?<![a-z])(id|code|group|label|item|section|version|class|category|icd|site)s?(?![a-z])")
OUTLINE = re.compile(r"\d+\.(0|[1-9]\d*)")  # as in sections 1.9 and 1.10

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null"}
_PLACEHOLDERS = _MISSING | {".", "-", "--", "–", "?", "none", "missing"}  # only where numbers are expected
_TRUTH = {"true": True, "false": False}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " '’\u00a0\u202f\u2009"


def _number_pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{_OTHER_MARK[mark]}{_GROUPING}])\d{{3}}(?:(?P=group)\d{{3}})*"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    digits = rf"(?:(?:\d+|{grouped})(?:{fraction})?|[{mark}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+−]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_TO_PYTHON = {mark: str.maketrans(mark + "−", ".-", _OTHER_MARK[mark] + _GROUPING) for mark in ".,"}
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
_WHOLE = re.compile(r"[-+]?\d{1,19}")


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_word(cell: Cell) -> bool:
    """Whether the cell is text: neither a number nor a stand-in for a missing one."""
    return not is_number(cell) and str(cell).lower() not in _PLACEHOLDERS


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that these cells prove: 0,5 proves the comma, while 1,234 and 12 prove nothing."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = _NUMBER["."].fullmatch(cell), _NUMBER[","].fullmatch(cell)
            if bool(point) != bool(comma):
                marks.add("." if point else ",")
    return marks


def parse_column(
    name: str, cells: Sequence[Cell], locate: Locate, decimal: str | None, file_marks: Callable[[], set[str]]
) -> np.ndarray:
    """Numbers if at least half the values are numbers, truth values if most are those, and otherwise text.

    `locate` names the place of a cell by its index. `file_marks` gives the decimal marks in use in the whole file.
    """
    sample = cells[:: len(cells) // 5000 | 1]
    num_words = sum(map(is_word, sample))
    if not num_words or sum(map(is_number, sample)) >= num_words:
        return _numbers(name, cells, locate, decimal or _decimal_mark(cells, locate, file_marks))
    is_truth = 2 * sum(str(cell).lower() in _TRUTH for cell in sample) > num_words
    for cell in dict.fromkeys(cells):
        if str(cell).lower() in _MISSING:
            raise missing(cell, locate(cells.index(cell)))
        if is_truth and str(cell).lower() not in _TRUTH:
            raise JaxmcError(f"{locate(cells.index(cell))}: expected true or false, like the rest; got {quote(cell)}.")
    return np.array([_TRUTH[str(cell).lower()] for cell in cells]) if is_truth else parse_text(cells, locate)


def parse_text(cells: Sequence[Cell], locate: Locate) -> np.ndarray:
    """The cells as text, with accents in their composed form."""
    texts = list(map(str, cells))
    if not "".join(texts).isascii():
        texts = [unicodedata.normalize("NFC", text) for text in texts]
        if bad := next(filter(is_undecoded, dict.fromkeys(texts)), None):
            raise JaxmcError(f"{locate(texts.index(bad))}: {quote(bad)} is not UTF-8. {ENCODING_FIX}")
    # Fixed-width strings are as wide as the longest, so one long note could take gigabytes.
    longest = max(map(len, texts), default=0)
    return np.array(texts, dtype=f"U{longest}" if len(texts) * longest <= 50_000_000 else object)


def _decimal_mark(cells: Sequence[Cell], locate: Locate, file_marks: Callable[[], set[str]]) -> str:
    texts = {cell for cell in cells if isinstance(cell, str)}
    proved = decimal_marks(texts)
    if len(proved) == 2:
        first = {mark: next(i for i, cell in enumerate(cells) if mark in decimal_marks([cell])) for mark in proved}
        early, late = sorted(first.values())
        raise JaxmcError(
            f"{locate(late)}: {quote(cells[late])} has another decimal mark than {quote(cells[early])} above it. "
            "Write them all one way."
        )
    for mark in ".,":
        unsure = {text for text in texts if mark in text and _EITHER_WAY.fullmatch(text)}
        if not unsure or (proved or file_marks()) == {mark}:
            proved = {mark} if unsure else proved
            continue
        # A mark is dropped as a thousands separator only if this very column shows it in that role.
        if not any(mark in text and decimal_marks([text]) == {_OTHER_MARK[mark]} for text in texts):
            index = next(i for i, cell in enumerate(cells) if cell in unsure)
            value = str(cells[index])
            raise JaxmcError(
                f"{locate(index)}: {quote(value)} is ambiguous. Pass decimal={mark!r} to read it as a fraction, "
                f"or decimal={_OTHER_MARK[mark]!r} to read it as {value.replace(mark, '')}."
            )
    return proved.pop() if proved else "."


def _numbers(name: str, cells: Sequence[Cell], locate: Locate, mark: str) -> np.ndarray:
    values: dict[Cell, float] = {}
    for cell in dict.fromkeys(cells):
        if str(cell).lower() in _PLACEHOLDERS:
            raise missing(cell, locate(cells.index(cell)))
        if isinstance(cell, str) and not _NUMBER[mark].fullmatch(cell):
            fix = f"The decimal mark is {mark!r}." if is_number(cell) else "Correct it, or list the column in `text`."
            raise JaxmcError(f"{locate(cells.index(cell))}: expected a number; got {quote(cell)}. {fix}")
        plain = cell.translate(_TO_PYTHON[mark]) if isinstance(cell, str) else repr(cell)
        values[cell] = int(plain) if _WHOLE.fullmatch(plain) and abs(int(plain)) < 2**63 else float(plain)
        if math.isinf(values[cell]) and "inf" not in plain.lower():
            raise JaxmcError(f"{locate(cells.index(cell))}: {quote(cell)} is too large for a 64-bit number.")
    kind = int if cells and float not in {*map(type, cells), *map(type, values.values())} else float
    outline, spellings = all(OUTLINE.fullmatch(str(cell)) for cell in values), dict[float, Cell]()
    for cell, value in values.items():
        if (other := spellings.setdefault(kind(value), cell)) != cell:
            short, long = sorted(map(str, (cell, other)), key=len)
            if (
                re.fullmatch(r"\d+|\d+E\d+E\d+", short + long)
                or LABEL_NAME.search(name)
                or (outline and long.endswith(".10"))
            ):
                raise JaxmcError(
                    f"{locate(cells.index(cell))}: {quote(cell)} and {quote(other)} above it would become one number. "
                    f"If they are labels, pass text=[{name!r}]. If they are equal, write them alike."
                )
    return np.array([values[cell] for cell in cells], kind)


def missing(cell: Cell, place: str) -> JaxmcError:
    found = "" if cell == "" else f" ({quote(cell)})"
    return JaxmcError(f"{place}: the value is missing{found}. Fill it in, or remove its row.")
