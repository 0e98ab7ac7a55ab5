"""The verdict on each of many data sets. Their scalars are measured together, and judged set by set."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.core.kernel import KernelState
from jaxmc.diagnostics import Verdict
from jaxmc.diagnostics.measurements import Measurements
from jaxmc.diagnostics.screening import measure_screened
from jaxmc.diagnostics.verdict import conclude
from jaxmc.driver.engine.rows import RowLayout, draws_that_fit
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.many.fits import Fit
from jaxmc.driver.problems import Assessment, problems_of_run
from jaxmc.driver.records import Kept, public_stats
from jaxmc.driver.request import Request
from jaxmc.driver.stopping import but_for_chance, obstacles

_LENGTH_GRAIN = 25  # draws; sets that want about as many are drawn and judged together
_MOST_VALUES = 2**20  # that are measured at once


class Drawn(NamedTuple):
    fit: Fit
    setup: Setup
    ends: Callable[[], tuple[KernelState, KernelState]]
    """Its chains' first and latest states."""


def judged(request: Request, chains: SetChains, sets: list[Drawn]) -> list[tuple[int, list[tuple[str, str]]]]:
    """For sets with equally many draws: the draws to have next, and its problems."""
    layout, length, kernel, drawn = chains.layout, request.length, request.setup.kernel, sets[0].fit.drawn
    scalars = sum(leaf.size for leaf in layout.leaves)
    assessment = Assessment(None, kernel.padded, layout.stat_shapes["lp"].dtype, length.ess, layout.angles)
    kept = [_kept(each.fit, layout, request.thin) for each in sets]
    # The limits allow for all the sets, or some of a thousand healthy ones would fail by chance.
    verdicts = [
        but_for_chance(verdict, request.num_chains, drawn, scalars)
        for verdict in _verdicts(kept, assessment, scalars * chains.sets.count, length.ess or 0)
    ]
    wanted = [length.wanted(drawn, verdict) for verdict in verdicts]
    growing = max(sum(count > drawn for count in wanted), 1)
    length = length._replace(cap=max(draws_that_fit(layout, growing * request.num_chains, length.cap), drawn))

    results: list[tuple[int, list[tuple[str, str]]]] = []
    for each, own, verdict, count in zip(sets, kept, verdicts, wanted, strict=True):
        hopeless = list(obstacles(request.kernel, verdict, own.stats, drawn, count))[:1]
        if drawn < min(count, length.cap) and not hopeless:
            results.append((min(-(-count // _LENGTH_GRAIN) * _LENGTH_GRAIN, length.cap), []))
            continue
        problems = problems_of_run(each.setup, kernel, assessment, own, verdict, each.ends, tracked=bool(request.track))
        problems += [*hopeless, *length.problems(drawn, verdict)]
        results.append((drawn, [(problem.kind, problem.message) for problem in problems]))
    return results


def _kept(fit: Fit, layout: RowLayout, thin: int) -> Kept:
    arrays, leaves = fit.arrays(), len(layout.leaves)
    stats = dict(zip(layout.stat_shapes, arrays[leaves:], strict=True))
    return Kept(jax.tree.unflatten(layout.structure, arrays[:leaves]), public_stats(stats), stats, thin)


def _verdicts(kept: list[Kept], assessment: Assessment, scalars: int, wanted_ess: float) -> Iterator[Verdict]:
    at_once = max(_MOST_VALUES // sum(leaf.size for leaf in jax.tree.leaves(kept[0].draws)), 1)
    for first in range(0, len(kept), at_once):
        tables = [assessment.table(each.draws) for each in kept[first : first + at_once]]
        joined = np.concatenate([table.T for table, _ in tables]).T
        measured, start = np.array(measure_screened(joined, scalars, wanted_ess)), 0
        for table, names in tables:
            own = Measurements(*measured[:, start : start + len(names)])
            start += len(names)
            yield conclude(own, names, table, table, tails=wanted_ess > 0)
