"""The lines of delimited text, split into cells by pandas."""

import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas

from jaxmc.readers.columns import PADDING, Cell, check_cell_count
from jaxmc.readers.header import Row

NO_DELIMITER = "\x1f"
END = "\x1e"  # a last cell for each row, since pandas fills a short row without a word
_BLOCK_BYTES = 250_000  # work in blocks stays in the processor's cache, and takes no copy of the whole file
# Before pandas 3.1, its default converter may miss the last digit.
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pandas.__version__) < "3.1.0" else {}


class _Stream:
    """A file for pandas, which reads it piece by piece."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces

    def __iter__(self) -> Iterator[bytes]:
        return self._pieces

    def read(self, size: int = -1) -> bytes:
        return next(self._pieces, b"")


class Lines:
    """Where each row of a text begins. The delimiter " " stands for any run of spaces and tabs."""

    def __init__(self, text: str, delimiter: str, source: str) -> None:
        self.source = source
        self.delimiter = delimiter
        self._separator = delimiter if delimiter in ",;\t " else NO_DELIMITER  # one byte, and no part of a number
        text = text.replace("\t" if delimiter == " " else delimiter, self._separator)
        text = text.replace("\0", "\u200b")  # pandas would end the cell there; this is padding too
        if delimiter == " " and "#" in text:
            text = re.sub("(?m)^ *# +", "#", text)  # or else "#" would be a cell
        self._content = (text if text.endswith("\n") else text + "\n").encode()
        self._bytes = np.frombuffer(self._content, np.uint8)
        marks = self._find(lambda block: (block == ord("\n")) | (block == ord('"')))
        is_quote = self._bytes[marks] == ord('"')
        breaks = marks[~is_quote]
        ends_row = ~np.logical_xor.accumulate(is_quote)[~is_quote]
        strays: list[int] = []
        if not self._surround_cells(marks[is_quote]):
            quotes, strays = self._quoted_cells()
            ends_row = np.searchsorted(quotes, breaks) % 2 == 0
            self._bytes = self._bytes.copy()
            self._bytes[strays] = ord("'")  # or else pandas would take all that follows for one cell
        self.misquoted = np.searchsorted(breaks, strays) + 1
        self._starts = np.append(0, breaks[ends_row] + 1)
        self._indices = np.append([0, 0], np.cumsum(ends_row))  # of the row, for each line's number
        self.numbers = np.append(1, np.flatnonzero(ends_row)[:-1] + 2)

    def _find(self, test: Callable[[np.ndarray], np.ndarray], overlap: int = 0) -> np.ndarray:
        blocks = {at: self._bytes[at : at + _BLOCK_BYTES + overlap] for at in range(0, len(self._bytes), _BLOCK_BYTES)}
        return np.concatenate([at + np.flatnonzero(test(block)) for at, block in blocks.items()])

    def _surround_cells(self, quotes: np.ndarray) -> bool:
        """Whether the quotation marks pair up, each pair around a cell or beside another pair."""
        outside = self._bytes[quotes[::2] - 1].tobytes() + self._bytes[quotes[1::2] + 1].tobytes()
        return len(quotes) % 2 == 0 and not outside.translate(None, f'"\n{self._separator}'.encode())

    def _quoted_cells(self) -> tuple[np.ndarray, list[int]]:
        """Where they begin and end, passing over marks such as that of 5" pipe; and where one is never closed."""
        inner = f"[^\n{self._separator}]"
        cells = list(re.finditer(f'(?<!{inner}) *(")((?:[^"]|"")*+" *(?!{inner}))?'.encode(), self._content))
        closed = [(cell.start(), cell.end() - 1) for cell in cells if cell[2]]
        return np.ravel(closed), [cell.start(1) for cell in cells if not cell[2]]

    def initials(self) -> np.ndarray:
        """The first byte of each row, spaces aside."""
        is_space = np.isin(range(256), list(b" " if self._separator == "\t" else b" \t"))
        places = self._starts[:-1].copy()
        indented = np.flatnonzero(is_space[self._bytes[places]])
        for _ in range(100):  # bounds the work on a file of spaces
            places[indented] += 1
            indented = indented[is_space[self._bytes[places[indented]]]]
        return self._bytes[places]

    def rows(self, numbers: np.ndarray) -> list[Row]:
        if not len(numbers):
            return []
        lines = [
            self._bytes[self._starts[index] : self._starts[index + 1]].tobytes() for index in self._indices[numbers]
        ]
        width = 1 + max(len(line.split(self._separator.strip(" ").encode() or None)) for line in lines)
        check_cell_count(len(lines) * width, self.source)
        table = self._parse(lines, range(width), dtype=object, na_filter=False).to_numpy().tolist()
        return [
            Row(number, self._clean(cells[: cells.index(END)]), line.lstrip(b" ").startswith(b'"'))
            for number, cells, line in zip(numbers.tolist(), table, lines, strict=True)
        ]

    def read(self, numbers: np.ndarray, columns: range, **options: object) -> pandas.DataFrame:
        """These cells of these rows, each of which ends in `END`. The options are those of `pandas.read_csv`."""
        indices = self._indices[numbers]
        starts = self._starts[indices[0] : indices[-1] + 2]
        span = self._bytes[starts[0] : starts[-1]]
        if len(indices) < len(starts) - 1:
            span = span[np.repeat(np.bincount(indices - indices[0]) > 0, np.diff(starts))]
        blocks = np.array_split(span, 1 + len(span) // _BLOCK_BYTES)
        return self._parse(map(np.ndarray.tobytes, blocks), columns, **options)

    def _parse(self, pieces: Iterable[bytes], columns: range, **options: object) -> pandas.DataFrame:
        header = self._separator.join(map(str, range(columns.stop))) + "\n"  # or else the first row would set the width
        ended = (piece.replace(b"\n", f"{self._separator}{END}\n".encode()) for piece in pieces)
        # A column that changes its kind on the way is left to `parse_column`.
        with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
            return pandas.read_csv(
                _Stream(itertools.chain([header.encode()], ended)),
                sep=r"\s+" if self._separator == " " else self._separator,
                header=0,
                names=range(columns.stop),
                usecols=columns,
                index_col=False,
                skipinitialspace=self._separator != " ",
                keep_default_na=False,
                **{**options, **_EXACT},
            )

    def distinct(self, written: pandas.Series) -> tuple[list[Cell], np.ndarray]:
        """The `cells` and `codes` of a `Column`."""
        codes, cells = pandas.factorize(written.to_numpy())
        return self._clean(cells.tolist()), codes

    @functools.cached_property
    def has_leading_zeros(self) -> bool:
        """Whether any cell begins as 007 does, times such as 09:30 aside."""

        def test(block: np.ndarray) -> np.ndarray:
            begins = (block[:-3] <= ord('"')) | (block[:-3] == ord(self._separator))
            is_digit = block[2:-1] - ord("0") <= 9  # a lesser byte wraps around
            return begins & (block[1:-2] == ord("0")) & is_digit & (block[3:] != ord(":"))

        return bool(self._find(test, overlap=3).size)

    @functools.cached_property
    def has_tenth_section(self) -> bool:
        return re.search(rb"\.10(?!\d)", self._content) is not None

    def _clean(self, cells: list[str]) -> list[Cell]:
        """The cells as they were written, without their padding."""
        if not "".join(cells).isprintable():
            cells = [cell.replace(self._separator + END, "").replace(self._separator, self.delimiter) for cell in cells]
        return [cell.strip(PADDING + END) for cell in cells]
