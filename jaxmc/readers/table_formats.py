"""The data formats that are not delimited text: xlsx workbooks and Stan-style JSON."""

import datetime
import io
import json
import warnings
import zipfile
from typing import Any

import numpy as np

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.table_layout import Grid, Row, check_cell_count, collect_rows, has_numbers, sheet_grid, trim
from jaxmc.readers.table_values import Cell, Locate
from jaxmc.readers.text import ENCODING_FIX, is_undecoded, quote

MAX_UNPACKED_BYTES = 200_000_000

_MAX_DIMENSIONS = 32


class _Object(tuple):
    """A JSON object as its pairs, so that a repeated key is seen."""


def workbook_grid(content: bytes, source: str, sheet: str | None, header_row: int | None) -> Grid:
    """The table on the named sheet, or on the only visible one that holds data."""
    with as_bad_input(lambda error: f"{source} is damaged, or is not an xlsx workbook ({error!r}). Save it again."):
        sheets = _read_sheets(content, source, sheet)
    names = [name for name, rows in sheets.items() if has_numbers(rows)] or [name for name in sheets if sheets[name]]
    if not names:
        raise JaxmcError(f"{source} has no rows to read; expected a header and rows of data.")
    if len(names) > 1:
        raise JaxmcError(f"{source} has data on several sheets, {names}. Choose one, as in sheet={names[0]!r}.")
    return sheet_grid(sheets[names[0]], f"{source}, sheet {names[0]!r}", header_row)


def json_variables(text: str, source: str) -> list[tuple[str, Any]]:
    """The names and values of a JSON object, or of the object under its "data" key."""
    try:
        content = json.loads(text, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        found = quote(text[error.pos :].partition("\n")[0]) if text[error.pos :].strip() else "the end of the file"
        fix = f" It is also not UTF-8, which may be why. {ENCODING_FIX}" if is_undecoded(text) else ""
        raise JaxmcError(f"{source}, line {error.lineno}: not valid JSON. {error.msg}; found {found}.{fix}") from None
    except (RecursionError, ValueError):
        raise JaxmcError(f"{source} has lists nested too deeply, or a number with thousands of digits.") from None
    if isinstance(content, _Object):
        content = next((value for name, value in content if name == "data" and isinstance(value, _Object)), content)
    if not isinstance(content, _Object) or not content:
        raise JaxmcError(f'{source} must hold one JSON object of names and values, as in {{"N": 2, "y": [1.5, 3]}}.')
    return list(content)


def flatten(value: Any, place: str) -> tuple[list[Cell], tuple[int, ...]]:
    """The cells and the shape of a JSON number or rectangular nested list."""
    items = [value]
    shape: list[int] = []
    while any(isinstance(item, list) for item in items):
        lengths = [len(item) if isinstance(item, list) else "a bare value" for item in items]
        if odd := [index for index, length in enumerate(lengths) if length != lengths[0]]:
            raise JaxmcError(
                f"{place} is not rectangular: at depth {len(shape)}, entry 1 has length {lengths[0]} and entry "
                f"{odd[0] + 1} has {lengths[odd[0]]}. Store it flat, with an array of group indices."
            )
        shape.append(len(items[0]))
        items = [inner for item in items for inner in item]
    check_cell_count(len(items), place)
    if len(shape) > _MAX_DIMENSIONS or any(isinstance(item, _Object) for item in items):
        raise JaxmcError(f"{place} must be a number or an array of at most {_MAX_DIMENSIONS} dimensions, not objects.")
    return [_cell(item) for item in items], tuple(shape)


def entry_locator(place: str, shape: tuple[int, ...]) -> Locate:
    """Names an array's entry by its flat index."""
    return lambda at: (
        place + f", entry {[int(i) + 1 for i in np.unravel_index(at, shape)]} (counted from 1)" * bool(shape)
    )


def check_unpacked_size(archive: zipfile.ZipFile, source: str) -> None:
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
        raise JaxmcError(f"{source} unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}. Keep less in it.")


def _read_sheets(content: bytes, source: str, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl

    check_unpacked_size(zipfile.ZipFile(io.BytesIO(content)), source)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        if wanted is None:
            chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            chosen = [sheet for sheet in book.worksheets if trim(sheet.title).lower() == trim(wanted).lower()]
            if not chosen:
                raise JaxmcError(f"{source} has no sheet {wanted!r}; its sheets are {book.sheetnames}.")
        sheets = {}
        for sheet in chosen:
            sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
            rows = (Row(number, list(map(_cell, values))) for number, values in enumerate(sheet.values, 1))
            sheets[sheet.title] = collect_rows(rows, source)
        return sheets


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return value
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else trim(str(value))
