"""A result.json arranged for reading: the verdict, then its values and scalars."""

import html
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxmc.core.trees import scalar_names
from jaxmc.diagnostics.summary import COLUMNS
from jaxmc.report.record import Record

_NOT_VALUES = {"jaxmc_version", "method", "config", "inputs", "problems", "notes", "summary", "timings", "runs"}
LEAST_ESS, MOST_RHAT = 400, 1.01
_MOST_PRINTED_ESTIMATES = 6

Place = tuple[str, tuple[int, ...]]
"""A variable's name, and an index into one draw of it."""


def verdict(record: Record) -> str:
    count = len(record["problems"])
    return f"{count} problem{'s' * (count > 1)} found: do not trust this result yet." if count else "No problems found."


def values(record: Record) -> dict[str, str]:
    """The fields that are not in the table of scalars, such as `best_value`."""
    return {name: brief(value) for name, value in record.items() if name not in _NOT_VALUES}


def brief(value: object) -> str:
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


def in_doubt(row: dict[str, float | None]) -> list[bool]:
    """For each of a scalar's `cells`, whether it is an ESS that is too low or an R-hat that is too high."""
    low = {name for name in ("ess_bulk", "ess_tail") if (row.get(name) or math.inf) < LEAST_ESS}
    return [name in low or (name == "r_hat" and (row.get(name) or 0) > MOST_RHAT) for name in COLUMNS]


def estimates(record: Record) -> dict[str, str]:
    """A result's main numbers, each with its Monte Carlo error, to set beside those of a sweep's other runs."""
    found = {name: (row["mean"], row.get("mcse")) for name, row in record.get("summary", {}).items()}
    own = {"best_value": (record.get("best_value"), None)}
    own |= {name: (record.get(name), record.get("mcse")) for name in ("probability", "mean")}
    evidence = record.get("log_evidence")
    if not isinstance(evidence, dict):  # it is one, where the method log_evidence followed a run
        evidence = {"mean": evidence, "mcse": record.get("log_evidence_mcse")}
    own["log_evidence"] = evidence["mean"], evidence["mcse"]
    return {name: _with_error(*pair) for name, pair in (own | found).items() if isinstance(pair[0], int | float)}


def _with_error(value: float, error: object) -> str:
    if not (isinstance(error, float) and error > 0):
        return f"{value:.10g}"
    digits = max(math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2, 2)
    return f"{value:#.{min(digits, 15)}g} ± {error:#.2g}"


def side_by_side(runs: list[Record], most: int) -> tuple[list[str], list[list[str]], int]:
    """The names of a sweep's first estimates, a row of them for each run, and how many more there are."""
    names = list(dict.fromkeys(name for run in runs for name in run.get("estimates", ())))
    return (
        names[:most],
        [[run.get("estimates", {}).get(name, "-") for name in names[:most]] for run in runs],
        max(len(names) - most, 0),
    )


def worst_first(summary: Record) -> list[str]:
    """Scalars whose R-hat is over 1.01, highest first; then the rest by their least ESS; constants last."""

    def rank(name: str) -> tuple[float, float]:
        row = summary[name]
        r_hat = math.inf if row["mean"] is None else row.get("r_hat") or 0
        return -max(r_hat, MOST_RHAT), min(row.get(column) or math.inf for column in ("ess_bulk", "ess_tail"))

    return sorted(summary, key=rank)


def scalars_by_rank(shapes: Mapping[str, tuple[int, ...]]) -> Iterator[tuple[str, Place]]:
    """Each scalar's name and place, those of the smallest variables first. In a hierarchy they are its top."""
    for name in sorted(shapes, key=lambda name: math.prod(shapes[name])):
        for scalar, index in zip(scalar_names(name, shapes[name]), np.ndindex(shapes[name]), strict=True):
            yield scalar, (name, index)


def top_level(shapes: Mapping[str, tuple[int, ...]], most: int) -> list[str]:
    """The smallest variables, as many whole ones as have at most `most` scalars together."""
    names = sorted(shapes, key=lambda name: math.prod(shapes[name]))
    totals = itertools.accumulate(math.prod(shapes[name]) for name in names)
    return [name for name, total in zip(names, totals, strict=True) if total <= most]


def as_html(summary: Record) -> str:
    lines = [["", *COLUMNS], *([name, *cells(row)] for name, row in summary.items())]
    rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in line) for line in lines)
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def as_text(record: Record, most_rows: int | None = None) -> str:
    """For a terminal. A long table is cut to its `most_rows` worst scalars."""
    lines = [verdict(record)]
    lines += [f"  {problem['kind']}: {problem['message']}" for problem in record["problems"]]
    lines += [f"  note: {note}" for note in record.get("notes", ())]
    lines += [f"{name}: {value}" for name, value in values(record).items()]
    if runs := record.get("runs"):
        header, table, more = side_by_side(runs, _MOST_PRINTED_ESTIMATES)
        labels = [f"{run['folder']}: status {run['status']}" for run in runs]
        lines += ["", *_aligned([["", *header], *([label, *row] for label, row in zip(labels, table, strict=True))])]
        lines += [f"`jaxmc report` shows more of the other {more:,} estimates."] * bool(more)
    if summary := record.get("summary"):
        names = list(summary) if len(summary) <= (most_rows or math.inf) else worst_first(summary)[:most_rows]
        lines += ["", *_aligned([["", *COLUMNS], *([name, *cells(summary[name])] for name in names)])]
        if len(names) < len(summary):
            lines.append(f"These are the {len(names)} worst of {len(summary):,} scalars; `jaxmc summary` prints all.")
    return "\n".join(map(without_controls, lines))


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def without_controls(text: str) -> str:
    """Names come from users' files, and must not drive the terminal or reorder the text around them."""
    controls = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
    return re.sub(controls, lambda match: ascii(match[0])[1:-1], text)
