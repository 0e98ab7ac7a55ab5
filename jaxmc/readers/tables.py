"""Data files as people save them, read into named arrays."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from typing import Literal

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, restated
from jaxmc.readers.arrays import array_columns, json_columns
from jaxmc.readers.columns import PADDING, Column, Loaders, parse_column, parse_text
from jaxmc.readers.files import ENCODING_FIX, UNDECODED, FilePath, decode, quote, read_unpacked

_UNUSED_OPTIONS = {"text": ["sheet"], "xlsx": ["delimiter", "encoding"], "JSON": ["delimiter", "header_row", "sheet"]}


class UnknownColumnError(JaxmcError, KeyError):
    __str__ = Exception.__str__  # KeyError's own would put the message in quotes


class Table(Mapping[str, np.ndarray]):
    """The columns of a data file, as read-only NumPy arrays. Made by `read_table`.

    Lookup ignores case and stray spaces; where that leaves a choice, the exact spelling decides. A column is checked
    when it is first looked up, so a fault in one that is never used does no harm.

    Example:
        >>> import jaxmc, pathlib
        >>> _ = pathlib.Path("plants.json").write_text('{"Height": [1.5, 2.25], "Leaves": [4, 7]}')
        >>> jaxmc.read_table("plants.json")["leaves"].tolist()
        [4, 7]
    """

    def __init__(self, source: str, columns: list[tuple[str, Callable[[], np.ndarray]]]) -> None:
        self._source = source
        self._columns = columns
        self._loaders = dict(columns)
        self._used: dict[str, np.ndarray | None] | None = None  # recorded only for `used_by`
        self._spellings: dict[str, list[str]] = {}
        for name, _ in columns:
            self._spellings.setdefault(_key(name), []).append(name)

    def __getitem__(self, name: str) -> np.ndarray:
        alike = self._spellings.get(_key(name))
        if not alike:
            nearest = difflib.get_close_matches(_key(name), self._spellings, n=1, cutoff=0.5)
            hint = f" Did you mean {quote(self._spellings[nearest[0]][0])}?" if nearest else ""
            names = ", ".join(map(quote, list(self)[:30])) + ", ..." * (len(self) > 30)
            fix = f" Some names are not UTF-8. {ENCODING_FIX}" if UNDECODED in names else ""
            raise UnknownColumnError(f"{self._source} has no column {name!r}.{hint} Its columns are {names}.{fix}")
        matches = [spelling for spelling in alike if spelling == str(name).strip(PADDING)] or alike
        if len(matches) > 1:
            raise JaxmcError(f"{self._source} has {len(matches)} columns named like {name!r}, {matches}. Rename one.")
        values = self._loaders[matches[0]]()
        if self._used is not None:
            if values.dtype.kind in "UO":
                raise JaxmcError(
                    f"{self._source}: column {name!r} holds text, such as {quote(values.flat[0])}, and a density needs "
                    "numbers. Remove any units from the values, or replace labels with whole-number codes."
                )
            self._used[name] = values
        return values

    def __contains__(self, name: object) -> bool:
        found = isinstance(name, str) and _key(name) in self._spellings
        if found and self._used is not None:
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
        recorder._used = {}
        function(recorder)
        return recorder._used

    def _with_column(self, name: str, values: np.ndarray) -> "Table":
        return Table(self._source, [*self._columns, (name, lambda: values)])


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

    Args:
        path: the file, of up to 100 MB, which may be compressed with gzip, bzip2, xz or zip.
        decimal: the decimal mark. The other of "." and "," may then separate thousands.
        delimiter: the ASCII character between values; " " means any run of spaces and tabs.
        encoding: the code page of a text file that is not Unicode, such as "cp1252".
        header_row: the line or row that holds the column names, counted from 1.
        sheet: the name of the sheet to read in a workbook.
        text: columns to keep exactly as text, such as codes with leading zeros.

    Returns:
        A `Table`, which maps each column's name to a read-only NumPy array.

    Example:
        >>> import jaxmc, pathlib
        >>> _ = pathlib.Path("plants.csv").write_text("Height;Leaves\\n1,5;4\\n2,25;7")
        >>> jaxmc.read_table("plants.csv")["height"].tolist()
        [1.5, 2.25]
    """
    if decimal not in (None, ".", ","):
        raise JaxmcError(f"decimal must be '.' or ','; got {decimal!r}.")
    if delimiter is not None and not (isinstance(delimiter, str) and re.fullmatch(r"[\t !#-~]", delimiter)):
        raise JaxmcError(f"delimiter must be one character of ASCII, such as ';' or '\\t'; got {delimiter!r}.")
    header_row = validation.whole_number("header_row", header_row)
    form, content = read_unpacked(path)
    decoded = decode(content, path, encoding, "strict" if encoding else "replace") if form == "text" else ""
    if form == "text" and (str(path).lower().endswith(".json") or re.match(r"\s*{", decoded)):
        form = "JSON"
    given = {"decimal": decimal, "delimiter": delimiter, "encoding": encoding, "header_row": header_row, "sheet": sheet}
    for option in _UNUSED_OPTIONS.get(form, given):
        if given[option] is not None:
            raise JaxmcError(f"{option} is {given[option]!r}, which means nothing in {path} ({form}). Leave it out.")
    not_utf8 = ""
    if UNDECODED in decoded and UNDECODED.encode() not in content:
        line = 1 + decoded.count("\n", 0, decoded.index(UNDECODED))
        not_utf8 = f" Line {line} is not UTF-8. {ENCODING_FIX}"
    if form == "text":
        from jaxmc.readers.delimited import text_columns  # other formats need not wait for pandas to load

        loaders = text_columns(decoded, str(path), delimiter, header_row, decimal)
    elif form == "xlsx":
        from jaxmc.readers.workbook import sheet_columns

        loaders = sheet_columns(content, str(path), sheet, header_row)
    else:
        with restated(suffix=not_utf8):
            loaders = json_columns(decoded, str(path)) if form == "JSON" else array_columns(form, content, str(path))
    return checked_table(str(path), loaders, decimal, [text] if isinstance(text, str) else list(text), not_utf8)


def checked_table(source: str, loaders: Loaders, decimal: str | None, text: list[str], not_utf8: str = "") -> Table:
    def checked(name: str, load: Callable[[bool], Column | np.ndarray]) -> np.ndarray:
        as_text = _key(name) in map(_key, text)
        values = load(as_text)
        if isinstance(values, Column):
            values = parse_text(values) if as_text else parse_column(values, decimal)
        elif as_text and values.dtype.kind in "bif":
            values = values.astype(str)
        # Some letters of a code page pass for UTF-8 by chance, as other letters.
        if not_utf8 and values.dtype.kind in "UO" and not "".join(values.ravel().tolist()).isascii():
            raise JaxmcError(f"{source}: column {quote(name)} is not plain ASCII.{not_utf8}")
        values.flags.writeable = False
        return values

    table = Table(source, [(name.strip(PADDING), cache(partial(checked, name, load))) for name, load in loaders])
    for name in text:
        table[name]  # so that a misspelt one is an error at once
    return table


def _key(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name).strip(PADDING)).casefold().split())
