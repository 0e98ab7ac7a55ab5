"""A table in a text file: its separator, and the columns that pandas reads below its header."""

import re

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import LABEL_NAME, OUTLINE, Cell, Column, check_cell_count, decimal_marks, is_word
from jaxmc.readers.grid import Grid
from jaxmc.readers.header import Head, Row
from jaxmc.readers.lines import END, NO_DELIMITER, Lines
from jaxmc.readers.text import quote

_TITLE = re.compile(r"(?i)[^(\[]*(\w \w|data|results|table|:$)[^(\[]*")  # brackets would hold a column's unit


def text_grid(text: str, source: str, delimiter: str | None, header_row: int | None, decimal: str | None) -> "TextGrid":
    declared = re.match(r'(?i)"?sep=([^"\n])"?[^\S\n]*(?=\n)', text)
    if declared:
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    heads = _plausible_heads(text, source, delimiter, header_row or 1)
    for head in heads:
        header = head.find_header(header_row)
        if header:
            break
    else:
        head = heads[0]
        header = head.require_header(header_row)
    below = [row for row in head.rows if row.number > header.number]
    pairs = below and all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)", str(row.at(0))) and not row.quoted for row in below)
    if head.delimiter == NO_DELIMITER and pairs and not (decimal or header_row) and _TITLE.fullmatch(str(header.at(0))):
        raise JaxmcError(
            f"{head.where} {header.number}: {quote(header.at(0))} could be a title over two columns that have no "
            "header, or the name of one column with decimal commas. Add a header below it, or pass decimal=','."
        )
    mark = str(head.delimiter)
    if text.endswith(mark + "\n"):  # a spreadsheet may pad the end with a million empty rows
        text = text[: text.index("\n", len(text.rstrip(mark + "\n"))) + 1]
    return TextGrid(Lines(text, mark, source), head, header, decimal)


def _plausible_heads(text: str, source: str, delimiter: str | None, first_row: int) -> list[Head]:
    """The first rows under each delimiter worth trying. The best comes first: it leaves the most cells as numbers."""
    num_lines = first_row + min(30 + text.count("\n", 0, 200_000), 2000)  # fewer if they are long
    start = "\n".join(text[:4_000_000].split("\n", num_lines)[:num_lines])
    heads = {}
    unlikely = {NO_DELIMITER}
    for mark in delimiter or [*filter(start.__contains__, "\t;,"), " ", NO_DELIMITER]:
        lines = Lines(start, mark, source)
        heads[mark] = Head(lines.rows(lines.numbers[lines.numbers >= first_row][:250]), mark, source)
        if (lines.misquoted <= 3).any():  # a wrong delimiter leaves quotation marks where none can stand
            unlikely.add(mark)
    if delimiter:
        return [heads[delimiter]]
    marked = [heads[mark] for mark in "\t;," if mark in heads and heads[mark].width > 1]
    plausible = sorted(marked, key=lambda head: -head.numeric_share)
    for head in (heads[" "], heads[NO_DELIMITER]):
        if head.numeric or (not marked and all(map(head.fits, head.rows))):
            plausible.append(head)
    return sorted(plausible or [heads[NO_DELIMITER]], key=lambda head: head.delimiter in unlikely)


class TextGrid(Grid):
    """pandas' numbers are taken where the rules of `parse_column` could give no others. Other columns are left
    as written, for those rules, so a file's size does not change how it is read."""

    def __init__(self, lines: Lines, head: Head, header: Row, decimal: str | None) -> None:
        for number in lines.misquoted:
            raise JaxmcError(f"{head.where} {number}: a quotation mark is unclosed or misplaced. Mend or double it.")
        check_cell_count((len(lines.numbers) - len(lines.blank)) * len(header.cells), lines.source)
        blank = lines.blank if len(header.cells) > 1 else []  # left out at once, since every other line may be one
        doubtful = lines.rows(np.setdiff1d(lines.doubtful(), blank, assume_unique=True))
        super().__init__(head, header, np.setdiff1d(lines.numbers, blank, assume_unique=True), doubtful)
        width = len(self.names)
        self._lines = lines
        self._decimal = decimal
        self._sample = lines.rows(self.numbers[:: len(self.numbers) // max(1000 // width, 4) | 1])
        shown = decimal_marks(cell for row in self._sample for cell in row.cells)
        self._mark = decimal or ("," if self.delimiter != "," and set(shown) == {","} else ".")
        self._words = {column for column in range(width) if any(is_word(row.at(column)) for row in self._sample[:9])}
        gaps = {column: ["", "NA"] for column in range(width) if column not in self._words} | {width: [END]}
        types = dict.fromkeys(self._words, object)
        frame = lines.read(self.numbers, range(width + 1), dtype=types, na_values=gaps, decimal=self._mark)
        self._columns = [values for _, values in frame.items()]
        for row in lines.rows(self.numbers[frame[width].notna()]):  # those that do not end where the header does
            if not self.fits(row):
                raise JaxmcError(
                    f"{self.where} {row.number} has {len(row.cells)} values, starting {quote(row.cells[0])}, but the "
                    f"header has {header.extent}. Complete or delete it, and quote values that hold a separator."
                )
        self._cells: dict[int, tuple[list[Cell], np.ndarray]] = {}

    def rows(self, numbers: np.ndarray) -> list[Row]:
        return self._lines.rows(numbers)

    def cells(self, column: int) -> tuple[list[Cell], np.ndarray]:
        if column not in self._cells:
            written = self._columns[column]
            if column not in self._words:
                only = range(column, column + 1)
                written = self._lines.read(self.numbers, only, dtype=object, na_filter=False)[column]
            codes, distinct = written.factorize()
            self._cells[column] = (self._lines.clean(distinct.tolist()), codes)
        return self._cells[column]

    def telling_cells(self, column: int) -> list[Cell]:
        if self._columns[column].dtype.kind in "if":
            return [row.at(column) for row in self._sample]
        return super().telling_cells(column)

    def load(self, column: int, as_text: bool) -> Column | np.ndarray:
        values = self._columns[column].to_numpy()
        if as_text or values.dtype.kind not in "if" or not np.isfinite(values).all() or self._is_doubtful(column):
            return super().load(column, as_text)
        return values

    def _is_doubtful(self, column: int) -> bool:
        """Whether a column of numbers may have another decimal mark, or labels that have become one number."""
        values = self._columns[column].to_numpy()
        sample = self.telling_cells(column)
        if values.dtype.kind == "i":
            may_be_labels = not (np.diff(values) > 0).all() and self._lines.has_leading_zeros
        else:
            marks = set(self._decimal or decimal_marks(sample)) or self.marks(bool((values == values.round()).any()))
            if marks != {self._mark}:
                return True
            is_outline = all(OUTLINE.fullmatch(str(cell)) for cell in sample) and self._lines.has_tenth_section
            has_codes = values.max() >= 2**53 or any(re.fullmatch(r"0\d+|\d+E\d+", str(cell)) for cell in sample)
            may_be_labels = bool(is_outline or has_codes or LABEL_NAME.search(self.names[column]))
        return may_be_labels and not self._columns[column].is_unique
