"""The rows of data below a header, in a text file or a sheet, and the columns that they make."""

import re
from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import Cell, Column, Loader, decimal_marks, is_word
from jaxmc.readers.header import Head, Row
from jaxmc.readers.text import quote

_SUMMARY = re.compile(r"(?i)\b((grand |sub-?)?totals?|sum|(zwischen)?summe|gesamt|totale|mean|average)\b:?( for)?")


class Grid(ABC):
    def __init__(self, head: Head, header: Row, numbers: np.ndarray) -> None:
        self.where = head.where
        self.names = list(map(str, header.cells))
        self.numbers = numbers[numbers > header.number]
        if not self.numbers.size:
            raise JaxmcError(f"{self.where} {header.number} is a header with no rows of data below it.")
        self.sample = head.below(header)[: 3 + 2000 // len(self.names)]
        self._delimiter = head.delimiter
        cells = {cell for row in self.sample for cell in row.cells}
        self._proved = set(decimal_marks(cells))
        self._is_continental = any(re.fullmatch(r"-?\d+,\d+|\d+\.\d+\.\d{4}", str(cell)) for cell in cells)

    @abstractmethod
    def rows(self, numbers: np.ndarray) -> list[Row]: ...

    @abstractmethod
    def cells(self, column: int) -> tuple[list[Cell], np.ndarray]:
        """The `cells` and `codes` of a `Column`."""

    def loaders(self) -> list[tuple[str, Loader]]:
        return [(name, partial(self.load, column)) for column, name in enumerate(self.names) if name]

    def load(self, column: int, as_text: bool) -> Column | np.ndarray:
        def locate(index: int) -> str:
            return f"{self.where} {self.numbers[index]} (data row {index + 1}), column {quote(self.names[column])}"

        cells, codes = self.cells(column)
        has_whole_numbers = self._delimiter == "\t" and any(str(cell).lstrip("-").isdigit() for cell in cells)
        return Column(self.names[column], cells, codes, locate, self.file_marks(has_whole_numbers))

    def file_marks(self, has_whole_numbers: bool) -> set[str]:
        """The decimal marks in use, for a column whose own cells prove none."""
        # Where 1.234 is a thousand, spreadsheets use semicolons or tabs. With tabs it takes a further sign: 1,234 or
        # 31.12.2024 in the file, or a bare 950 in the column.
        tabs_in_doubt = self._delimiter == "\t" and (self._is_continental or has_whole_numbers)
        return self._proved if self._proved or tabs_in_doubt or self._delimiter in (";", None) else {"."}

    def refuse_summary_rows(self, column: int) -> None:
        """A label such as "Total protein" is data, unless it ends the table alone, names its group or adds it up."""
        cells, codes = self.cells(column)
        joined = "\n".join(map(str, cells)).lower()
        if not any(stem in joined for stem in ("total", "sum", "gesamt", "mean", "average")):
            return
        found = np.flatnonzero(np.array([bool(_SUMMARY.search(str(cell))) for cell in cells])[codes]).tolist()
        labels = [str(cells[codes[index]]) for index in found]
        for index in filter(None, found[:1] + found[-3:]):
            above, row = self.rows(self.numbers[index - 1 : index + 1])
            label = str(row.at(column))
            group = _SUMMARY.sub("", label, count=1).strip(" :-()")
            is_last = index >= len(codes) - 3 and labels.count(label) == 1
            closes = not group and is_last and label == next(filter(is_word, row.cells))
            if closes or (group and group == above.at(column)) or self._are_sums(found[:3]):
                raise JaxmcError(
                    f"{self.where} {row.number} is labelled {quote(label)}, so it looks like a summary of the rows "
                    "above. Delete all such rows, or change the label if they are data."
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
