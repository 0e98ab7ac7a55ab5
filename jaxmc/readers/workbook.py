"""A table on a sheet of an xlsx workbook."""

import io
import warnings

import numpy as np

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.columns import PADDING, Cell, as_cell, check_cell_count
from jaxmc.readers.grid import Grid
from jaxmc.readers.header import Head, Row


class SheetGrid(Grid):
    """The table on the named sheet, or on the only visible one that holds data."""

    def __init__(self, content: bytes, source: str, sheet: str | None, header_row: int | None) -> None:
        with as_bad_input(lambda error: f"{source} is damaged, or is not an xlsx workbook ({error!r}). Save it again."):
            sheets = _read_sheets(content, source, sheet)
        names = [name for name, rows in sheets.items() if Head(rows, None, source).numeric]  # not a page of notes
        names = names or [name for name, rows in sheets.items() if any(row.extent for row in rows)]
        if not names:
            raise Head([], None, source).no_header()
        if len(names) > 1:
            raise JaxmcError(f"{source} has data on several sheets, {names}. Choose one, as in sheet={names[0]!r}.")
        self._rows = sheets[names[0]]
        head = Head(self._rows[(header_row or 1) - 1 :], None, f"{source}, sheet {names[0]!r}")
        header = head.find_header(header_row)
        if not header:
            raise head.no_header()
        # In a lone column, a blank row cannot be told from a missing value.
        is_lone = sum(name != "" for name in header.cells) == 1
        last = max(row.number for row in self._rows if row.extent)
        numbers = [row.number for row in self._rows[:last] if is_lone or row.cells not in ([], [""])]
        super().__init__(head, header, np.array(numbers))
        for column in range(len(self.names)):
            self.refuse_summary_rows(column)

    def rows(self, numbers: np.ndarray) -> list[Row]:
        return [self._rows[number - 1] for number in numbers.tolist()]

    def cells(self, column: int) -> tuple[list[Cell], np.ndarray]:
        return [row.at(column) for row in self.rows(self.numbers)], np.arange(len(self.numbers))


def _read_sheets(content: bytes, source: str, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if wanted is not None:
            key = wanted.strip(PADDING).lower()
            chosen = [sheet for sheet in book.worksheets if sheet.title.strip(PADDING).lower() == key]
            if not chosen:
                raise JaxmcError(f"{source} has no sheet {wanted!r}; its sheets are {book.sheetnames}.")
        sheets: dict[str, list[Row]] = {sheet.title: [] for sheet in chosen}
        for sheet in chosen:
            sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
            count = 0
            for number, values in enumerate(sheet.values, 1):
                count += len(values) or 1
                check_cell_count(count, source)
                sheets[sheet.title].append(Row(number, list(map(as_cell, values))))
        return sheets
