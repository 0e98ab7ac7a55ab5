"""From the cells of one column to an array: numbers as people write them, truth values and text."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.files import quote

Cell = str | int | float  # a number only where the format stores one (xlsx, JSON)

MAX_CELLS = 20_000_000
PADDING = " \t\n\x00\x1e\u00a0\u200b\u3000\ufeff"  # what people and exports leave around a value
LABEL_NAME = re.compile(r"(?i)(?<![a-z])(id|code|group|label|item|section|version|class|category|icd|site)s?(?![a-z])")
OUTLINE = re.compile(r"\d+\.(0|[1-9]\d*)")  # as in sections 1.9 and 1.10

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null"}
_PLACEHOLDERS = _MISSING | {".", "-", "--", "–", "?", "none", "missing"}  # only where numbers are expected
_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " '’\u00a0\u202f\u2009"
_WHOLE = r"(\d+|[1-9]\d{0,2}(?P<group>[%s])\d{3}((?P=group)\d{3})*)"
_NUMBER = {
    ".": re.compile(rf"(?ai)[-+−]?(({_WHOLE % (',' + _GROUPING)}(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)"),
    ",": re.compile(rf"(?ai)[-+−]?(({_WHOLE % ('.' + _GROUPING)}(,\d+)?|,\d+)(e[-+]?\d+)?|inf|infinity)"),
}
_TO_PYTHON = {mark: str.maketrans(mark + "−", ".-", _OTHER_MARK[mark] + _GROUPING) for mark in ".,"}


class Column(NamedTuple):
    """Values as they are written. A cell that many rows share is checked once."""

    name: str
    cells: list[Cell]  # in the order in which they first appear
    codes: np.ndarray  # for each value, the index of its cell
    locate: Callable[[int], str]  # names a value's place
    file_marks: Collection[str] = "."  # the decimal marks in use around the column

    def error(self, cell: Cell, problem: str) -> JaxmcError:
        return JaxmcError(f"{self.locate(int(np.argmax(self.codes == self.cells.index(cell))))}: {problem}")


# For each name, a function that is told whether text is wanted, and gives unchecked cells or checked values.
Loaders = list[tuple[str, Callable[[bool], Column | np.ndarray]]]


def as_cell(value: object) -> Cell:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip(PADDING)


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_word(cell: Cell) -> bool:
    return not is_number(cell) and str(cell).lower() not in _PLACEHOLDERS


def decimal_marks(cells: Iterable[Cell]) -> dict[str, str]:
    """The decimal marks that these cells prove, each with its first proof. 0,5 is one, while 1,234 and 12 are not."""
    proofs: dict[str, str] = {}
    for cell in cells:
        marks = [mark for mark in ".," if isinstance(cell, str) and _NUMBER[mark].fullmatch(cell)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], str(cell))
    return proofs


def missing(cell: Cell) -> str:
    return f"the value is missing{f' ({quote(cell)})' if cell else ''}. Fill it in, or remove its row."


def check_cell_count(count: int, source: str) -> None:
    if count > MAX_CELLS:
        raise JaxmcError(f"{source} has more than the limit of {MAX_CELLS:,} cells. Keep only the columns you need.")


def parse_column(column: Column, decimal: str | None) -> np.ndarray:
    """Numbers if at least half the values are numbers, truth values if most are those, and otherwise text."""
    sample = [column.cells[code] for code in column.codes.ravel()[:: column.codes.size // 5000 | 1]]
    words = [str(cell).lower() for cell in sample if is_word(cell)]
    if sum(map(is_number, sample)) >= len(words):
        return _numbers(column, decimal or _decimal_mark(column))
    is_truth = 2 * (words.count("true") + words.count("false")) > len(words)
    for cell in column.cells:
        if str(cell).lower() in _MISSING:
            raise column.error(cell, missing(cell))
        if is_truth and str(cell).lower() not in ("true", "false"):
            raise column.error(cell, f"expected true or false, like the rest; got {quote(cell)}.")
    if is_truth:
        return np.array([str(cell).lower() == "true" for cell in column.cells])[column.codes, ...]
    return parse_text(column)


def parse_text(column: Column) -> np.ndarray:
    texts = [unicodedata.normalize("NFC", str(cell)) for cell in column.cells]
    # Fixed-width strings are as wide as the longest, so one long note could take gigabytes.
    longest = max(map(len, texts), default=0)
    return np.array(texts, f"U{longest}" if column.codes.size * longest <= 50_000_000 else object)[column.codes, ...]


def _decimal_mark(column: Column) -> str:
    proofs = decimal_marks(column.cells)
    if len(proofs) == 2:
        early, late = proofs.values()
        raise column.error(late, f"{quote(late)} has another decimal mark than {quote(early)} above it. Use one.")
    marks = set(proofs or column.file_marks)
    for mark, other in _OTHER_MARK.items():
        marked = [cell for cell in column.cells if isinstance(cell, str) and mark in cell]
        unsure = next(filter(re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}").fullmatch, marked), None)
        # A mark is dropped as a thousands separator only if this very column shows it in that role.
        if unsure and marks != {mark} and other not in decimal_marks(marked):
            fix = f"Pass decimal={mark!r} to read it as a fraction, or decimal={other!r} to read it as"
            raise column.error(unsure, f"{quote(unsure)} is ambiguous. {fix} {unsure.replace(mark, '')}.")
    return max(marks, default=".")


def _numbers(column: Column, mark: str) -> np.ndarray:
    values: dict[Cell, float] = {}
    for cell in column.cells:
        if str(cell).lower() in _PLACEHOLDERS:
            raise column.error(cell, missing(cell))
        if isinstance(cell, str) and not _NUMBER[mark].fullmatch(cell):
            fix = f"The decimal mark is {mark!r}." if is_number(cell) else "Correct it, or list the column in `text`."
            raise column.error(cell, f"expected a number; got {quote(cell)}. {fix}")
        plain = cell.translate(_TO_PYTHON[mark]) if isinstance(cell, str) else repr(cell)
        is_whole = re.fullmatch(r"[-+]?\d{1,19}", plain) and abs(int(plain)) < 2**63
        values[cell] = int(plain) if is_whole else float(plain)
        if math.isinf(values[cell]) and "inf" not in plain.lower():
            raise column.error(cell, f"{quote(cell)} is too large for a 64-bit number.")
    kind = int if values and float not in map(type, [*column.cells, *values.values()]) else float
    is_outline = all(OUTLINE.fullmatch(str(cell)) for cell in values)
    spellings: dict[float, Cell] = {}
    for cell, value in values.items():
        other = spellings.setdefault(kind(value), cell)
        if other != cell:
            short, long = sorted(map(str, (cell, other)), key=len)
            are_codes = re.fullmatch(r"\d+|\d+E\d+E\d+", short + long)  # 7 and 007, or the wells 1E2 and 10E1
            if are_codes or LABEL_NAME.search(column.name) or (is_outline and long.endswith(".10")):
                fix = f"If they are labels, pass text=[{column.name!r}]. If they are equal, write them alike."
                raise column.error(cell, f"{quote(cell)} and {quote(other)} above it would become one number. {fix}")
    return np.array([values[cell] for cell in column.cells], kind)[column.codes, ...]
