"""The report's pictures for the methods other than `sample`."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxmc.core.trees import scalar_names
from jaxmc.report.plots import BAND, MOST_CHAINS, POOLED, address_of, draw_density, panels_of

# What a method keeps of each stage or time: the array, its title, and whether its scale is logarithmic.
_SERIES = {
    "smc": [("betas", "inverse temperature", True), ("num_steps", "the kernel's steps", False)],
    "splitting": [
        ("levels", "level", False),
        ("probabilities", "probability of passing it", True),
        ("num_steps", "the kernel's steps", False),
    ],
    "nested_sampling": [
        ("levels", "log-likelihood level", False),
        ("log_volumes", "log prior mass above it", False),
        ("num_steps", "the kernel's steps", False),
    ],
    "particle_filter": [("ess", "effective particles in a replicate", False)],
}
_WITH_REPLICATES = ("smc", "splitting", "nested_sampling")
_ROW = 4


def pictures(method: str | None, arrays: Mapping[str, np.ndarray], most_scalars: int) -> Iterator[tuple[str, str, str]]:
    """Titles, captions and data addresses."""
    if method == "anneal" and arrays.get("history.value", np.zeros(0)).size:
        caption = "Against the step. Grey is the range over the chains, and black the median."
        yield "Annealing history", caption, _history(arrays)
    if series := [each for each in _SERIES.get(method or "", ()) if each[0] in arrays]:
        yield "By time" if method == "particle_filter" else "Stages", "", _stages(series, arrays)
    if method in _WITH_REPLICATES:
        scalars = list(itertools.islice(_scalars(arrays), most_scalars))
        caption = f"Black pools the replicates, and colours are up to {MOST_CHAINS} of them."
        for first in range(0, len(scalars), _ROW):
            names, draws = zip(*scalars[first : first + _ROW], strict=True)
            yield f"Particles, from the left: {', '.join(names)}", caption * (not first), _densities(draws)


def _history(arrays: Mapping[str, np.ndarray]) -> str:
    figure, (cooling, *panels) = panels_of("temperature", "each chain's value", "each chain's best so far")
    steps, temperatures = arrays["history.step"], arrays["history.temperature"]
    cooling.plot(steps, temperatures, color=POOLED)
    cooling.set_yscale("log" if temperatures.min() > 0 else "linear")
    for panel, name in zip(panels, ("value", "best_value"), strict=True):
        values = arrays[f"history.{name}"]
        panel.fill_between(steps, values.min(axis=0), values.max(axis=0), color=BAND, linewidth=0)
        panel.plot(steps, np.median(values, axis=0), color=POOLED, linewidth=1)
    return address_of(figure)


def _stages(series: list[tuple[str, str, bool]], arrays: Mapping[str, np.ndarray]) -> str:
    figure, panels = panels_of(*(title for _, title, _ in series))
    for panel, (name, _, logarithmic) in zip(panels, series, strict=True):
        panel.plot(np.arange(1, len(arrays[name]) + 1), arrays[name], ".-", color=POOLED, linewidth=1, markersize=4)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        panel.set_yscale("log" if logarithmic else "linear")
        if name in ("num_steps", "ess"):
            panel.set_ylim(0, 1.1 * arrays[name].max())
    return address_of(figure)


def _scalars(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for key, array in arrays.items():
        if key.partition(".")[0] == "draws" and array.ndim >= 2:
            table = array.reshape(*array.shape[:2], -1)
            for column, name in enumerate(scalar_names(key.partition(".")[2] or "x", array.shape[2:])):
                if (abs(values := table[..., column].astype(float)) < 1e150).all():
                    yield name, values


def _densities(scalars: tuple[np.ndarray, ...]) -> str:
    figure, panels = panels_of(*[""] * _ROW)
    for panel, draws in itertools.zip_longest(panels, scalars):
        if draws is None:
            panel.set_visible(False)
        else:
            draw_density(panel, draws, slice(MOST_CHAINS))
    return address_of(figure)
