"""The rows of a large text table, read by pandas.

pandas' numbers are taken only where a sample of them is what the cell-by-cell rules give. Those rules decide every
doubtful column and word every error, so a file's size does not change how it is read.
"""

import contextlib
import csv
import functools
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.table_layout import Grid, Row, check_cell_count, split
from jaxmc.readers.table_values import (
    LABEL_NAME,
    OUTLINE,
    PADDING,
    Cell,
    Locate,
    decimal_marks,
    is_number,
    is_word,
)

LEAST_CHARACTERS = 100_000  # a smaller file is read before pandas would be imported

_SAMPLE_CELLS = 1000

Parse = Callable[[list[Cell]], np.ndarray]


def bulk_grid(text: str, head: Grid, decimal: str | None) -> Grid | None:
    """The table below `head`'s header, if it is large and each of its rows is one whole line."""
    if len(text) >= LEAST_CHARACTERS and "\0" not in text and str(head.delimiter).isascii():
        with contextlib.suppress(ValueError, csv.Error):
            return _BulkGrid(text, head, decimal)
    return None


class _BulkGrid(Grid):
    """Raises ValueError for rows that need a closer look."""

    def __init__(self, text: str, head: Grid, decimal: str | None) -> None:
        super().__init__(head.where, head.header, head.names, head.delimiter, head.numbered)
        self._content, self._starts, self._line_numbers = _data_lines(text, head)
        count, width = len(self), len(self.names)
        check_cell_count(count * width, self.where)
        self._sampled = [0, *np.random.default_rng(0).integers(count, size=max(_SAMPLE_CELLS // width, 4)).tolist()]
        rows = list(map(self.row, self._sampled))
        self._sample = [[row.at(column) for row in rows] for column in range(width)]
        commas = self.delimiter != "," and decimal_marks(cell for row in rows for cell in row.cells) == {","}
        words = [column for column, cells in enumerate(self._sample) if any(map(is_word, cells[:4]))]
        self._frame = self._read(
            dtype={column: self._text_type(column) for column in words},
            na_values=["", "NA"],
            decimal=decimal or ("," if commas else "."),
        )
        if self._frame.shape != (count, width) or self._has_short_rows():
            raise ValueError("The rows differ in length.")
        self._columns = [series for _, series in self._frame.items()]
        self._distinct = functools.cache(self._distinct_texts)

    def __len__(self) -> int:
        return len(self._line_numbers)

    def row(self, index: int) -> Row:
        row = next(split(self._line(index), str(self.delimiter), self.where, strict=True))
        return row._replace(number=int(self._line_numbers[index]))

    def cells(self, column: int) -> list[Cell]:
        return _trimmed(self._read(usecols=[column], dtype=object, na_filter=False)[column])

    def telling_cells(self, column: int) -> list[Cell]:
        return self._sample[column] if self._columns[column].dtype.kind in "iufb" else self._distinct(column)[1]

    def parsed(self, column: int, parse: Callable[[list[Cell], Locate], np.ndarray]) -> np.ndarray:
        with contextlib.suppress(JaxmcError):  # raised again below, where the line is known
            quick = self._numbers if self._columns[column].dtype.kind in "if" else self._words
            if (values := quick(column, lambda cells: parse(cells, str))) is not None:
                return values
        return super().parsed(column, parse)

    def _numbers(self, column: int, parse: Parse) -> np.ndarray | None:
        values = self._columns[column].to_numpy()
        rows, cells = self._sampled, self._sample[column]
        if column in self._spellings:
            spelled = self._spellings[column].drop_duplicates()
            rows, cells = spelled.index, _trimmed(spelled)
        elif values.dtype.kind == "f" and not any(decimal_marks([cell]) for cell in cells):
            # A bare 950 among the likes of 1.234 would suggest thousands.
            whole = np.flatnonzero(values == values.round())[:_SAMPLE_CELLS].tolist()
            rows, cells = rows + whole, cells + [self.row(index).at(column) for index in whole]
        expected = parse(cells)
        agrees = expected.dtype == values.dtype and np.array_equal(expected, values[rows])
        return values if agrees and np.isfinite(values).all() else None

    def _words(self, column: int, parse: Parse) -> np.ndarray | None:
        """A column of text or truth values, with each distinct cell parsed once."""
        if any(map(is_number, self._sample[column])) or not is_word(self._sample[column][0]):
            return None
        codes, distinct = self._distinct(column)
        values = parse(distinct)
        is_alike = values.dtype.kind == parse(self._sample[column]).dtype.kind
        return values[codes] if is_alike and codes.min() >= 0 and values.itemsize * len(self) < 2e8 else None

    def _distinct_texts(self, column: int) -> tuple[np.ndarray, list[Cell]]:
        """Each row's index among the distinct cells, or −1 if it is empty; and those cells."""
        codes, distinct = self._columns[column].factorize()
        return codes, _trimmed(distinct)

    def _text_type(self, column: int) -> Any:
        return "category" if 2 * len(set(self._sample[column])) < len(self._sampled) else object

    @functools.cached_property
    def _spellings(self) -> Any:
        """As text, the columns of numbers in which two labels may have become one."""
        padded = functools.cache(lambda: _has_leading_zeros(self._content, str(self.delimiter)))
        ends_in_ten = functools.cache(lambda: re.search(rb"\.10(?!\d)", self._content) is not None)

        def is_doubtful(column: int) -> bool:
            series, is_named = self._columns[column], bool(LABEL_NAME.search(self.names[column]))
            if series.dtype.kind != "f":
                return series.dtype.kind == "i" and not (np.diff(series.to_numpy()) > 0).all() and padded()
            if is_named or series.to_numpy().max() >= 2**53:
                return not series.is_unique
            return all(OUTLINE.fullmatch(str(cell)) for cell in self._sample[column]) and ends_in_ten()

        columns = list(filter(is_doubtful, range(len(self.names))))
        return self._read(usecols=columns, dtype=object, na_filter=False) if columns else {}

    def _has_short_rows(self) -> bool:
        """pandas refuses a row that is too long, but fills one that is too short."""
        width, delimiter = len(self.names), str(self.delimiter)
        unfilled = np.flatnonzero(self._frame[width - 1].isna()).tolist()
        if unfilled and delimiter != " " and b'"' not in self._content:
            return np.count_nonzero(np.frombuffer(self._content, np.uint8) == ord(delimiter)) != len(self) * (width - 1)
        lines = (self._line(index).strip(" \n") for index in unfilled)
        return any(len(cells) < width for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))

    def _line(self, index: int) -> str:
        return self._content[self._starts[index] : self._starts[index + 1]].decode(errors="surrogatepass")

    def _read(self, **options: Any) -> Any:
        import pandas

        is_old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        if is_old and "decimal" in options and _has_long_numbers(self._content, options["decimal"]):
            options["float_precision"] = "round_trip"
        return pandas.read_csv(
            io.BytesIO(self._content),
            sep=r"\s+" if self.delimiter == " " else self.delimiter,
            header=None,
            skipinitialspace=self.delimiter != " " and b" " in self._content,
            skip_blank_lines=False,
            keep_default_na=False,
            low_memory=False,
            encoding_errors="surrogatepass",
            **options,
        )


def _data_lines(text: str, head: Grid) -> tuple[bytes, np.ndarray, np.ndarray]:
    """The lines below the header that are neither blank nor comments, where each begins, and their numbers."""
    delimiter, content = str(head.delimiter).encode(), text.encode(errors="surrogatepass")
    content = content.replace(b"\t", b" ") if delimiter == b" " else content
    if b'"' in content and not _closes_quotes_plainly(content, delimiter):
        raise ValueError("pandas would pass over a misplaced quotation mark.")
    starts = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))[head.header - 1 :] + 1
    if not starts.size or starts[-1] < len(content):
        starts = np.append(starts, len(content))
    while len(starts) > 1 and not content[starts[-2] : starts[-1]].strip(b" \t\n" + delimiter):
        starts = starts[:-1]
    if len(starts) < 2 or not content[starts[-2] : starts[-1]].strip(b' \t\n"' + delimiter):
        raise ValueError("The table does not end in a row of values.")
    content, starts = content[starts[0] : starts[-1]], starts - starts[0]
    lengths, codes = np.diff(starts), np.frombuffer(content, np.uint8)
    kept = codes[starts[:-1]] != ord("\n")
    if b"#" in content:
        marked = np.unique(np.searchsorted(starts, np.flatnonzero(codes == ord("#")), "right") - 1)
        for line in marked[np.isin(codes[starts[marked]], list(b'# \t"'))]:
            written = content[starts[line] : starts[line + 1]].decode(errors="surrogatepass")
            kept[line] = not head.is_comment(next(split(written, str(head.delimiter), "", strict=True)))
    if not kept.all():
        if len(head.names) == 1 or not kept.any():
            raise ValueError("A blank line in a lone column is a missing value.")
        content, starts = codes[np.repeat(kept, lengths)].tobytes(), np.append(0, np.cumsum(lengths[kept]))
    return content, starts, np.flatnonzero(kept) + head.header + 1


def _closes_quotes_plainly(content: bytes, delimiter: bytes) -> bool:
    """Whether every second quotation mark ends a cell, or is half of a doubled one."""
    codes = np.frombuffer(content + b"\n", np.uint8)
    marks = np.flatnonzero(codes == ord('"'))
    return len(marks) % 2 == 0 and bool(np.isin(codes[marks[1::2] + 1], list(b'"\n' + delimiter)).all())


def _trimmed(cells: Any) -> list[Cell]:
    return [str(cell).strip(PADDING) for cell in cells.tolist()]


def _has_long_numbers(content: bytes, mark: str) -> bool:
    """Before pandas 3.1, its fast converter is exact only for up to 15 digits and no exponent."""
    codes = np.frombuffer(content, np.uint8)
    runs = (codes - np.uint8(ord("0")) <= 9) | (codes == ord(mark))
    has_exponent = (runs[:-1] & ((codes[1:] == ord("e")) | (codes[1:] == ord("E")))).any()
    for length in (1, 2, 4, 8):
        runs = runs[:-length] & runs[length:]
    return bool(has_exponent or runs.any())


def _has_leading_zeros(content: bytes, delimiter: str) -> bool:
    """Whether any cell begins as 007 does."""
    codes = np.frombuffer(content, np.uint8)
    is_digit = codes - np.uint8(ord("0")) <= 9
    begins = np.append(True, ~is_digit[:-2] & (codes[:-2] != ord("."))) & (codes[:-1] == ord("0")) & is_digit[1:]
    zeros = np.flatnonzero(begins)
    zeros = zeros[(codes[zeros - 1] != ord(" ")) | ~is_digit[zeros - 2] | (delimiter == " ")]  # not a date's 09:30
    return bool(begins[0] or np.isin(codes[zeros - 1], list(f'\n\t "{delimiter}'.encode())).any())
