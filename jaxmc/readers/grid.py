"""The rows of data below a header, in a text file or a sheet, and the columns that they make."""

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import Cell, Column, decimal_marks, is_word
from jaxmc.readers.header import Head, Row
from jaxmc.readers.text import quote

_SUMMARY = re.compile(r"(?i)\b((grand |sub-?)?totals?|sum|(zwischen)?summe|gesamt|totale|mean|average)\b:?( for)?")


class Grid(ABC):
    """`numbers` are those of all the rows, and `doubtful` has each row that may be empty or a comment."""

    def __init__(self, head: Head, header: Row, numbers: np.ndarray, doubtful: Iterable[Row]) -> None:
        self.where = head.where
        self.delimiter = head.delimiter
        self.names = list(map(str, header.cells))
        self._needed = header.extent
        is_lone = sum(map(bool, self.names)) == 1 and (not self.delimiter or len(self.names) == 1)
        below = Head((row for row in head.rows if row.number > header.number), self.delimiter, head.source)
        skipped = []
        padding = []
        for row in doubtful:
            # In a lone column, a blank row cannot be told from a missing value.
            is_blank = row.cells in ([], [""]) and not row.quoted and not is_lone
            # In a first column of numbers "#" comments a row out; among text it may begin a label.
            is_struck = self.delimiter and 0 in below.numeric and re.match(r"#[-+. \d]", str(row.at(0)))
            if is_blank or is_struck or (row.is_comment and not self.fits(row)):
                skipped.append(row.number)
            # Spreadsheets pad the end with empty rows, while pandas writes a lone missing value as "".
            elif not row.extent and not (is_lone and row.quoted):
                padding.append(row.number)
        numbers = numbers[(numbers > header.number) & ~np.isin(numbers, skipped)]
        self.numbers = numbers[numbers <= numbers[~np.isin(numbers, padding)].max(initial=0)]
        if not self.numbers.size:
            raise JaxmcError(f"{self.where} {header.number} is a header with no rows of data below it.")

    @abstractmethod
    def rows(self, numbers: np.ndarray) -> list[Row]: ...

    @abstractmethod
    def cells(self, column: int) -> tuple[list[Cell], np.ndarray]:
        """The `cells` and `codes` of a `Column`."""

    def telling_cells(self, column: int) -> list[Cell]:
        """Enough of a column to show its labels and decimal marks."""
        return self.cells(column)[0]

    def fits(self, row: Row) -> bool:
        return not (self.delimiter and row.extent) or (len(row.cells) >= self._needed and row.extent <= len(self.names))

    def load(self, column: int, as_text: bool) -> Column | np.ndarray:
        name = self.names[column]
        cells, codes = self.cells(column)

        def locate(index: int) -> str:
            return f"{self.where} {self.numbers[index]} (data row {index + 1}), column {quote(name)}"

        def file_marks() -> set[str]:
            return self.marks(has_whole_numbers=any(str(cell).lstrip("-").isdigit() for cell in cells))

        return Column(name, cells, codes, locate, file_marks)

    def marks(self, has_whole_numbers: bool) -> set[str]:
        """The decimal marks in use, for a column whose own cells prove none."""
        proved, is_continental = self._signs
        # Where 1.234 is a thousand, spreadsheets use semicolons or tabs. With tabs it takes a further sign: 1,234 or
        # 31.12.2024 in the file, or a bare 950 in the column.
        is_unsure = self.delimiter in (";", None) or (self.delimiter == "\t" and (is_continental or has_whole_numbers))
        return proved if proved or is_unsure else {"."}

    @functools.cached_property
    def _signs(self) -> tuple[set[str], bool]:
        cells = {cell for column in range(len(self.names)) for cell in self.telling_cells(column)}
        return set(decimal_marks(cells)), any(re.fullmatch(r"-?\d+,\d+|\d+\.\d+\.\d{4}", str(cell)) for cell in cells)

    def refuse_summary_rows(self) -> None:
        """A label such as "Total protein" is data, unless it ends the table alone, names its group or adds it up."""
        for column in range(len(self.names)):
            joined = "\n".join(map(str, self.telling_cells(column))).lower()
            if not any(stem in joined for stem in ("total", "sum", "gesamt", "mean", "average")):
                continue
            cells, codes = self.cells(column)
            found = np.flatnonzero(np.array([bool(_SUMMARY.search(str(cell))) for cell in cells])[codes]).tolist()
            labels = {index: str(cells[codes[index]]) for index in found}
            for index in filter(None, found[:1] + found[-3:]):
                above, row = self.rows(self.numbers[index - 1 : index + 1])
                label = labels[index]
                group = _SUMMARY.sub("", label, count=1).strip(" :-()")
                is_last = index >= len(codes) - 3 and list(labels.values()).count(label) == 1
                closes = not group and is_last and label == next(filter(is_word, row.cells))
                if closes or (group and group == above.at(column)) or self._are_sums(found[:3]):
                    raise JaxmcError(
                        f"{self.where} {row.number} is labelled {quote(label)}, so it looks like a summary of the "
                        "rows above. Delete all such rows, or change the label if they are data."
                    )

    def _are_sums(self, ends: list[int]) -> bool:
        """Whether in some column each of these rows is the sum of the rows since the one before."""
        spans = [span for span in np.split(self.numbers, np.add(ends, 1))[:-1] if len(span) > 1]
        if not 2 < max(map(len, spans), default=0) < 10_000:
            return False
        blocks = list(map(self.rows, spans))

        def is_sum(column: int, block: list[Row]) -> bool:
            texts = [str(row.at(column)).replace(",", ".") for row in block]
            *parts, total = [float(text if re.fullmatch(r"-?\d+\.?\d*", text) else "nan") for text in texts]
            return total not in (0, 1) and abs(sum(parts) - total) < 1e-9 * abs(total)

        return any(name and all(is_sum(column, block) for block in blocks) for column, name in enumerate(self.names))
