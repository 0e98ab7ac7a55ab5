"""Finding the table in a text file or a sheet: its separator, its header and its data rows."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import filterfalse, islice
from typing import NamedTuple

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.table_values import PADDING, Cell, Locate, is_number, is_word
from jaxmc.readers.text import quote

MAX_CELLS = 20_000_000

_SAMPLE_ROWS = 200
_ONE_COLUMN = "\x1f"  # a separator that splits nothing
_COMMENT = re.compile(r"# |#[-+.\d]")
_ODD_VALUE = re.compile(r"[<>≤≥]|\W*\d")  # <LOD, (2.0), $5, 12*
_TITLE = re.compile(r"(?i)[^(\[]*(\w \w|data|results|table|:$)[^(\[]*")  # brackets would hold a column's unit


class Row(NamedTuple):
    number: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[Cell]
    quoted: bool = False  # whether its line begins with a quotation mark

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((i + 1 for i in reversed(range(len(self.cells))) if self.cells[i] != ""), 0)

    @property
    def is_comment(self) -> bool:
        return str(self.at(0)).startswith("#")

    @property
    def is_blank(self) -> bool:
        """Whether nothing is written, not even the separators or quotation marks of empty cells."""
        return self.cells in ([], [""]) and not self.quoted

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Grid:
    """A header, with its row's number, and the data rows. `where` names the file and its unit, as in "a.csv, line"."""

    def __init__(self, where: str, header: int, names: list[str], delimiter: str | None, numbered: bool) -> None:
        self.where, self.header, self.names, self.delimiter = where, header, names, delimiter
        self.numbered, self.needed = numbered, Row(header, list(names)).extent
        self.rows: list[Row] = []

    def fits(self, row: Row) -> bool:
        return not (self.delimiter and row.extent) or (len(row.cells) >= self.needed and row.extent <= len(self.names))

    def is_comment(self, row: Row) -> bool:
        """In a first column of numbers a leading "#" comments a row out; among text it may begin a label."""
        return row.is_comment and bool(not self.fits(row) or (self.numbered and _COMMENT.match(str(row.at(0)))))

    def fill(self, rows: list[Row]) -> "Grid":
        """Take the data from all the rows of the file."""
        lone = sum(map(bool, self.names)) == 1 and (self.delimiter is None or len(self.names) == 1)
        # In a lone column, a blank row cannot be told from a missing value.
        rows = [row for row in rows if row.number > self.header and (lone or not row.is_blank)]
        self.rows = [row for row in rows if not self.is_comment(row)]
        # Spreadsheets pad the end with empty rows, while pandas writes a lone missing value as "".
        while self.rows and not self.rows[-1].extent and not (lone and self.rows[-1].quoted):
            self.rows.pop()
        for row in filterfalse(self.fits, self.rows):
            raise JaxmcError(
                f"{self.where} {row.number} has {len(row.cells)} values, starting {quote(row.cells[0])}, but the "
                f"header has {self.needed}. Complete or delete it, and quote values that hold a separator."
            )
        if not self.rows:
            raise JaxmcError(f"{self.where} {self.header} is a header with no rows of data below it.")
        return self

    def __len__(self) -> int:
        return len(self.rows)

    def row(self, index: int) -> Row:
        return self.rows[index]

    def cells(self, column: int) -> list[Cell]:
        return [row.at(column) for row in self.rows]

    def telling_cells(self, column: int) -> list[Cell]:
        """Enough of a column to show its labels and decimal marks."""
        return self.cells(column)

    def parsed(self, column: int, parse: Callable[[list[Cell], Locate], np.ndarray]) -> np.ndarray:
        where, name = self.where, quote(self.names[column])
        return parse(self.cells(column), lambda i: f"{where} {self.row(i).number} (data row {i + 1}), column {name}")


def trim(text: str) -> str:
    """`text` without the spaces and invisible characters that people and exports leave around it."""
    return text.strip(PADDING)


def collect_rows(rows: Iterable[Row], source: str) -> list[Row]:
    """All the rows, refused as soon as they pass the limit on cells."""
    kept: list[Row] = []
    count = 0
    for row in rows:
        count += len(row.cells) or 1
        check_cell_count(count, source)
        if not row.is_blank or (kept and not kept[-1].is_blank):  # one blank row stands for a run of them
            kept.append(row)
    return kept


def check_cell_count(count: int, source: str) -> None:
    if count > MAX_CELLS:
        raise JaxmcError(f"{source} has more than the limit of {MAX_CELLS:,} cells. Keep only the columns you need.")


def has_numbers(rows: list[Row]) -> bool:
    """Whether the rows hold a column of numbers, as data does and a page of notes does not."""
    return bool(_Sample(rows, delimited=False).numeric)


def sheet_grid(rows: list[Row], source: str, header_row: int | None) -> Grid:
    """The table in the rows of a sheet."""
    where, sample = f"{source}, row", _Sample(rows, delimited=False)
    sample.require_rows(source)
    header = header_row or sample.header(where) or sample.no_header(where)
    return Grid(where, header, _header_names(rows, header, where), None, numbered=False).fill(rows)


def text_head(text: str, source: str, delimiter: str | None, header_row: int | None, decimal: str | None) -> Grid:
    """The separator and header of delimited text. The delimiter " " stands for any run of spaces and tabs."""
    where = f"{source}, line"
    declared = re.match(r'"?sep=([^"\n])"?[^\S\n]*(?=\n)', text, re.IGNORECASE)
    delimiter, text = (delimiter or declared[1], text[declared.end() :]) if declared else (delimiter, text)
    samples = _plausible_splits(text, where, delimiter, header_row or 1)
    for delimiter, sample in samples.items():
        sample.require_rows(source)
        header = (sample.fits(sample.rows[0]) and header_row) if header_row else sample.header(where)
        unnamed = None if header else sample.header_over_row_names(delimiter, header_row)
        if header := header or unnamed:
            break
    else:
        delimiter, sample = next(iter(samples.items()))
        header = header_row or sample.no_header(where)
    names = [""] * bool(unnamed) + _header_names(sample.rows, header, where)
    below = [row for row in sample.rows if row.number > header]
    pairs = below and all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)", str(row.at(0))) and not row.quoted for row in below)
    if delimiter == _ONE_COLUMN and pairs and not (decimal or header_row) and _TITLE.fullmatch(names[0]):
        raise JaxmcError(
            f"{where} {header}: {quote(names[0])} could be a title over two columns that have no header, or the name "
            "of one column with decimal commas. Add a header below it, or pass decimal=','."
        )
    return Grid(where, header, names, delimiter, numbered=0 in _Sample(below, delimited=True).numeric)


class _Sample:
    """The first rows of a table, whose later half shows what a data row looks like."""

    def __init__(self, rows: Iterable[Row], delimited: bool) -> None:
        self.rows = list(islice((row for row in rows if row.extent), _SAMPLE_ROWS))
        self.delimited = delimited
        plain = [row for row in self.rows if not row.is_comment] or self.rows
        tail = plain[len(plain) // 2 :]
        in_tail, in_all = Counter(len(row.cells) for row in tail), Counter(len(row.cells) for row in plain)
        self.width = max(in_tail, key=lambda width: (in_tail[width], in_all[width], width), default=0)
        body = [row for row in tail if len(row.cells) == self.width or not delimited]
        self.extent = max((row.extent for row in body), default=0)
        body = body[: 3 + 1000 // max(self.extent, 1)]  # a wide table shows its kind in a few rows
        counts = [sum(is_number(row.at(column)) for row in body) for column in range(self.extent)]
        self.numeric = [column for column, count in enumerate(counts) if 2 * count >= len(body)]
        self.numeric_share = sum(counts) / max(1, len(body) * self.extent)

    def require_rows(self, source: str) -> None:
        if not self.rows:
            raise JaxmcError(f"{source} has no rows to read; expected a header and rows of data.")

    def fits(self, row: Row) -> bool:
        return not self.delimited or (len(row.cells) >= self.extent and row.extent <= self.width)

    def is_data(self, row: Row) -> bool:
        return self.fits(row) and 2 * sum(is_number(row.at(column)) for column in self.numeric) > len(self.numeric)

    def header(self, where: str) -> int | None:
        """The number of the row above the data that names the most columns."""
        scores, whole = dict[int, tuple[int, bool]](), set[int]()
        for row in self.rows:
            words = [str(row.at(column)) for column in self.numeric if is_word(row.at(column))]
            is_odd = bool(words) and all(map(_ODD_VALUE.match, words))
            if self.is_data(row) or (is_odd and row.number - 1 in whole):
                break
            named = Row(row.number, _names(row))
            # The first column may go unnamed: pandas and R put row labels there.
            if self.fits(named) and all(named.at(column) != "" for column in self.numeric if column):
                scores[row.number] = (sum(map(is_word, named.cells)), not row.is_comment)
                whole |= set() if is_odd or row.is_comment or named.extent < self.extent else {row.number}
        top = max(scores.values(), default=None)
        best = [number for number, score in scores.items() if score == top]
        if len(best) < 2 or not self.numeric:
            return best[0] if best else None
        if best[-1] - 1 not in {row.number for row in self.rows} or not scores[best[-1]][1]:
            return best[-1]  # the others are notes, set apart by a blank row or written as comments
        lower = next(row for row in self.rows if row.number == best[-1])
        value = next(filter(is_word, map(lower.at, self.numeric)), "")
        raise JaxmcError(
            f"{where} {best[-1]} has {quote(value)} where a number is expected. If that row is data, correct it. "
            f"If not, it and {best[-2]} could each be the header: delete a row of units or groups, or pass header_row."
        )

    def header_over_row_names(self, delimiter: str, header_row: int | None) -> int | None:
        """The header of R's write.table, which is one name short because each row begins with a label of its own."""
        first = next((i for i, row in enumerate(self.rows) if len(row.cells) == self.width and not row.is_comment), 0)
        header, labels = self.rows[first - 1], [str(row.at(0)) for row in self.rows[first:] if not row.is_comment]
        if not first or header.extent != self.width - 1 or any(map(is_number, header.cells)):
            return None
        # Unquoted, a label could be the first half of 1,5 or 1 234, or the first word of a name.
        counting = all(map(str.isdecimal, labels)) and labels == sorted(labels, key=float)
        counting &= not is_number(delimiter.join(map(str, self.rows[-1].cells)))
        bare = delimiter != "," and (counting or (self.width > 2 and 1 in self.numeric and all(map(is_word, labels))))
        likely = (bare or (header.quoted and self.rows[first].quoted)) and len(set(labels)) == len(labels)
        return header.number if likely and header_row in (None, header.number) else None

    def no_header(self, where: str) -> int:
        first = next(filter(self.is_data, self.rows), self.rows[-1])
        raise JaxmcError(
            f"{where} {first.number} has {first.extent} values, and no header above it names that many columns. Add "
            "one, or pass header_row if the names are numbers. If values hold decimal commas, separate them with ';'."
        )


def _plausible_splits(text: str, where: str, delimiter: str | None, first_row: int) -> dict[str, _Sample]:
    """The delimiters worth trying, best first: the right one leaves the most cells readable as numbers."""

    def sample(delimiter: str) -> _Sample:
        rows = split(text[:4_000_000], delimiter, where, strict=False)
        return _Sample((row for row in rows if row.number >= first_row), delimited=True)

    def is_misquoted(delimiter: str) -> bool:
        with contextlib.suppress(JaxmcError):
            return not list(islice(split(text, delimiter, where, strict=True), 3))
        return True

    if delimiter:
        return {delimiter: sample(delimiter)}
    tried = {mark: sample(mark) for mark in "\t;," if mark in text}
    ranked = sorted(tried, key=lambda mark: -tried[mark].numeric_share)
    splits = {mark: tried[mark] for mark in ranked if tried[mark].width > 1}
    marked = bool(splits)
    for mark in (" ", _ONE_COLUMN):
        found = sample(mark)
        if found.numeric or (not marked and (mark == _ONE_COLUMN or all(map(found.fits, found.rows)))):
            splits[mark] = found
    # A wrong delimiter may leave quotation marks where none can stand.
    return dict(sorted(splits.items(), key=lambda each: each[0] == _ONE_COLUMN or is_misquoted(each[0])))


def split(text: str, delimiter: str, where: str, strict: bool) -> Iterator[Row]:
    lines: Iterable[str] = (match[0] for match in re.finditer(r".+\n?|\n", text))
    if delimiter == " ":
        lines = (re.sub("^# +", "#", trim(line.replace("\t", " "))) + "\n" for line in lines)
    reader = csv.reader(((last := line) for line in lines), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield Row(number, [cell.strip(PADDING) for cell in cells], last.startswith('"'))
            number = reader.line_num + 1
    except csv.Error as error:
        if strict or number == 1:
            raise JaxmcError(
                f"{where} {number}: a quotation mark is unclosed or misplaced, or a cell is too long ({error})."
            ) from None


def _names(header: Row) -> list[Cell]:
    """The header's cells, without the "#" that numpy.savetxt puts before them (but "# of cases" is a name)."""
    first, *rest = header.cells
    return [re.sub("^#(?! *of ) *(?=.)", "", str(first)), *rest]


def _header_names(rows: list[Row], number: int, where: str) -> list[str]:
    header = next((row for row in rows if row.number == number and row.extent), None)
    if header is None:
        raise JaxmcError(f"{where} {number} is empty or absent; header_row counts from 1.")
    return [str(cell) for cell in _names(header)]
