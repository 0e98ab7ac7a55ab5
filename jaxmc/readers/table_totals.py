"""Rows of totals, which would pass for more observations in every numeric column."""

import re

from jaxmc.core.errors import JaxmcError
from jaxmc.readers.table_layout import Grid, Row
from jaxmc.readers.table_values import is_word
from jaxmc.readers.text import quote

_STEMS = ("total", "sum", "gesamt", "mean", "average")
_SUMMARY = re.compile(r"(?i)\b((grand |sub-?)?totals?|sum|(zwischen)?summe|gesamt|totale|mean|average)\b:?( for)?")


def refuse_summary_rows(grid: Grid) -> None:
    """A label such as "Total protein" is data, unless it ends the table alone, names the group above or adds it up."""
    for column in range(len(grid.names)):
        joined = "\n".join(map(str, labels := grid.telling_cells(column))).lower()
        found = set(filter(_SUMMARY.search, set(map(str, labels)))) if any(stem in joined for stem in _STEMS) else ()
        rows = {index: str(cell) for index, cell in enumerate(grid.cells(column)) if cell in found} if found else {}
        for index in [*rows][:1] + [*rows][-3:]:
            label, group = rows[index], _SUMMARY.sub("", rows[index], count=1).strip(" :-()")
            alone = index >= len(grid) - 3 and [*rows.values()].count(label) == 1
            closes = not group and alone and label == next(filter(is_word, grid.row(index).cells))
            if index and (closes or (group and group == grid.row(index - 1).at(column)) or _add_up(grid, [*rows][:3])):
                raise JaxmcError(
                    f"{grid.where} {grid.row(index).number} is labelled {quote(label)}, so it looks like a summary of "
                    "the rows above. Delete all such rows, or change the label if they are data."
                )


def _add_up(grid: Grid, ends: list[int]) -> bool:
    """Whether in some column each of these rows is the sum of the rows since the one before."""

    def is_sum(column: int, block: list[Row]) -> bool:
        texts = [str(row.at(column)).replace(",", ".") for row in block]
        *parts, total = [float(text if re.fullmatch(r"-?\d+\.?\d*", text) else "nan") for text in texts]
        return total not in (0, 1) and abs(sum(parts) - total) < 1e-9 * abs(total)

    spans = [range(start + 1, end + 1) for start, end in zip([-1, *ends], ends, strict=False) if end > start + 1]
    blocks = [list(map(grid.row, span)) for span in spans] if 2 < max(map(len, spans), default=0) < 10_000 else []
    return any(name and blocks and all(is_sum(at, block) for block in blocks) for at, name in enumerate(grid.names))
