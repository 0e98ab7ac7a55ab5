"""Data files as people save them, read into named arrays."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.readers.arrays import Loaders, array_columns
from jaxmc.readers.bulk import bulk_grid
from jaxmc.readers.packing import unpack
from jaxmc.readers.table_formats import entry_locator, flatten, json_variables, workbook_grid
from jaxmc.readers.table_layout import Grid, collect_rows, split, text_head, trim
from jaxmc.readers.table_totals import refuse_summary_rows
from jaxmc.readers.table_values import Cell, decimal_marks, parse_column, parse_text
from jaxmc.readers.text import (
    ENCODING_FIX,
    MAX_BYTES,
    FilePath,
    decode,
    is_undecoded,
    printable,
    quote,
    read_bytes,
)

_OPTIONS_OF = {
    "text": ("decimal", "delimiter", "encoding", "header_row"),
    "xlsx": ("decimal", "header_row", "sheet"),
    "JSON": ("decimal", "encoding"),
}


class UnknownColumnError(JaxmcError, KeyError):
    """A table has no column of the name asked for."""

    __str__ = Exception.__str__  # KeyError's own would put the message in quotes


class _Column(NamedTuple):
    name: str
    load: Callable[[], np.ndarray]


class Table(Mapping[str, np.ndarray]):
    """The columns of a data file, as read-only NumPy arrays. Made by `read_table`.

    Lookup ignores case and stray spaces; where that leaves a choice, the exact spelling decides. A column is checked
    when it is first looked up, so a fault in one that is never used does no harm.

    Example:
        >>> import jaxmc
        >>> with open("plants.csv", "w") as file:
        ...     for line in ["Height;Leaves", "1,5;4", "2,25;7"]:
        ...         print(line, file=file)
        >>> table = jaxmc.read_table("plants.csv")
        >>> print(list(table), table["leaves"])
        ['Height', 'Leaves'] [4 7]
    """

    def __init__(self, source: str, columns: Sequence[_Column]) -> None:
        self._source, self._columns = source, columns
        self._used: dict[str, np.ndarray | None] = {}
        self._by_key: dict[str, list[_Column]] = {}
        for column in columns:
            self._by_key.setdefault(_key(column.name), []).append(column)

    def __getitem__(self, name: str) -> np.ndarray:
        matches = self._matches(name)
        if not matches:
            raise UnknownColumnError(self._unknown(name))
        if len(matches) > 1:
            names = [printable(column.name) for column in matches]
            raise JaxmcError(f"{self._source} has {len(names)} columns that {name!r} could mean, {names}. Rename one.")
        values = self._used[name] = matches[0].load()
        return values

    def __contains__(self, name: object) -> bool:
        found = bool(self._matches(name))
        if found:
            self._used.setdefault(str(name), None)
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(printable(column.name) for column in self._columns))

    def __len__(self) -> int:
        return len({column.name for column in self._columns})

    def __repr__(self) -> str:
        return f"Table({self._source!r}, columns={list(self)})"

    def used_by(self, function: Callable[["Table"], object]) -> dict[str, np.ndarray | None]:
        """Find out which columns a function needs. A text column among them is an error.

        Args:
            function: it is called once, as `function(table)`.

        Returns:
            A plain dict of just the columns that it looked up, under its own spellings, which can stand in for the
            table as an argument of a compiled function. A name that was only tested with `in` maps to None.
        """
        recorder = Table(self._source, self._columns)
        try:
            function(recorder)
        except JaxmcError:
            raise
        except Exception:
            recorder._refuse_text()  # the likely cause, and clearer than what arithmetic on strings raises
            raise
        recorder._refuse_text()
        return recorder._used

    def _with_column(self, name: str, values: np.ndarray) -> "Table":
        return Table(self._source, [*self._columns, _Column(name, lambda: values)])

    def _refuse_text(self) -> None:
        for name, values in self._used.items():
            if values is not None and values.dtype.kind in "UO":
                raise JaxmcError(
                    f"{self._source}: column {name!r} holds text, such as {quote(values.flat[0])}, and a density needs "
                    "numbers. Remove any units from the values, or replace labels with whole-number codes."
                )

    def _matches(self, name: object) -> list[_Column]:
        if not isinstance(name, str):
            return []
        alike = self._by_key.get(_key(name), [])
        return [column for column in alike if printable(column.name) == trim(name)] or alike

    def _unknown(self, name: object) -> str:
        nearest = difflib.get_close_matches(_key(str(name)), self._by_key, n=1, cutoff=0.5)
        hint = f" Did you mean {quote(self._by_key[nearest[0]][0].name)}?" if nearest else ""
        names = ", ".join(quote(column.name) for column in self._columns[:30]) + ", ..." * (len(self._columns) > 30)
        undecoded = any(is_undecoded(column.name) for column in self._columns)
        fix = f" Some names are not UTF-8. {ENCODING_FIX}" if undecoded else ""
        return f"{self._source} has no column {name!r}.{hint} Its columns are {names}.{fix}"


@validation.strict_keywords
def read_table(
    path: FilePath,
    *,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    text: Iterable[str] = (),
) -> Table:
    """Read CSV, TSV, whitespace-separated text, xlsx, Stan-style JSON, .npy, .npz or Parquet into named arrays.

    Columns are int64, float64, bool or text. A missing or unreadable value is an error, with its row, when its column
    is looked up. The options are needed only where the file is ambiguous, and the error then says which to pass.
    The limits are 100 MB a file (200 MB for an unpacked workbook) and 20 million cells.

    Args:
        path: the file, which may be compressed with gzip, bzip2, xz or zip. Its content decides the format.
        decimal: the decimal mark. The other of "." and "," may then separate thousands.
        delimiter: the character between values; " " means any run of spaces and tabs.
        encoding: the code page of a text file that is not Unicode, such as "cp1252".
        header_row: the line or row that holds the column names, counted from 1.
        sheet: the name of the sheet to read in a workbook.
        text: columns to keep exactly as text, such as codes with leading zeros.

    Returns:
        A `Table`, which maps each column's name to a read-only NumPy array.

    Example:
        >>> import jaxmc
        >>> with open("plants.csv", "w") as file:
        ...     for line in ["Height;Leaves", "1,5;4", "2,25;7"]:
        ...         print(line, file=file)
        >>> table = jaxmc.read_table("plants.csv")
        >>> table["height"].tolist()
        [1.5, 2.25]
    """
    _check_options(decimal, delimiter, header_row, sheet)
    as_text = [text] if isinstance(text, str) else list(text)
    text_keys, source = {_key(str(name)) for name in as_text}, str(path)
    form, content = unpack(read_bytes(path), source, MAX_BYTES)
    decoded = decode(content, path, encoding=encoding, keep_undecoded=True) if form == "text" else ""
    if form == "text" and (Path(path).suffix.lower() == ".json" or re.match(r"\s*{", decoded)):
        form = "JSON"
    given = {"decimal": decimal, "delimiter": delimiter, "encoding": encoding, "header_row": header_row, "sheet": sheet}
    for option, value in given.items():
        if value is not None and option not in _OPTIONS_OF.get(form, ()):
            raise JaxmcError(f"{option} is {value!r}, which means nothing in {source} ({form}). Leave it out.")

    if form == "text":
        head = text_head(decoded, source, delimiter, header_row, decimal)
        rows = split(decoded, str(head.delimiter), head.where, strict=True)
        grid = bulk_grid(decoded, head, decimal) or head.fill(collect_rows(rows, source))
        loaders = _grid_columns(grid, decimal, text_keys)
    elif form == "xlsx":
        loaders = _grid_columns(workbook_grid(content, source, sheet, header_row), decimal, text_keys)
    elif form == "JSON":
        loaders = _named_columns(json_variables(decoded, source), source, decimal, text_keys)
    else:
        loaders = array_columns(form, content, source)
    table = _table(source, loaders, text_keys)
    for name in as_text:
        if name not in table:
            raise UnknownColumnError(table._unknown(name))
    return table


def inline_table(source: str, variables: Mapping[str, Any]) -> Table:
    """Numbers and nested lists from a config, checked as those of a JSON file are."""
    return _table(source, _named_columns(variables.items(), source, ".", set()), set())


def _check_options(decimal: Any, delimiter: Any, header_row: Any, sheet: Any) -> None:
    if decimal not in (None, ".", ","):
        raise JaxmcError(f"decimal must be '.' or ','; got {decimal!r}.")
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise JaxmcError(f"delimiter must be one character, such as ';' or '\\t'; got {delimiter!r}.")
    if header_row is not None and (type(header_row) is not int or header_row < 1):
        raise JaxmcError(f"header_row must be a row number, counted from 1; got {header_row!r}.")
    if not isinstance(sheet, str | None):
        raise JaxmcError(f"sheet must be the name of a sheet; got {sheet!r}.")


def _grid_columns(grid: Grid, decimal: str | None, text_keys: set[str]) -> Loaders:
    refuse_summary_rows(grid)

    @functools.cache
    def shown() -> tuple[set[str], bool]:
        cells = {cell for column in range(len(grid.names)) for cell in grid.telling_cells(column)}
        return decimal_marks(cells), any(re.fullmatch(r"-?\d+,\d+|\d+\.\d+\.\d{4}", str(cell)) for cell in cells)

    def marks(cells: list[Cell]) -> set[str]:
        # Where 1.234 is a thousand, spreadsheets use semicolons or tabs. With tabs it takes a further sign: 1,234 or
        # 31.12.2024 in the file, or a bare 950 in the column.
        proved, continental = shown()
        thousands = grid.delimiter == "\t" and (continental or any(str(cell).lstrip("-").isdigit() for cell in cells))
        return proved or (set() if thousands or grid.delimiter in (";", None) else {"."})

    def load(column: int, name: str) -> np.ndarray:
        if _key(name) in text_keys:
            return Grid.parsed(grid, column, parse_text)
        return grid.parsed(column, lambda cells, at: parse_column(name, cells, at, decimal, lambda: marks(cells)))

    return [(name, functools.partial(load, column, name)) for column, name in enumerate(grid.names) if name]


def _named_columns(pairs: Iterable[tuple[str, Any]], source: str, decimal: str | None, text_keys: set[str]) -> Loaders:
    def load(name: str, value: Any) -> np.ndarray:
        cells, shape = flatten(value, place := f"{source}, variable {quote(name)}")
        if _key(name) in text_keys:
            return parse_text(cells, entry_locator(place, shape)).reshape(shape)
        return parse_column(name, cells, entry_locator(place, shape), decimal, lambda: {"."}).reshape(shape)

    return [(name, functools.partial(load, name, value)) for name, value in pairs]


def _table(source: str, loaders: Loaders, text_keys: set[str]) -> Table:
    def frozen(name: str, load: Callable[[], np.ndarray]) -> np.ndarray:
        values = load()
        values = values.astype(str) if _key(name) in text_keys and values.dtype.kind in "bif" else values
        values.flags.writeable = False
        return values

    columns = [_Column(trim(name), functools.cache(functools.partial(frozen, name, load))) for name, load in loaders]
    return Table(source, columns)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", printable(trim(name))).casefold().split())
