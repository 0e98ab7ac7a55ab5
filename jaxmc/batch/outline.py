"""A result.json arranged for reading: the verdict, then its values and scalars."""

import json
import math
import re
from typing import Any

from jaxmc.batch.results import Record
from jaxmc.diagnostics.summary import COLUMNS

_NOT_VALUES = {"jaxmc_version", "method", "config", "inputs", "problems", "notes", "summary", "timings", "runs"}


def verdict(record: Record) -> str:
    count = len(record["problems"])
    return f"{count} problem{'s' * (count > 1)} found: do not trust this result yet." if count else "No problems found."


def values(record: Record) -> dict[str, str]:
    """The fields that are not in the table of scalars, such as `best_value`."""
    return {name: brief(value) for name, value in record.items() if name not in _NOT_VALUES}


def brief(value: Any) -> str:
    text = f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 200 else f"{text[:200]}... (all of it is in result.json)"


def cells(row: dict[str, float | None]) -> list[str]:
    """A scalar's numbers, its location to three digits of its sd."""
    sd = row["sd"]
    size = max(abs(row.get(name) or 0) for name in ("mean", "q5", "q95"))
    digits = min(max(3 + math.floor(math.log10(size)) - math.floor(math.log10(sd)), 3), 15) if sd and size else 6
    location = f".{max(0, 2 - math.floor(math.log10(sd)))}f" if sd and 1e-5 < sd < 1e7 else f".{digits}g"
    formats = {"mcse": ".2g", "ess_bulk": ",.0f", "ess_tail": ",.0f", "r_hat": ".3f"}
    return ["-" if row.get(name) is None else format(row[name], formats.get(name, location)) for name in COLUMNS]


def worst_first(summary: dict[str, Any]) -> list[str]:
    """Scalars whose R-hat is over 1.01, highest first; then the rest by their least ESS; constants last."""

    def rank(name: str) -> tuple[float, float]:
        row = summary[name]
        r_hat = math.inf if row["mean"] is None else row.get("r_hat") or 0
        return -max(r_hat, 1.01), min(row.get(column) or math.inf for column in ("ess_bulk", "ess_tail"))

    return sorted(summary, key=rank)


def as_text(record: Record, most_rows: int | None = None) -> str:
    """For a terminal. A long table is cut to its `most_rows` worst scalars."""
    lines = [verdict(record)]
    lines += [f"  {problem['kind']}: {problem['message']}" for problem in record["problems"]]
    lines += [f"  note: {note}" for note in record.get("notes", ())]
    lines += [f"{name}: {value}" for name, value in values(record).items()]
    lines += [f"{run['folder']}: status {run['status']}" for run in record.get("runs", ())]
    if summary := record.get("summary"):
        names = list(summary) if len(summary) <= (most_rows or math.inf) else worst_first(summary)[:most_rows]
        rows = [["", *COLUMNS], *([name, *cells(summary[name])] for name in names)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)]
        if len(names) < len(summary):
            lines.append(f"These are the {len(names)} worst of {len(summary):,} scalars; `jaxmc summary` prints all.")
    return "\n".join(map(without_controls, lines))


def without_controls(text: str) -> str:
    """Names come from users' files, and must not drive the terminal or reorder the text around them."""
    controls = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
    return re.sub(controls, lambda match: ascii(match[0])[1:-1], text)
