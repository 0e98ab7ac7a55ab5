"""A table in a text file: its separator, and the columns that pandas reads below its header."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import LABEL_NAME, OUTLINE, PADDING, Cell, Column, check_cell_count, decimal_marks, is_word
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
    head, header = _find_header(_plausible_heads(text, source, delimiter, header_row or 1), header_row)
    below = head.below(header)
    pairs = below and all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)", str(row.at(0))) and not row.quoted for row in below)
    if head.delimiter == NO_DELIMITER and pairs and not (decimal or header_row) and _TITLE.fullmatch(str(header.at(0))):
        raise JaxmcError(
            f"{head.where} {header.number}: {quote(header.at(0))} could be a title over two columns that have no "
            "header, or the name of one column with decimal commas. Add a header below it, or pass decimal=','."
        )
    mark = str(head.delimiter)
    # Spreadsheets pad the end with empty rows, while pandas writes a lone missing value as "".
    padding = mark + PADDING + '"' * (len(header.cells) > 1)
    if not text[text.rfind("\n", 0, -1) + 1 :].strip(padding):
        text = text[: text.index("\n", len(text.rstrip(padding)))]
    return TextGrid(Lines(text, mark, source), head, header, decimal)


def _find_header(heads: Iterable[Head], header_row: int | None) -> tuple[Head, Row]:
    failures = []
    for head in heads:
        header = head.find_header(header_row)
        if header and head.fits(header):
            return head, header
        failures.append(head.no_header())
    raise failures[0]


def _plausible_heads(text: str, source: str, delimiter: str | None, first_row: int) -> Iterator[Head]:
    """The first rows under each delimiter worth trying. The best comes first: it leaves the most cells as numbers."""
    num_lines = first_row + min(30 + text.count("\n", 0, 50_000), 2000)  # fewer if they are long
    start = "\n".join(text[:4_000_000].split("\n", num_lines)[:num_lines])
    misquoted = set()

    def under(mark: str) -> Head:
        lines = Lines(start, mark, source)
        if (lines.misquoted <= 3).any():
            misquoted.add(mark)
        return Head(lines.rows(lines.numbers[lines.numbers >= first_row][:250]), mark, source)

    if delimiter:
        yield under(delimiter)
        return
    marked = [head for head in map(under, filter(start.__contains__, "\t;,")) if head.width > 1]
    marked.sort(key=lambda head: -head.numeric_share)
    spaced = (head for head in map(under, [" "]) if head.numeric or (not marked and all(map(head.fits, head.rows))))
    unlikely = []
    for head in itertools.chain(marked, spaced):
        # A wrong delimiter leaves quotation marks where none can stand, or neither numbers nor a first row that fits.
        if head.delimiter in misquoted or not (head.numeric or all(map(head.fits, head.rows[:1]))):
            unlikely.append(head)
        else:
            yield head
    yield from unlikely
    if (lone := under(NO_DELIMITER)).numeric or not marked:
        yield lone


class TextGrid(Grid):
    """pandas' numbers are taken where the rules of `parse_column` could give no others. Other columns are left
    as written, for those rules."""

    def __init__(self, lines: Lines, head: Head, header: Row, decimal: str | None) -> None:
        for number in lines.misquoted:
            raise JaxmcError(f"{head.where} {number}: a quotation mark is unclosed or misplaced. Mend or double it.")
        width = len(header.cells)
        self._lines = lines
        self._header = header
        self._decimal = decimal
        initials = lines.initials()
        is_skipped = (initials == ord("\n")) & (width > 1)  # in a lone column, a blank row is a missing value
        is_marked = initials == ord("#")
        is_skipped[is_marked] = [self._is_comment(row, head) for row in lines.rows(lines.numbers[is_marked])]
        super().__init__(head, header, lines.numbers[~is_skipped])
        check_cell_count(len(self.numbers) * width, lines.source)
        self._mark = decimal or ("," if lines.delimiter != "," and self.file_marks(False) == {","} else ".")
        words = {column: object for column in range(width) if self.sample and is_word(self.sample[0].at(column))}
        gaps = {column: ["", "NA"] for column in range(width) if column not in words} | {width: [END]}
        frame = lines.read(self.numbers, range(width + 1), dtype=words, na_values=gaps, decimal=self._mark)
        for row in lines.rows(self.numbers[frame[width].notna()]):  # those that do not end where the header does
            if not self._fits(row):
                raise JaxmcError(
                    f"{self.where} {row.number} has {len(row.cells)} values, starting {quote(row.cells[0])}, but the "
                    f"header has {header.extent}. Complete or delete it, and quote values that hold a separator."
                )
        self._converted = {column: values.to_numpy() for column, values in frame.items() if values.dtype.kind in "if"}
        self._cells = {column: lines.distinct(frame[column]) for column in words}
        for column in range(width):
            if column not in self._converted:
                self.refuse_summary_rows(column)

    def _fits(self, row: Row) -> bool:
        return not row.extent or (len(row.cells) >= self._header.extent and row.extent <= len(self._header.cells))

    def _is_comment(self, row: Row, head: Head) -> bool:
        """In a first column of numbers "#" comments a row out; among text it may begin a label."""
        is_struck = 0 in head.numeric and re.match(r"#[-+. \d]", str(row.at(0)))
        return bool(is_struck) or not self._fits(row)

    def rows(self, numbers: np.ndarray) -> list[Row]:
        return self._lines.rows(numbers)

    def cells(self, column: int) -> tuple[list[Cell], np.ndarray]:
        if column not in self._cells:
            frame = self._lines.read(self.numbers, range(column, column + 1), dtype=object, na_filter=False)
            self._cells[column] = self._lines.distinct(frame[column])
        return self._cells[column]

    def load(self, column: int, as_text: bool) -> Column | np.ndarray:
        values = self._converted.get(column)
        if as_text or values is None or not np.isfinite(values).all() or self._is_doubtful(column):
            return super().load(column, as_text)
        return values

    def _is_doubtful(self, column: int) -> bool:
        """Whether a column of numbers may have another decimal mark, or labels that have become one number."""
        values = self._converted[column]
        sample = [str(row.at(column)) for row in self.sample]
        if values.dtype.kind == "i":
            may_be_labels = self._lines.has_leading_zeros
        else:
            marks = set(self._decimal or decimal_marks(sample)) or self.file_marks((values == values.round()).any())
            if marks != {self._mark}:
                return True
            is_outline = all(map(OUTLINE.fullmatch, sample)) and self._lines.has_tenth_section
            has_codes = values.max() >= 2**53 or any(re.fullmatch(r"0\d+|\d+E\d+", cell) for cell in sample)
            may_be_labels = bool(is_outline or has_codes or LABEL_NAME.search(self.names[column]))
        return may_be_labels and not (np.diff(np.sort(values)) > 0).all()
