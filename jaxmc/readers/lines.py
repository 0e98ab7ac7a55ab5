"""The lines of delimited text, split into cells by pandas."""

import functools
import io
import re

import numpy as np
import pandas

from jaxmc.readers.columns import PADDING, Cell, check_cell_count
from jaxmc.readers.header import Row
from jaxmc.readers.text import is_undecoded

NO_DELIMITER = "\x1f"
END = "\x1e"  # a last cell for each row, since pandas fills a short row without a word

# Unicode keeps these characters for a program's own use.
_BREAK = "\ufdd1"  # a line break in a quoted cell
_STRAY = "\ufdd2"  # a misplaced quotation mark, which pandas would pass over
# pandas ends a cell at NUL, and fails on an undecoded byte, so these pass as characters for private use.
_DISGUISES = {code: code + 0x100000 for code in (0, *range(0xD800, 0xE000))}
_ORIGINALS = {disguise: code for code, disguise in _DISGUISES.items()}

# Work in blocks stays in the processor's cache, and takes no copy of the whole file.
_BLOCK_ROWS = 50_000
_BLOCK_BYTES = 250_000
# Before pandas 3.1, its default converter may miss the last digit.
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pandas.__version__) < "3.1.0" else {}


class Lines:
    """A text with each row on one line. The delimiter " " stands for any run of spaces and tabs."""

    def __init__(self, text: str, delimiter: str, source: str) -> None:
        self.source = source
        self._delimiter = delimiter if delimiter in ",;\t " else NO_DELIMITER  # one byte, and no part of a number
        self._originals = _ORIGINALS | str.maketrans(self._delimiter + _BREAK, delimiter + "\n", _STRAY)
        text = text.replace(delimiter, self._delimiter)
        if "\0" in text or is_undecoded(text):
            text = re.sub("[\0\ud800-\udfff]", lambda found: found[0].translate(_DISGUISES), text)
        self._content = (text if text.endswith("\n") else text + "\n").encode()
        if delimiter == " ":
            self._content = self._content.replace(b"\t", b" ")
        if '"' in text and not self._has_plain_quotes():
            inner = f"[^\n{self._delimiter}]"
            quoted = f'(?<!{inner}) *"(?P<closed>[^"]*(?:""[^"]*)*")?(?P<ended>(?!{inner}))?'
            self._content = re.sub(quoted.encode(), _on_one_line, self._content)
        if delimiter == " " and "#" in text:
            self._content = re.sub(b"(?m)^ *# +", b"#", self._content)  # or else "#" would be a cell
        self._starts = np.append(0, self._find("\n") + 1)
        self.numbers = np.arange(1, len(self._starts))
        self.numbers += np.searchsorted(self._holding(_BREAK), self.numbers - 1)
        self.blank = self.numbers[np.diff(self._starts) == 1]
        self.misquoted = self.numbers[self._holding(_STRAY)]

    def doubtful(self) -> np.ndarray:
        """The numbers of the lines that may hold no value, or begin with "#"."""
        is_padding = np.isin(range(256), list(f' \t"{self._delimiter}\U00100000\u00a0\u200b\u3000\ufeff'.encode()))
        codes = np.frombuffer(self._content, np.uint8)
        at = self._starts[:-1].copy()
        moving = np.flatnonzero(is_padding[codes[at]])
        for _ in range(100):  # a line with more padding than that stays in doubt
            at[moving] += 1
            moving = moving[is_padding[codes[at[moving]]]]
        first = codes[at]
        return self.numbers[is_padding[first] | (first == ord("#")) | (first == ord("\n"))]

    def rows(self, numbers: np.ndarray) -> list[Row]:
        if len(numbers) > 1000 or not len(numbers):  # each row is filled to the width of the longest beside it
            return [row for start in range(0, len(numbers), 1000) for row in self.rows(numbers[start : start + 1000])]
        lines = self._select(numbers).splitlines()
        width = max(len(line.split(self._delimiter.encode().strip(b" ") or None)) for line in lines)
        check_cell_count(len(lines) * (width - 1), self.source)
        table = self.read(numbers, range(width), dtype=object, na_filter=False).to_numpy().tolist()
        return [
            Row(number, self.clean(cells[: cells.index(END)]), line.lstrip(b" ").startswith(b'"'))
            for number, cells, line in zip(numbers.tolist(), table, lines, strict=True)
        ]

    def read(self, numbers: np.ndarray, columns: range, **options: object) -> pandas.DataFrame:
        """These cells of these lines, each of which ends in `END`. The options are those of `pandas.read_csv`."""
        header = self._delimiter.join(map(str, range(columns.stop))) + "\n"  # or else the first row would set the width
        blocks = [
            pandas.read_csv(
                io.BytesIO(header.encode() + self._select(numbers[start : start + _BLOCK_ROWS])),
                sep=r"\s+" if self._delimiter == " " else self._delimiter,
                header=0,
                names=range(columns.stop),
                usecols=columns,
                index_col=False,
                skipinitialspace=self._delimiter != " ",
                skip_blank_lines=False,
                keep_default_na=False,
                low_memory=False,
                **{**options, **_EXACT},
            )
            for start in range(0, len(numbers), _BLOCK_ROWS)
        ]
        return pandas.concat(blocks, ignore_index=True) if len(blocks) > 1 else blocks[0]

    def clean(self, cells: list[str]) -> list[Cell]:
        if not "".join(cells).isprintable():
            cells = [cell.translate(self._originals) for cell in cells]
        return [cell.strip(PADDING + END) for cell in cells]

    @functools.cached_property
    def has_leading_zeros(self) -> bool:
        """Whether any cell begins as 007 does, times such as 09:30 aside."""
        for start in range(0, len(self._content), _BLOCK_BYTES):
            codes = np.frombuffer(self._content[start : start + _BLOCK_BYTES + 3], np.uint8)
            begins = (codes[:-3] <= ord('"')) | (codes[:-3] == ord(self._delimiter))
            is_digit = (codes[2:-1] >= ord("0")) & (codes[2:-1] <= ord("9"))
            if (begins & (codes[1:-2] == ord("0")) & is_digit & (codes[3:] != ord(":"))).any():
                return True
        return False

    @functools.cached_property
    def has_tenth_section(self) -> bool:
        return re.search(rb"\.10(?!\d)", self._content) is not None

    def _select(self, numbers: np.ndarray) -> bytes:
        indices = np.searchsorted(self.numbers, numbers)
        gaps = np.diff(indices) > 1
        starts = self._starts[indices[np.append(True, gaps)]].tolist()
        stops = self._starts[indices[np.append(gaps, True)] + 1].tolist()
        lines = b"".join(self._content[start:stop] for start, stop in zip(starts, stops, strict=True))
        return lines.replace(b"\n", f"{self._delimiter}{END}\n".encode())

    def _holding(self, mark: str) -> np.ndarray:
        """The index of the line, for each place where the mark stands."""
        places = re.finditer(mark.encode(), self._content) if mark.encode()[:1] in self._content else []
        return np.searchsorted(self._starts, [place.start() for place in places], "right") - 1

    def _find(self, character: str) -> np.ndarray:
        codes = np.frombuffer(self._content, np.uint8)
        starts = range(0, len(codes), _BLOCK_BYTES)
        return np.concatenate([at + np.flatnonzero(codes[at : at + _BLOCK_BYTES] == ord(character)) for at in starts])

    def _has_plain_quotes(self) -> bool:
        """Whether the quotation marks pair up within lines, each pair around a cell or beside another pair."""
        outside = self._find('"')
        if (np.searchsorted(outside, self._find("\n")) % 2).any():
            return False
        outside[::2] -= 1
        outside[1::2] += 1
        return not np.frombuffer(self._content, np.uint8)[outside].tobytes().strip(f'"\n{self._delimiter}'.encode())


def _on_one_line(cell: re.Match[bytes]) -> bytes:
    if cell["closed"] is None:
        return _STRAY.encode()
    return cell[0].replace(b"\n", _BREAK.encode()) + _STRAY.encode() * (cell["ended"] is None)
