"""Data files as people save them, read into named arrays."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, restated
from jaxmc.readers.arrays import array_columns, json_columns, nested_columns
from jaxmc.readers.columns import PADDING, Loader, parse_column, parse_text
from jaxmc.readers.packing import read_unpacked
from jaxmc.readers.text import ENCODING_FIX, UNDECODED, FilePath, decode, quote
from jaxmc.readers.workbook import SheetGrid

_OPTIONS_OF = {
    "text": ("decimal", "delimiter", "encoding", "header_row"),
    "xlsx": ("decimal", "header_row", "sheet"),
    "JSON": ("decimal", "encoding"),
}


class UnknownColumnError(JaxmcError, KeyError):
    """A table has no column of the name asked for."""

    __str__ = Exception.__str__  # KeyError's own would put the message in quotes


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

    def __init__(self, source: str, columns: Sequence[tuple[str, Callable[[], np.ndarray]]]) -> None:
        self._source = source
        self._columns = columns
        self._loaders = dict(columns)
        self._used: dict[str, np.ndarray | None] = {}
        self._spellings: dict[str, list[str]] = {}
        for name, _ in columns:
            self._spellings.setdefault(_key(name), []).append(name)

    def __getitem__(self, name: str) -> np.ndarray:
        alike = self._spellings.get(_key(name))
        if not alike:
            raise self._unknown(name)
        matches = [spelling for spelling in alike if spelling == str(name).strip(PADDING)] or alike
        if len(matches) > 1:
            raise JaxmcError(f"{self._source} has {len(matches)} columns named like {name!r}, {matches}. Rename one.")
        values = self._used[name] = self._loaders[matches[0]]()
        return values

    def __contains__(self, name: object) -> bool:
        found = isinstance(name, str) and _key(name) in self._spellings
        if found:
            self._used.setdefault(str(name), None)
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)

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
        return Table(self._source, [*self._columns, (name, lambda: values)])

    def _refuse_text(self) -> None:
        for name, values in self._used.items():
            if values is not None and values.dtype.kind in "UO":
                raise JaxmcError(
                    f"{self._source}: column {name!r} holds text, such as {quote(values.flat[0])}, and a density needs "
                    "numbers. Remove any units from the values, or replace labels with whole-number codes."
                )

    def _unknown(self, name: object) -> UnknownColumnError:
        nearest = difflib.get_close_matches(_key(name), self._spellings, n=1, cutoff=0.5)
        hint = f" Did you mean {quote(self._spellings[nearest[0]][0])}?" if nearest else ""
        names = ", ".join(map(quote, list(self)[:30])) + ", ..." * (len(self) > 30)
        fix = f" Some names are not UTF-8. {ENCODING_FIX}" if UNDECODED in names else ""
        return UnknownColumnError(f"{self._source} has no column {name!r}.{hint} Its columns are {names}.{fix}")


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
    if decimal not in (None, ".", ","):
        raise JaxmcError(f"decimal must be '.' or ','; got {decimal!r}.")
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise JaxmcError(f"delimiter must be one character, such as ';' or '\\t'; got {delimiter!r}.")
    if header_row is not None and (type(header_row) is not int or header_row < 1):
        raise JaxmcError(f"header_row must be a row number, counted from 1; got {header_row!r}.")
    if not isinstance(sheet, str | None):
        raise JaxmcError(f"sheet must be the name of a sheet; got {sheet!r}.")
    text = [text] if isinstance(text, str) else list(text)
    source = str(path)
    form, content = read_unpacked(path)
    decoded = decode(content, path, encoding, "strict" if encoding else "replace") if form == "text" else ""
    if form == "text" and (Path(path).suffix.lower() == ".json" or re.match(r"\s*{", decoded)):
        form = "JSON"
    given = {"decimal": decimal, "delimiter": delimiter, "encoding": encoding, "header_row": header_row, "sheet": sheet}
    for option, value in given.items():
        if value is not None and option not in _OPTIONS_OF.get(form, ()):
            raise JaxmcError(f"{option} is {value!r}, which means nothing in {source} ({form}). Leave it out.")

    not_utf8 = ""
    if UNDECODED in decoded and UNDECODED.encode() not in content:
        line = 1 + decoded.count("\n", 0, decoded.index(UNDECODED))
        not_utf8 = f" Line {line} is not UTF-8. {ENCODING_FIX}"
    if form == "text":
        from jaxmc.readers.delimited import text_grid  # other formats need not wait for pandas to load

        del content  # as large as the text
        loaders = text_grid(decoded, source, delimiter, header_row, decimal).loaders()
    elif form == "xlsx":
        loaders = SheetGrid(content, source, sheet, header_row).loaders()
    elif form == "JSON":
        with restated(suffix=not_utf8):
            loaders = json_columns(decoded, source)
    else:
        loaders = array_columns(form, content, source)
    return _table(source, loaders, decimal, text, not_utf8)


def inline_table(source: str, variables: Mapping[str, object]) -> Table:
    """Numbers and nested lists from a config, checked as those of a JSON file are."""
    return _table(source, nested_columns(variables.items(), source), decimal=".", text=[], not_utf8="")


def _table(
    source: str, loaders: list[tuple[str, Loader]], decimal: str | None, text: list[str], not_utf8: str
) -> Table:
    text_keys = set(map(_key, text))

    @functools.cache
    def checked(name: str, load: Loader) -> np.ndarray:
        as_text = _key(name) in text_keys
        values = load(as_text)
        if not isinstance(values, np.ndarray):
            values = parse_text(values) if as_text else parse_column(values, decimal)
        elif as_text and values.dtype.kind in "bif":
            values = values.astype(str)
        # Some letters of a code page pass for UTF-8 by chance, as other letters.
        if not_utf8 and values.dtype.kind in "UO" and not "".join(values.ravel().tolist()).isascii():
            raise JaxmcError(f"{source}: column {quote(name)} is not plain ASCII.{not_utf8}")
        values.flags.writeable = False
        return values

    table = Table(source, [(name.strip(PADDING), functools.partial(checked, name, load)) for name, load in loaders])
    for name in text:
        if name not in table:
            raise table._unknown(name)
    return table


def _key(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name).strip(PADDING)).casefold().split())
