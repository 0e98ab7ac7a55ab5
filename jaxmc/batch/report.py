"""One HTML page about a result, with no script and nothing to fetch."""

import importlib.resources
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.batch import outline
from jaxmc.batch.results import Record, replacing
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import scalar_names
from jaxmc.core.validation import suggest

MOST_PLOTTED = 12
_MOST_ASKED, _MOST_ROWS = 100, 10_000
_SIGNATURE = b'<!doctype html>\n<meta name="generator" content="jaxmc">'

Arrays = Mapping[str, Any]


def write_report(
    path: Path,
    title: str,
    record: Record,
    draws: Arrays,
    stats: Arrays,
    wanted: Sequence[str] = (),
    arrays: Arrays | None = None,
) -> None:
    """`draws` and `stats` hold (chain, draw, ...) arrays, which are read only where they are plotted."""
    import jinja2

    from jaxmc.batch import method_plots, plots

    if path.exists():
        _require_report(path)
    summary = record.get("summary", {})
    many = len(summary) > MOST_PLOTTED
    order = outline.worst_first(summary) if many else list(summary)
    places = {
        scalar: (name, index)
        for name, array in draws.items()
        for scalar, index in zip(scalar_names(name, array.shape[2:]), np.ndindex(array.shape[2:]), strict=True)
    }

    def picture(plot: Callable[[np.ndarray], str], array: Any, index: tuple[int, ...] = ()) -> str | None:
        values = np.asarray(array[(slice(None), slice(None), *index)], float)
        return plot(values) if values.shape[1] > 1 and (np.abs(values) < 1e150).all() else None

    plotted = _chosen(wanted, places) if wanted else [name for name in order if name in places][:MOST_PLOTTED]
    energies = [name for name, array in stats.items() if name.rpartition(".")[2] == "energy" and array.ndim == 2]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["plain"] = outline.without_controls
    template = importlib.resources.files("jaxmc.batch").joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        title=title,
        record=record,
        verdict=outline.verdict(record),
        values=outline.values(record),
        columns=outline.COLUMNS,
        rows=[
            (name, zip(outline.cells(summary[name]), outline.in_doubt(summary[name]), strict=True))
            for name in order[:_MOST_ROWS]
        ],
        sweep=outline.side_by_side(record.get("runs", []), _MOST_ASKED),
        pictures=list(method_plots.pictures(record.get("method"), arrays or {}, MOST_PLOTTED)),
        count=len(summary),
        overview=plots.overview_plot(summary) if many and draws else None,
        strips={name: picture(plots.scalar_strip, draws[places[name][0]], places[name][1]) for name in plotted},
        picked=many and not wanted,
        most_chains=plots.MOST_CHAINS,
        energies={name: picture(plots.energy_plot, stats[name]) for name in energies[:MOST_PLOTTED]},
        config=json.dumps(record["config"], indent=2, ensure_ascii=False) if "config" in record else None,
    )
    with replacing(path) as partial:
        partial.write_bytes(page.encode("utf-8", "backslashreplace"))


def _require_report(path: Path) -> None:
    if path.is_file():
        with open(path, "rb") as file:
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return
    raise JaxmcError(f"{path} is not a jaxmc report, and will not be replaced. Name another file with --out.")


def _chosen(wanted: Sequence[str], places: Mapping[str, tuple[str, tuple[int, ...]]]) -> list[str]:
    """Scalars by their own names, or by that of the array they are in."""
    chosen = []
    for name in wanted:
        found = [scalar for scalar, (leaf, _) in places.items() if name in (scalar, leaf)]
        if not found:
            raise JaxmcError(f"The run has no scalar {name!r}. {suggest(name, places)}")
        chosen += found
    if len(chosen) > _MOST_ASKED:
        raise JaxmcError(f"--plot names {len(chosen):,} scalars; the limit is {_MOST_ASKED}. Name single elements.")
    return chosen
