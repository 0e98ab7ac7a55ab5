"""The picture of a calibration."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxmc.diagnostics import uniformity

_LINE, _BAND = "#22303c", "#d5dbe1"


def rank_plot(ranks: Mapping[str, np.ndarray], top: int) -> Figure:
    """A row for each scalar's ranks, which run from 0 to `top`."""
    figure = Figure(figsize=(8, 0.6 + 1.4 * len(ranks)), layout="constrained")
    panels = figure.subplots(len(ranks), 2, sharex=True, squeeze=False)
    count, cuts = len(next(iter(ranks.values()))), np.arange(1, top + 1)
    bins = next(each for each in (20, 10, 5) if (top + 1) % each == 0)
    low, high = (limit / count - cuts / (top + 1) for limit in uniformity.band(count, top, 0.99))
    for (histogram, difference), (name, own) in zip(panels, ranks.items(), strict=True):
        histogram.hist(own, np.linspace(0, top + 1, bins + 1), color="#9dbfdd", edgecolor="white")
        histogram.axhline(count / bins, color=_LINE, linewidth=1)
        histogram.set_ylabel(name, parse_math=False)
        difference.fill_between(cuts, low, high, color=_BAND, linewidth=0)
        difference.plot(cuts, uniformity.cumulative_counts(own, top) / count - cuts / (top + 1), color=_LINE)
    for column, title in zip(panels.T, ("simulations", "ECDF − uniform, in a 99% band"), strict=True):
        column[0].set_title(title, fontsize=10)
        column[-1].set_xlabel("rank of the true value")
    return figure
