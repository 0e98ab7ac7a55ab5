"""The report's pictures, as PNG data addresses. They hold no names, which stay in the page as text."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmc import diagnostics
from jaxmc.report.outline import LEAST_ESS, MOST_RHAT

MOST_CHAINS = 6
_MOST_POINTS, _MOST_LAGS = 1000, 200
POOLED, BAND = "#22303c", "#d5dbe1"


def scalar_strip(draws: np.ndarray) -> str:
    """Trace, rank, density and autocorrelation of one scalar's finite (chain, draw) values."""
    figure, (trace, rank, density, correlation) = panels_of("trace", "rank ECDF − pooled", "density", "autocorrelation")
    draws = draws.astype(float)
    chains, length = draws.shape
    shown = np.argsort(draws.mean(axis=1))[np.linspace(0, chains - 1, min(chains, MOST_CHAINS)).round().astype(int)]

    steps = np.arange(0, length, -(-length // _MOST_POINTS))
    low, high = np.minimum.reduceat(draws.min(axis=0), steps), np.maximum.reduceat(draws.max(axis=0), steps)
    trace.fill_between(steps, low, high, color=BAND, linewidth=0)
    trace.plot(steps, draws[shown][:, steps].T, linewidth=0.5, alpha=0.8)

    cuts = np.quantile(draws, np.linspace(0, 1, 41))
    below = np.array([np.searchsorted(chain, cuts, "right") for chain in np.sort(draws, axis=1)]) / length
    below = np.pad(below, ((0, 0), (1, 0)))
    pooled = below.mean(axis=0)
    rank.fill_between(pooled, below.min(axis=0) - pooled, below.max(axis=0) - pooled, color=BAND, linewidth=0)
    rank.plot(pooled, (below[shown] - pooled).T, linewidth=0.9)

    draw_density(density, draws, shown)

    covariance = diagnostics.autocovariance(draws)[: min(_MOST_LAGS, max(length // 2, 1))]
    if covariance[0] > 0:
        faded = np.flatnonzero(np.abs(covariance) < 0.02 * covariance[0])
        lags = max(20, 2 * faded[0]) if faded.size else _MOST_LAGS
        correlation.plot(covariance[: lags + 1] / covariance[0], ".-", color=POOLED, linewidth=1, markersize=3)
    correlation.axhline(0, color="grey", linewidth=0.5)
    correlation.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return address_of(figure)


def energy_plot(energy: np.ndarray) -> str:
    """The energy's distribution beside that of its changes, and each chain's fraction of missing information."""
    figure, (spread, fractions) = panels_of("energy (filled) and its change per draw (line)", "chains by E-BFMI")
    centred, changes = energy - energy.mean(), np.diff(energy, axis=1)
    edges = bin_edges(np.concatenate([centred.ravel(), changes.ravel()]))
    spread.stairs(bin_heights(centred, edges), edges, fill=True, color="#9dbfdd")
    spread.stairs(bin_heights(changes, edges), edges, color=POOLED, linewidth=1.5)
    spread.set_yticks([])
    fraction = (changes**2).mean(axis=1) / np.maximum(energy.var(axis=1), np.finfo(float).tiny)
    fractions.hist(fraction, np.linspace(0, max(1.5, fraction.max()), 50), color="#9dbfdd")
    fractions.axvline(0.3, color="#b3261e", linewidth=1)
    return address_of(figure)


def pair_plot(scalars: list[np.ndarray], diverging: np.ndarray | None) -> str:
    """Of (chain, draw) values. The page sets their names over the diagonal, so it relies on these margins."""
    count = len(scalars)
    figure = Figure(figsize=(1.6 * count, 1.6 * count))
    panels = figure.subplots(count, count, sharex="col")
    figure.subplots_adjust(left=0.08, right=0.995, top=0.995, bottom=0.06, wspace=0.06, hspace=0.06)
    shown = np.random.default_rng(0).permutation(scalars[0].size)[: 2 * _MOST_POINTS]
    failed = np.flatnonzero(False if diverging is None else diverging)[:_MOST_POINTS]
    for (row, column), panel in np.ndenumerate(panels):
        x, y = scalars[column].ravel(), scalars[row].ravel()
        panel.set_visible(column <= row)
        if column < row:
            panel.plot(x[shown], y[shown], ".", color=POOLED, markersize=2, alpha=0.25, markeredgewidth=0)
            panel.plot(x[failed], y[failed], ".", color="#b3261e", markersize=3)
        elif column == row:
            heights = bin_heights(x, edges := bin_edges(x))
            panel.stairs(heights, edges, fill=True, color="#9dbfdd")
            panel.set_ylim(0, 1.3 * heights.max())  # which leaves room for its name
        panel.locator_params(nbins=3)
        panel.tick_params(labelsize=7, left=column == 0 < row, labelleft=column == 0 < row)
        panel.spines[["top", "right"]].set_visible(False)
    return address_of(figure)


def overview_plot(summary: dict[str, Any]) -> str:
    """R-hat and ESS of every scalar, in the model's order."""
    figure, panels = panels_of("R-hat", "bulk ESS", "tail ESS")
    for panel, column in zip(panels, ("r_hat", "ess_bulk", "ess_tail"), strict=True):
        panel.plot(np.array([row.get(column) for row in summary.values()], float), ".", color=POOLED, markersize=3)
    for panel, limit in zip(panels, (MOST_RHAT, LEAST_ESS, LEAST_ESS), strict=True):
        panel.axhline(limit, color="#b3261e", linewidth=1)
    for panel in panels[1:]:
        panel.set_ylim(bottom=0)
    return address_of(figure)


def draw_density(panel: Axes, draws: np.ndarray, shown: slice | np.ndarray) -> None:
    """Of all chains together, over those of the `shown` ones."""
    edges = bin_edges(draws)
    for chain in draws[shown]:
        panel.stairs(bin_heights(chain, edges), edges, linewidth=0.7, alpha=0.6)
    panel.stairs(bin_heights(draws, edges), edges, color=POOLED, linewidth=1.5)
    panel.set_yticks([])


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Bins that leave out the farthest tails, and that are centred on the values if those lie on a grid."""
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    distinct = np.unique(values.ravel()[:: max(1, values.size // 20_000)])
    if len(distinct) == 1 or low == high:
        return low + max(abs(low) * 1e-6, 0.5) * np.array([-1, 1])
    gap = np.diff(distinct).min()
    width = gap * np.ceil((high - low) / 40 / gap) if gap > (high - low) * 1e-9 else (high - low) / 40
    return low - min(gap, width) / 2 + width * np.arange((high - low) // width + 2)


def bin_heights(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(values, edges)[0] / values.size


def panels_of(*titles: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 1.9))
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    figure.subplots_adjust(left=0.055, right=0.985, top=0.86, bottom=0.14, wspace=0.24)
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize=9, y=1, color="#55626e")
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def address_of(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
