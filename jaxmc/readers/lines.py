"""The lines of delimited text, split into cells by pandas."""

import functools
import io
import re
from collections.abc import Callable

import numpy as np
import pandas

from jaxmc.readers.columns import PADDING, Cell, check_cell_count
from jaxmc.readers.header import Row

NO_DELIMITER = "\x1f"
END = "\x1e"  # a last cell for each row, since pandas fills a short row without a word
# Work in blocks stays in the processor's cache, and takes no copy of the whole file.
_BLOCK_ROWS = 40_000
_BLOCK_BYTES = 250_000
# Before pandas 3.1, its default converter may miss the last digit.
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pandas.__version__) < "3.1.0" else {}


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
        breaks = self._find(lambda block: block == ord("\n"))
        quotes = self._find(lambda block: block == ord('"')) if '"' in text else breaks[:0]
        strays: list[int] = []
        if not self._surround_cells(quotes):
            quotes, strays = self._quoted_cells()
            self._bytes = self._bytes.copy()
            self._bytes[strays] = ord("'")  # or else pandas would take all that follows for one cell
        self.misquoted = np.searchsorted(breaks, strays) + 1
        ends_row = (np.searchsorted(quotes, breaks) & 1) == 0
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
        indices = self._indices[numbers]
        lines = [self._bytes[self._starts[index] : self._starts[index + 1]].tobytes() for index in indices]
        width = 1 + max(len(line.split(self._separator.strip(" ").encode() or None)) for line in lines)
        check_cell_count(len(lines) * width, self.source)
        table = self._parse(b"".join(lines), range(width), dtype=object, na_filter=False).to_numpy().tolist()
        return [
            Row(number, self._clean(cells[: cells.index(END)]), line.lstrip(b" ").startswith(b'"'))
            for number, cells, line in zip(numbers.tolist(), table, lines, strict=True)
        ]

    def read(self, numbers: np.ndarray, columns: range, **options: object) -> pandas.DataFrame:
        """These cells of these rows, each of which ends in `END`. The options are those of `pandas.read_csv`."""
        blocks = np.array_split(self._indices[numbers], 1 + len(numbers) // _BLOCK_ROWS)
        frames = [self._parse(self._select(block), columns, **options) for block in blocks]
        return pandas.concat(frames, ignore_index=True) if len(frames) > 1 else frames[0]

    def _select(self, indices: np.ndarray) -> bytes:
        starts = self._starts[indices[0] : indices[-1] + 2]
        span = self._bytes[starts[0] : starts[-1]]
        is_chosen = np.bincount(indices - indices[0]) > 0
        return (span if is_chosen.all() else span[np.repeat(is_chosen, np.diff(starts))]).tobytes()

    def _parse(self, lines: bytes, columns: range, **options: object) -> pandas.DataFrame:
        header = self._separator.join(map(str, range(columns.stop))) + "\n"  # or else the first row would set the width
        return pandas.read_csv(
            io.BytesIO(header.encode() + lines.replace(b"\n", f"{self._separator}{END}\n".encode())),
            sep=r"\s+" if self._separator == " " else self._separator,
            header=0,
            names=range(columns.stop),
            usecols=columns,
            index_col=False,
            skipinitialspace=self._separator != " ",
            keep_default_na=False,
            low_memory=False,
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
            is_digit = (block[2:-1] >= ord("0")) & (block[2:-1] <= ord("9"))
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
