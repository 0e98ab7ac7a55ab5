"""The layout of a table in a text file or a sheet: its header, its decimal mark and its rows of totals."""

import re
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np
import pandas

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.columns import PADDING, Cell, Column, as_cell, decimal_marks, is_number, is_word
from jaxmc.readers.files import quote

Row = list[Cell]

_TOTAL = re.compile(r"(?i)\b((grand |sub-?)?totals?|sum|(zwischen)?summe|gesamt|totale|mean|average)\b:?( for)?")


def extent(row: Row) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if row[i] != ""), 0)  # to the last cell that is not empty


def fits(row: Row, like: Row) -> bool:
    return len(row) >= extent(like) and len(like) >= extent(row)


class Layout:
    """A table's first rows by their numbers. The later half shows what data looks like. A sheet has no delimiter."""

    def __init__(self, rows: dict[int, Row], delimiter: str, source: str, header_row: int | None) -> None:
        self.rows = dict(islice(((n, row) for n, row in rows.items() if n >= (header_row or 1) and extent(row)), 200))
        self.delimiter = delimiter
        self.where = f"{source}, line" if delimiter else f"{source}, row"
        self._header_row = header_row
        self.plain = {number: row for number, row in self.rows.items() if not str(row[0]).startswith("#")}
        tail = list(self.plain.values())[len(self.plain) // 2 :] or list(self.rows.values()) or [[""]]
        widths = list(map(len, [*self.plain.values(), *tail, *tail]))  # the earlier half only breaks ties
        self.usual = max(tail, key=lambda row: (widths.count(len(row)), len(row), extent(row)))
        body = [row[: extent(self.usual)] for row in tail if len(row) == len(self.usual)]
        enough = 3 + 2000 // len(self.usual)  # a wide table shows its kind in a few rows
        shares = np.mean([list(map(is_number, row)) for row in body[:enough]], axis=0)
        self.numeric = np.flatnonzero(shares >= 0.5).tolist()
        self.numeric_share = shares.sum() / max(1, shares.size)
        self.sample = dict(islice(((number, row) for number, row in self.rows.items() if self._is_data(row)), enough))
        cells = {cell for row in self.sample.values() for cell in row if isinstance(cell, str)}
        self._proved = set(decimal_marks(cells))
        self._is_continental = any(re.fullmatch(r"-?\d+,\d+|\d+\.\d+\.\d{4}", cell) for cell in cells)

    def possible_headers(self) -> list[int]:
        """The row that the user named, or else those above the data that have the most names."""
        if self._header_row:
            return [n for n, row in self.rows.items() if n == self._header_row and fits(row, self.usual)]
        above = [n for n, row in self.rows.items() if n < min(self.sample, default=np.inf) and fits(row, self.usual)]
        # The first column may go unnamed: pandas and R put row labels there.
        named = [n for n in above if all(self.rows[n][i] != "" for i in self.numeric if i)]
        scores = {number: self._score(number) for number in named}
        return [number for number, score in scores.items() if score == max(scores.values())]

    @cached_property
    def header(self) -> int:
        if self._header_row and self._header_row not in self.rows:
            raise JaxmcError(f"{self.where} {self._header_row} is empty or absent; header_row counts from 1.")
        if not self.rows:
            raise JaxmcError(f"{self.where} 1: there are no rows to read; expected a header and rows of data.")
        if not self.possible_headers():
            raise JaxmcError(
                f"{self.where} {min(self.sample or self.rows)} has {extent(self.usual)} values, and no header above it "
                "names that many columns. Add one, or pass header_row if the names are numbers. If values hold "
                "decimal commas, separate them with ';'."
            )
        *others, last = self.possible_headers()
        if not others or not self.numeric:
            return [*others, last][0]
        if last not in self.plain or last - 1 not in self.rows:  # notes are comments, or are set apart by a blank row
            return last
        value = next(filter(is_word, (self.rows[last][i] for i in self.numeric)), "")
        raise JaxmcError(
            f"{self.where} {last} has {quote(value)} where a number is expected. If that row is data, correct it. If "
            f"not, it and {others[-1]} could each be the header: delete a row of units or groups, or pass header_row."
        )

    def names(self, number: int) -> list[str]:
        """Without the "#" that numpy.savetxt puts before the header. But "# of cases" is a name."""
        first, *others = map(str, self.rows[number])
        return [re.sub("^#(?! *of ) *(?=.)", "", first), *others]

    def decimal_marks(self, own: Iterable[Cell] = (), *, has_whole_numbers: bool = False) -> set[str]:
        """Those that a column's `own` cells prove, or else those in use around it."""
        proved = set(decimal_marks(own)) or self._proved
        # Where 1.234 is a thousand, spreadsheets use semicolons or tabs. With tabs it takes a further sign.
        tabs_in_doubt = self.delimiter == "\t" and (self._is_continental or has_whole_numbers)
        return proved if proved or tabs_in_doubt or self.delimiter in (";", "") else {"."}

    def column(self, name: str, written: pandas.Series, _as_text: bool = False) -> Column:
        def locate(index: int) -> str:
            return f"{self.where} {written.index[index]} (data row {index + 1}), column {quote(name)}"

        codes, distinct = pandas.factorize(written.to_numpy())
        cells = [cell.strip(PADDING) if isinstance(cell, str) else cell for cell in distinct.tolist()]
        has_whole_numbers = self.delimiter == "\t" and any(str(cell).lstrip("-").isdigit() for cell in cells)
        return Column(name, cells, codes, locate, self.decimal_marks(has_whole_numbers=has_whole_numbers))

    def check(self, data: pandas.DataFrame, uneven: dict[int, Row]) -> None:
        """Refuse rows of totals, and any among those that do not end where the header does that cannot be data."""
        if data.empty:
            raise JaxmcError(f"{self.where} {self.header} is a header with no rows of data below it.")
        for number, row in uneven.items():
            if extent(row) and not fits(row, self.rows[self.header]):
                raise JaxmcError(
                    f"{self.where} {number} has {len(row)} values, starting {quote(row[0])}, but the header has "
                    f"{extent(self.rows[self.header])}. Complete or delete it, and quote values that hold a separator."
                )
        for _, labels in data.select_dtypes(exclude=["number", "bool"]).items():
            for number in _totals(labels, data):
                raise JaxmcError(
                    f"{self.where} {number} is labelled {quote(labels[number])}, so it looks like a summary of the "
                    "rows above. Delete all such rows, or change the label if they are data."
                )

    def _score(self, number: int) -> tuple[int, int, bool]:
        words = list(filter(is_word, self.names(number)))
        odd_values = [word for word in words if re.match(r"[<>≤≥]|\W*\d", word)]  # <LOD, (2.0), $5
        return len(words) + (self.rows[number][0] == ""), -len(odd_values), number in self.plain

    def _is_data(self, row: Row) -> bool:
        return fits(row, self.usual) and 2 * sum(is_number(row[i]) for i in self.numeric) > len(self.numeric)


def _totals(labels: pandas.Series, data: pandas.DataFrame) -> Iterable[int]:
    """A label such as "Total protein" is data, unless it ends the table alone, names its group or adds it up."""
    distinct = labels.unique()
    if not re.search("total|sum|gesamt|mean|average", " ".join(map(str, distinct)).lower()):
        return
    found = np.flatnonzero(labels.isin([label for label in distinct if _TOTAL.search(str(label))])).tolist()
    for index in filter(None, found[:1] + found[-3:]):
        label = labels.iloc[index]
        group = _TOTAL.sub("", label, count=1).strip(PADDING + ":-()")
        is_last = index >= len(labels) - 3 and (labels == label).sum() == 1
        closes = not group and is_last and label == next(filter(is_word, data.iloc[index]))
        if closes or (group and group == as_cell(labels.iloc[index - 1])) or _are_sums(found[:3], data):
            yield labels.index[index]


def _are_sums(ends: list[int], data: pandas.DataFrame) -> bool:
    """Whether in some column each of these rows is the sum of the rows since the one before."""
    if not 2 * len(ends) <= ends[-1] < 30_000:  # one of them must add up at least two rows
        return False
    numbers = data.iloc[: ends[-1] + 1].apply(pandas.to_numeric, errors="coerce").astype(float)
    sums = numbers.iloc[ends]
    add_up = np.isclose(numbers.cumsum().iloc[ends], 2 * sums.cumsum(), rtol=1e-9, atol=0) & ~sums.isin([0, 1])
    return bool(add_up.all().any())
