"""Rows on their way from a chunk's buffers to the host's arrays."""

import functools
from collections.abc import Callable

import numpy as np

from jaxmc.driver.engine.program import Batch, Program
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.engine.transfers import Transfer


class Filling:
    """Fills `into`, batch by batch. `axes` are a buffer's, in the order of those of `into`.

    The first of them is the one that the tiles divide, and the last two are the rows and the columns.
    """

    def __init__(self, program: Program, capacity: int, into: Rows, axes: tuple[int, ...]) -> None:
        self._program, self._capacity, self._axes = program, capacity, axes
        self._into = self._own = into
        if program.hosts.size > 1:
            self._own = {
                dtype: np.empty((program.share(len(block)), *block.shape[1:]), dtype) for dtype, block in into.items()
            }

    def fill(self, batch: int, state: Batch, call: Callable[[Batch, int, int], tuple[Batch, Batch]]) -> Batch:
        """The batch's last state. `call(state, first row, rows)` gives the next state and the buffers."""
        draws = next(iter(self._own.values())).shape[-2]
        with Transfer(remote=self._program.remote) as transfer:
            for start, rows in transfer.pieces(draws, self._capacity):
                state, stacked = call(state, start, rows)
                used = {dtype: stacked[dtype] for dtype in self._own}
                for dtype, block in self._own.items() if transfer.remote else ():
                    ends = dict(zip(self._axes, block[..., :rows, :].shape, strict=True))
                    used[dtype] = transfer.corner(used[dtype], ends)
                transfer.send(functools.partial(self._deliver, batch, start, rows, used))
        return state

    def _deliver(self, batch: int, start: int, rows: int, stacked: Batch) -> None:
        program, width = self._program, self._program.tiling.width
        for tile, buffers in enumerate(program.tiles(stacked), batch * program.devices):
            for dtype, buffer in buffers.items():
                target = self._own[dtype][tile * width : (tile + 1) * width, ..., start : start + rows, :]
                target[...] = buffer.transpose(self._axes)[: len(target), ..., :rows, : target.shape[-1]]

    def gather(self) -> None:
        """Once every batch is filled, take in the other hosts' shares."""
        if self._own is not self._into:
            for dtype, block in self._program.hosts.concatenate(self._own).items():
                self._into[dtype][...] = block[: len(self._into[dtype])]
