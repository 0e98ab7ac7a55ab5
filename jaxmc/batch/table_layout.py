"""Finding the table in a text file or a sheet: its separator, its header and its data rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from jaxmc.batch.table_values import Cell, is_number, is_word
from jaxmc.batch.text import quote
from jaxmc.core.errors import JaxmcError

MAX_CELLS = 20_000_000

_SAMPLE_ROWS = 200
_ONE_COLUMN = "\x1f"  # a separator that splits nothing
_PADDING = " \t\n\x00\u00a0\u200b\u3000\ufeff"
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    number: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[Cell]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((i + 1 for i in reversed(range(len(self.cells))) if self.cells[i] != ""), 0)

    @property
    def is_comment(self) -> bool:
        return str(self.cells[0]).startswith("#")

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Grid:
    """A header and its data rows. `where` names the file and its unit, as in "data.csv, line"."""

    where: str
    names: list[str]
    rows: list[Row]
    delimiter: str | None


def trim(text: str) -> str:
    """`text` without the spaces and invisible characters that people and exports leave around it."""
    return text.strip(_PADDING)


def collect_rows(rows: Iterable[Row], source: str) -> list[Row]:
    """All the rows, refused as soon as they pass the limit on cells."""
    kept: list[Row] = []
    count = 0
    for row in rows:
        count += len(row.cells) or 1
        check_cell_count(count, source)
        if row.extent or (kept and kept[-1].extent):  # one blank row stands for a run of them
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
    return _grid(rows, header_row or sample.header(where) or sample.no_header(where), where, None)


def text_grid(text: str, source: str, delimiter: str | None, header_row: int | None) -> Grid:
    """The table in delimited text. The delimiter " " stands for any run of spaces and tabs."""
    where = f"{source}, line"
    if declared := re.match(r'"?sep=([^"\n])"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    samples = _plausible_splits(text, where, delimiter, header_row or 1)
    for delimiter, sample in samples.items():  # noqa: B007
        sample.require_rows(source)
        if header := (sample.fits(sample.rows[0]) and header_row) if header_row else sample.header(where):
            break
    else:
        delimiter, sample = next(iter(samples.items()))
        header = header_row or sample.no_header(where)
    return _grid(collect_rows(_split(text, delimiter, where, strict=True), source), header, where, delimiter)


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
        scores = {}
        for row in self.rows:
            if self.is_data(row):
                break
            named = Row(row.number, _names(row))
            # The first column may go unnamed: pandas and R put row labels there.
            if self.fits(named) and all(named.at(column) != "" for column in self.numeric if column):
                scores[row.number] = (sum(map(is_word, named.cells)), not row.is_comment)
        top = max(scores.values(), default=None)
        best = [number for number, score in scores.items() if score == top]
        if len(best) < 2 or not self.numeric:
            return best[0] if best else None
        if best[-1] - 1 not in {row.number for row in self.rows} or not scores[best[-1]][1]:
            return best[-1]  # the others are notes, set apart by a blank row or written as comments
        raise JaxmcError(
            f"{where} {best[-2]} and the text at {best[-1]} could each be the header. If one is a row of units or "
            "group names, delete it; otherwise pass the header's number as header_row."
        )

    def no_header(self, where: str) -> int:
        first = next(filter(self.is_data, self.rows), self.rows[-1])
        raise JaxmcError(
            f"{where} {first.number} has {first.extent} values, and no header above it names that many columns. Add "
            "one, or pass header_row if the names are numbers. If values hold decimal commas, separate them with ';'."
        )


def _plausible_splits(text: str, where: str, delimiter: str | None, first_row: int) -> dict[str, _Sample]:
    """The delimiters worth trying, best first: the right one leaves the most cells readable as numbers."""

    def sample(delimiter: str) -> _Sample:
        rows = _split(text[:4_000_000], delimiter, where, strict=False)
        return _Sample((row for row in rows if row.number >= first_row), delimited=True)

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
    return splits


def _split(text: str, delimiter: str, where: str, strict: bool) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (re.sub("^# +", "#", trim(line.replace("\t", " "))) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield Row(number, [cell.strip(_PADDING) for cell in cells])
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


def _grid(rows: list[Row], header_number: int, where: str, delimiter: str | None) -> Grid:
    header = next((row for row in rows if row.number == header_number and row.extent), None)
    if header is None:
        raise JaxmcError(f"{where} {header_number} is empty or absent; header_row counts from 1.")
    names = [str(cell) for cell in _names(header)]
    needed = Row(header.number, list(names)).extent
    one_column = sum(name != "" for name in names) == 1 and (delimiter is None or len(names) == 1)
    below = [row for row in rows if row.number > header_number]
    if below and not below[-1].extent:
        del below[-1]
    # Among numbers a leading "#" comments a row out; among text it may be part of a label.
    numbered = 0 in _Sample(below, delimited=True).numeric
    data = []
    for row in below:
        if not row.extent:
            if one_column:  # here a blank row cannot be told from a missing value
                data.append(row)
        elif delimiter and re.match(r"# |#[-+.\d]", str(row.cells[0])) and numbered:
            continue
        elif delimiter is None or (len(row.cells) >= needed and row.extent <= len(names)):
            data.append(row)
        elif not row.is_comment:
            raise JaxmcError(
                f"{where} {row.number} has {len(row.cells)} values, starting {quote(row.cells[0])}, but the header "
                f"(line {header_number}) has {needed}. Complete or delete it, and quote values that hold a separator."
            )
    if not data:
        raise JaxmcError(f"{where} {header_number} is a header with no rows of data below it.")
    _refuse_summary_rows(data, where)
    return Grid(where, names, data, delimiter)


def _refuse_summary_rows(rows: list[Row], where: str) -> None:
    """A row of totals would pass for one more observation in every numeric column."""
    for row in rows[1:][-3:]:
        column, label = next(((i, cell) for i, cell in enumerate(row.cells) if is_word(cell)), (0, ""))
        if _SUMMARY.fullmatch(str(label)) and sum(other.at(column) == label for other in rows) == 1:
            raise JaxmcError(
                f"{where} {row.number} is labelled {quote(label)}, so it looks like a summary of the rows above. "
                "Delete it, or change the label if it is data."
            )
