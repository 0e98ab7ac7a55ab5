"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice, takewhile
from typing import NamedTuple

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import Cell, is_number, is_word
from jaxmc.readers.text import quote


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

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def as_names(self) -> "Row":
        """Without the "#" that numpy.savetxt puts before the header. But "# of cases" is a name."""
        return Row(self.number, [re.sub("^#(?! *of ) *(?=.)", "", str(self.at(0))), *self.cells[1:]])


class Head:
    """The first rows of a table, whose later half shows what a row of data looks like. A sheet has no delimiter."""

    def __init__(self, rows: Iterable[Row], delimiter: str | None, source: str) -> None:
        self.rows = list(islice((row for row in rows if row.extent), 200))
        self.delimiter = delimiter
        self.source = source
        self.where = f"{source}, line" if delimiter else f"{source}, row"
        plain = [row for row in self.rows if not row.is_comment] or self.rows
        tail = plain[len(plain) // 2 :]
        widths = Counter(len(row.cells) for row in tail + plain + tail)  # the earlier half only breaks ties
        self.width = max((len(row.cells) for row in tail), key=lambda width: (widths[width], width), default=0)
        body = [row for row in tail if len(row.cells) == self.width or not delimiter]
        self.extent = max((row.extent for row in body), default=0)
        body = body[: 3 + 1000 // max(self.extent, 1)]  # a wide table shows its kind in a few rows
        counts = [sum(is_number(row.at(column)) for row in body) for column in range(self.extent)]
        self.numeric = [column for column, count in enumerate(counts) if 2 * count >= len(body)]
        self.numeric_share = sum(counts) / max(1, len(body) * self.extent)

    def fits(self, row: Row) -> bool:
        return not self.delimiter or (len(row.cells) >= self.extent and row.extent <= self.width)

    def below(self, header: Row) -> list[Row]:
        return [row for row in self.rows if row.number > header.number]

    def find_header(self, header_row: int | None) -> Row | None:
        """The first row if the user named it, or else the one above the data with the most names."""
        if header_row and (not self.rows or self.rows[0].number != header_row):
            raise JaxmcError(f"{self.where} {header_row} is empty or absent; header_row counts from 1.")
        if header_row:
            return self._over_row_labels(self.rows[:2]) or self.rows[0].as_names()
        above = [row for row in takewhile(lambda row: not self._is_data(row), self.rows) if self._may_be_header(row)]
        if not above:
            return self._over_row_labels(self.rows)
        top = max(map(self._score, above))
        *others, last = [row for row in above if self._score(row) == top]
        if not self.numeric:
            return [*others, last][0].as_names()
        # Notes are set apart by a blank row, or written as comments.
        if not others or last.is_comment or all(row.number != last.number - 1 for row in self.rows):
            return last.as_names()
        value = next(filter(is_word, map(last.at, self.numeric)), "")
        raise JaxmcError(
            f"{self.where} {last.number} has {quote(value)} where a number is expected. If that row is data, correct "
            f"it. If not, it and {others[-1].number} could each be the header: delete a row of units or groups, or "
            "pass header_row."
        )

    def no_header(self) -> JaxmcError:
        if not self.rows:
            return JaxmcError(f"{self.source} has no rows to read; expected a header and rows of data.")
        first = next(filter(self._is_data, self.rows), self.rows[-1])
        return JaxmcError(
            f"{self.where} {first.number} has {first.extent} values, and no header above it names that many columns. "
            "Add one, or pass header_row if the names are numbers. If values hold decimal commas, separate them "
            "with ';'."
        )

    def _is_data(self, row: Row) -> bool:
        return self.fits(row) and 2 * sum(is_number(row.at(column)) for column in self.numeric) > len(self.numeric)

    def _may_be_header(self, row: Row) -> bool:
        names = row.as_names()
        # The first column may go unnamed: pandas and R put row labels there.
        return self.fits(names) and all(names.at(column) != "" for column in self.numeric if column)

    def _score(self, row: Row) -> tuple[int, int, bool]:
        first, *others = row.as_names().cells
        words = [str(name) for name in (first if first != "" else "unnamed", *others) if is_word(name)]
        odd_values = [word for word in words if re.match(r"[<>≤≥]|\W*\d", word)]  # <LOD, (2.0), $5
        return len(words), -len(odd_values), not row.is_comment

    def _over_row_labels(self, rows: list[Row]) -> Row | None:
        """The header of R's write.table, which is one name short because each row begins with a label of its own."""
        first = next((i for i, row in enumerate(rows) if len(row.cells) == self.width and not row.is_comment), 0)
        if not first or not self.delimiter:
            return None
        header = rows[first - 1]
        labels = [str(row.at(0)) for row in self.rows[first:] if not row.is_comment]
        if header.extent != self.width - 1 or any(map(is_number, header.cells)) or len(set(labels)) < len(labels):
            return None
        # Unquoted, a label could be the first half of 1,5 or 1 234, or the first word of a name.
        is_one_number = is_number(self.delimiter.join(map(str, self.rows[-1].cells)))
        are_counts = all(map(str.isdecimal, labels)) and labels == sorted(labels, key=float) and not is_one_number
        are_names = self.width > 2 and 1 in self.numeric and all(map(is_word, labels))
        if (header.quoted and rows[first].quoted) or (self.delimiter != "," and (are_counts or are_names)):
            return Row(header.number, ["", *header.as_names().cells])
        return None
