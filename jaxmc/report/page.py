"""One HTML page about a result, with no script and nothing to fetch."""

import importlib.resources
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.core.files import replacing_unlocked
from jaxmc.core.validation import suggest
from jaxmc.report import outline
from jaxmc.report.record import Record

MOST_PLOTTED = 12
_MOST_TOP_LEVEL, _MOST_PAIRED = 8, 6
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
    labels: Mapping[str, str] | None = None,
) -> None:
    """`draws` and `stats` hold (chain, draw, ...) arrays, which are read only where they are plotted.

    `labels` gives the names in the record's summary of those scalars that have the model's own.
    """
    import jinja2

    from jaxmc.report import method_plots, plots

    if path.exists():
        _require_report(path)
    summary = record.get("summary", {})
    many = len(summary) > MOST_PLOTTED
    shapes = {name: array.shape[2:] for name, array in draws.items()}
    places = {(labels or {}).get(scalar, scalar): place for scalar, place in outline.scalars_by_rank(shapes)}
    top_variables = outline.top_level(shapes, _MOST_TOP_LEVEL)
    top = [scalar for scalar, (name, _) in places.items() if name in top_variables and scalar in summary]
    order = list(dict.fromkeys(top + (outline.worst_first(summary) if many else list(summary))))

    def plottable(array: Any, index: tuple[int, ...] = ()) -> np.ndarray | None:
        values = np.asarray(array[(slice(None), slice(None), *index)], float)
        return values if values.shape[1] > 1 and (np.abs(values) < 1e150).all() else None

    def picture(plot: Callable[[np.ndarray], str], values: np.ndarray | None) -> str | None:
        return None if values is None else plot(values)

    chosen = _chosen(wanted, places) if wanted else [name for name in order if name in places][:MOST_PLOTTED]
    plotted = {name: plottable(draws[places[name][0]], places[name][1]) for name in chosen}
    varying = [(name, values) for name, values in plotted.items() if values is not None and np.ptp(values)]
    paired = dict(varying[:_MOST_PAIRED])
    diverging = np.asarray(stats["diverging"], bool) if "diverging" in stats else None
    energies = [name for name, array in stats.items() if name.rpartition(".")[2] == "energy" and array.ndim == 2]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["plain"] = outline.without_controls
    template = importlib.resources.files("jaxmc.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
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
        strips={name: picture(plots.scalar_strip, values) for name, values in plotted.items()},
        paired=list(paired),
        pairs=plots.pair_plot(list(paired.values()), diverging) if len(paired) > 1 else None,
        top=len(top),
        picked=many and not wanted,
        most_chains=plots.MOST_CHAINS,
        energies={name: picture(plots.energy_plot, plottable(stats[name])) for name in energies[:MOST_PLOTTED]},
        config=json.dumps(record["config"], indent=2, ensure_ascii=False) if "config" in record else None,
    )
    with replacing_unlocked(path) as partial:
        partial.write_bytes(page.encode("utf-8", "backslashreplace"))


def _require_report(path: Path) -> None:
    if path.is_file():
        with open(path, "rb") as file:
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return
    raise JaxmcError(f"{path} is not a jaxmc report, and will not be replaced. Name another file.")


def _chosen(wanted: Sequence[str], places: Mapping[str, outline.Place]) -> list[str]:
    """Scalars by their own names, or by that of the array they are in."""
    chosen = []
    for name in wanted:
        found = [scalar for scalar, (leaf, _) in places.items() if name in (scalar, leaf)]
        if not found:
            raise JaxmcError(f"The run has no scalar {name!r}. {suggest(name, places)}")
        chosen += found
    if len(chosen) > _MOST_ASKED:
        raise JaxmcError(f"{len(chosen):,} scalars are named; the limit is {_MOST_ASKED}. Name single elements.")
    return chosen
