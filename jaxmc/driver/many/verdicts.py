"""The verdict on each of many data sets. Their scalars are measured together, and judged set by set."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.diagnostics import Verdict
from jaxmc.diagnostics.measurements import Measurements
from jaxmc.diagnostics.on_device import values_at_once
from jaxmc.diagnostics.screening import measure_screened
from jaxmc.diagnostics.verdict import conclude
from jaxmc.driver.checks.problems import Assessment
from jaxmc.driver.engine.rows import RowLayout
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.judge import Ends, Judge, Listed, Ruling
from jaxmc.driver.many.fits import SetFit
from jaxmc.driver.records import Kept, public_stats
from jaxmc.driver.request import Request
from jaxmc.driver.scalars import measured_together

_LENGTH_GRAIN = 25  # draws; sets that want about as many are drawn and judged together


class Due(NamedTuple):
    fit: SetFit
    setup: Setup
    ends: Ends


def judged(request: Request, chains: SetChains, sets: list[Due]) -> list[tuple[int, Listed]]:
    """For sets with equally many draws: the draws to have next, and the problems if that is the number at hand."""
    drawn = sets[0].fit.drawn
    judge = Judge(request, chains.layout, request.length, drawn)
    kept = [_kept(each.fit, chains.layout, request.thin) for each in sets]
    # The limits allow for all the sets, or some of a thousand healthy ones would fail by chance.
    verdicts = _verdicts(kept, judge.assessment, judge.scalars * chains.sets.count)
    rulings = list(map(judge.ruling, verdicts, kept))
    cap = judge.within_memory(request.length.cap, max(sum(ruling.wanted > drawn for ruling in rulings), 1))

    def next_for(each: Due, own: Kept, ruling: Ruling) -> tuple[int, Listed]:
        if drawn < min(ruling.wanted, cap):
            return min(-(-ruling.wanted // _LENGTH_GRAIN) * _LENGTH_GRAIN, cap), []
        return drawn, judge.problems(ruling, each.setup, each.setup.kernel, own, each.ends)

    return list(map(next_for, sets, kept, rulings))


def _kept(fit: SetFit, layout: RowLayout, thin: int) -> Kept:
    arrays, leaves = fit.arrays(), len(layout.leaves)
    stats = dict(zip(layout.stat_shapes, arrays[leaves:], strict=True))
    return Kept(jax.tree.unflatten(layout.structure, arrays[:leaves]), public_stats(stats), stats, thin)


def _verdicts(kept: list[Kept], assessment: Assessment, scalars: int) -> Iterator[Verdict]:
    wanted_ess = assessment.until_ess or 0

    def measure(joined: np.ndarray, names: list[str]) -> np.ndarray:
        return np.transpose(measure_screened(joined, scalars, wanted_ess))

    tables = (assessment.table(each.draws) for each in kept)
    for (table, names), rows in measured_together(tables, measure, values_at_once()):
        yield conclude(Measurements(*rows.T), names, table, table, tails=wanted_ess > 0)
