"""One segment of draws. A set whose trajectory diverges takes that step again with retries, and keeps them.

Retries take longer to compile, so a kernel gets them only when they are needed. The change comes at the very draw that
needed it, wherever the segment began, so the draws still depend on counts alone.
"""

import copy

import numpy as np

from jaxmc.adaptation.remedies.aids import with_retries
from jaxmc.core.per_set import apart, is_apart, together
from jaxmc.core.trees import taken
from jaxmc.driver.engine.rows import Rows
from jaxmc.driver.records import event_counts
from jaxmc.driver.warmup.cohort import Cohort, merged


def drawn_into(rows: Rows, cohort: Cohort, drawn: int, thin: int) -> list[Cohort]:
    """Fill `rows` with the draws after this many. The cohort stays as it is, and what becomes of it is returned."""
    moved = _advanced(cohort, drawn, rows, thin)
    diverged = event_counts(cohort.chains.layout.raw_stats(rows), "diverging")
    if diverged is None or not (diverged > 0).any() or not _could_retry(cohort):
        return [moved]
    diverged = (cohort.chains.by_set(diverged) > 0).any(axis=1)
    failing = np.flatnonzero(diverged.any(axis=1))
    firsts = dict(zip(cohort.members.tolist(), diverged.argmax(axis=1).tolist(), strict=True))
    places = {number: row for row, number in enumerate(cohort.members.tolist())}

    parts = [cohort.only(failing)]
    start = 0
    for stop in sorted({*diverged[failing].argmax(axis=1).tolist(), diverged.shape[1]}):
        for index, part in enumerate(parts if stop > start else ()):
            own = part.chains.allocate(stop - start)
            parts[index] = _advanced(part, drawn + start, own, thin)
            sets = np.array([places[number] for number in part.members.tolist()])
            chains = (sets[:, None] * cohort.chains.chains + np.arange(cohort.chains.chains)).ravel()
            for dtype, block in own.items():
                rows[dtype][chains, start:stop] = block
        parts = merged(each for part in parts for each in _with_due_retrying(part, firsts, stop))
        start = stop
    return [*moved.without(failing), *parts]


def _advanced(cohort: Cohort, drawn: int, rows: Rows, thin: int) -> Cohort:
    chains = copy.copy(cohort.chains)
    chains.advance(cohort.kernels, cohort.steps + drawn * thin, rows, thin)
    return cohort.replace(chains=chains)


def _could_retry(cohort: Cohort) -> bool:
    kernel = cohort.kernel
    return cohort.plan.free.retries and with_retries(kernel, cohort.plan.side_by_side) is not kernel


def _with_due_retrying(cohort: Cohort, firsts: dict[int, int], draw: int) -> list[Cohort]:
    """With retries for the sets whose first divergence is at this draw."""
    rows = np.flatnonzero([firsts[number] == draw for number in cohort.members.tolist()])
    if not rows.size:
        return [cohort]
    kernels = apart(with_retries(taken(cohort.kernels, row), cohort.plan.side_by_side) for row in rows)
    due = cohort.only(rows).replace(kernels=kernels if is_apart(cohort.kernels) else together(kernels))
    return [*cohort.without(rows), due.at(due.chains.states())]
