"""A table on a sheet of an xlsx workbook."""

import io
import warnings
from functools import partial

import openpyxl
import pandas

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.columns import Loaders, as_cell, check_cell_count
from jaxmc.readers.layout import Layout, Row, extent


def sheet_columns(content: bytes, source: str, sheet: str | None, header_row: int | None) -> Loaders:
    """From the named sheet, or from the only visible one that holds data."""
    damage = as_bad_input(lambda error: f"{source} is damaged, or is not an xlsx workbook ({error!r}). Save it again.")
    with damage, warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no values
        sheets = _read_sheets(content, source, sheet)
    layouts = {title: Layout(rows, "", f"{source}, sheet {title!r}", header_row) for title, rows in sheets.items()}
    titles = [title for title in sheets if layouts[title].numeric] or [title for title in sheets if layouts[title].rows]
    if len(titles) > 1:
        raise JaxmcError(f"{source} has data on several sheets, {titles}. Choose one, as in sheet={titles[0]!r}.")
    title = (titles or list(sheets))[0]
    rows, layout = sheets[title], layouts[title]
    names = layout.names(layout.header)
    below = range(layout.header + 1, max(number for number, row in rows.items() if extent(row)) + 1)
    is_lone = sum(map(bool, names)) == 1  # and then a blank row cannot be told from a missing value
    numbers = [number for number in below if is_lone or number in rows]
    data = pandas.DataFrame([rows.get(number, [""] * len(names)) for number in numbers], numbers, dtype=object)
    layout.check(data.iloc[:, : extent(rows[layout.header])], uneven={})  # cells beside the table are notes
    return [(name, partial(layout.column, name, data[column])) for column, name in enumerate(names) if name]


def _read_sheets(content: bytes, source: str, wanted: str | None) -> dict[str, dict[int, Row]]:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in book.worksheets if sheet.title.strip().lower() == str(wanted).strip().lower()]
    sheets = {}
    for sheet in visible if wanted is None else named:
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
        rows: dict[int, Row] = {}
        count = 0
        for number, values in enumerate(sheet.values, 1):
            count += len(values) or 1
            check_cell_count(count, source)
            if (row := list(map(as_cell, values))) not in ([], [""]):
                rows[number] = row
        width = max(map(extent, rows.values()), default=0)
        check_cell_count(len(rows) * width, source)
        sheets[sheet.title] = {number: (row + [""] * width)[:width] for number, row in rows.items()}
    if not sheets:
        raise JaxmcError(f"{source} has no sheet {wanted!r}; its sheets are {book.sheetnames}.")
    return sheets
