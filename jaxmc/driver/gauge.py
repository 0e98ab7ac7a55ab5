"""The effective draws so far, roughly, for the progress bar. It has no say in how long a run is."""

import time

import numpy as np

from jaxmc.diagnostics import ess
from jaxmc.driver.engine.rows import RowLayout, Rows

_MOST_CHAINS, _MOST_DRAWS, _FEWEST_DRAWS = 16, 2000, 20
_MOST_SCALARS, _MOST_OF_A_LEAF = 32, 6
_SHARE_OF_TIME = 0.01


class Gauge:
    """Watches the latest draws of a few chains and scalars. Small leaves come first, as hyperparameters mix slowest."""

    def __init__(self, layout: RowLayout) -> None:
        leaves = sorted(zip(layout.leaves, layout.leaf_spans, strict=True), key=lambda pair: pair[0].size)
        self.columns = [
            (leaf.dtype.name, column)
            for leaf, span in leaves
            for column in range(span.start, span.stop, leaf.size // _MOST_OF_A_LEAF + 1)
        ][:_MOST_SCALARS]
        self.blocks: list[np.ndarray] = []
        self.efficiency, self.correction, self.due = 0.0, 1.0, 0.0

    def add(self, rows: Rows) -> None:
        columns = [rows[dtype][:_MOST_CHAINS, -_MOST_DRAWS:, column].real for dtype, column in self.columns]
        self.blocks.append(np.stack(columns, axis=-1, dtype=float))
        while sum(block.shape[1] for block in self.blocks[1:]) >= _MOST_DRAWS:
            del self.blocks[0]

    def ess_a_draw(self, chains: int) -> float:
        """What one more draw of each chain adds to the least ESS; 0 if that is not yet known."""
        began = time.perf_counter()
        if began > self.due and sum(block.shape[1] for block in self.blocks) >= _FEWEST_DRAWS:
            self.blocks = [x := np.concatenate(self.blocks, axis=1)[:, -_MOST_DRAWS:]]
            with np.errstate(all="ignore"):
                least = np.fmin.reduce([ess(x), ess((x - x.mean(axis=(0, 1))) ** 2)], axis=None)
            self.efficiency = float(np.nan_to_num(least)) / x[..., 0].size
            self.due = began + (time.perf_counter() - began) / _SHARE_OF_TIME
        return self.efficiency * self.correction * chains

    def correct(self, ess_a_draw: float, chains: int) -> None:
        """Take note of a verdict, which has seen every scalar."""
        if self.efficiency and ess_a_draw:
            self.correction = ess_a_draw / (self.efficiency * chains)
