"""The count of a black box's evaluations."""

import numpy as np

from jaxmc.core.black_box import even_shares
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.chunk import EVALUATIONS
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.engine.rows import Rows


class Evaluations:
    """Those that the boxes of these chains make from now on."""

    def __init__(self, chains: Chains, hosts: Hosts) -> None:
        self.boxes, self.layout, self.hosts = chains.boxes, chains.layout, hosts
        self._seen = sum(box.evaluations for box in self.boxes)

    def latest(self) -> int:
        """Since this was last asked, on all hosts."""
        before, self._seen = self._seen, sum(box.evaluations for box in self.boxes)
        return int(self.hosts.gather(np.array(self._seen - before)).sum()) if self.boxes else 0

    def write(self, rows: Rows, earlier: int) -> None:
        """Give the first of these draws the `earlier` ones, and all that the later draws did not count themselves."""
        if self.boxes:
            column = self.layout.raw_stats(rows)[EVALUATIONS]
            left = earlier + self.latest() - int(column[:, 1:].sum(dtype=float))
            column[:, 0] = even_shares(left, len(column))
