"""Tiles and compiler options for a function that does little for each of many rows: particles, proposals or points."""

from jaxmc.core.xla import options
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.driver.engine.program import Program, fitted
from jaxmc.driver.engine.tiles import Tiling, width_in_cache

_QUICK_WORK = 2**22  # elements; less than this runs faster than an optimising compiler


def particle_tiling(count: int, largest_array: int, widest: int, *, chains_last: bool = True) -> Tiling:
    """As for chains, but wider where the cache allows: a particle takes few steps, so each call must do more."""
    tiling = Tiling.choose(count, largest_array, chains_last)
    least = 1 if tiling.in_turn else tiling.width  # particles always run side by side
    return Tiling(max(least, min(width_in_cache(largest_array), widest, count)), tiling.axis)


def row_program(function: ChainFunction, rows: int, widest: int, total: int, *, chains_last: bool = True) -> Program:
    """For about this many `rows` in a call, and a `total` over all calls, in tiles that are at most `widest`."""
    largest = function.largest_array()
    tiling = particle_tiling(rows, largest, widest, chains_last=chains_last)
    chosen = options.RUN_ONCE if total * largest < _QUICK_WORK else options.for_tiles(tiling.width)
    return fitted(lambda each: Program.of(function, each, chosen), tiling)
