"""The search for coordinates in which a hierarchy has no funnel.

The last rounds of a warm-up are its trial. If that was expensive and the density's curvature varies, new coordinates
are fitted to the trial's draws and warm-up is run again in them. Better draws reach further, so this is repeated. The
coordinates of the cheapest trial are kept, which may be the user's own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.funnels import fit, probes, series
from jaxmc.adaptation.remedies.events import NewCoordinates
from jaxmc.adaptation.remedies.findings import findings
from jaxmc.adaptation.remedies.protocol import (
    Adopt,
    Evidence,
    Outcome,
    Outcomes,
    Phase,
    Sample,
    Search,
    Trial,
    TryKernel,
    for_each,
)
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import apart
from jaxmc.core.reparameterisation import Layer, Level, in_layers, to_original, to_standardised
from jaxmc.core.series import Series
from jaxmc.core.trees import taken
from jaxmc.diagnostics import ess
from jaxmc.kernels.base.reparameterised import Reparameterised, ReparameterisedState
from jaxmc.kernels.gradient_blocks import GradientBlock


class Counts(NamedTuple):
    """Of a mean chain, over some rounds."""

    steps: np.ndarray
    gradients: np.ndarray
    divergences: np.ndarray

    @classmethod
    def of(cls, trial: Sequence[Sample]) -> "Counts":
        return cls(*np.sum([each[2:] for each in trial], axis=0))


def review_series(evidence: Evidence) -> Outcomes:
    """Early, in a model too large for a dense metric, which would take a series' correlation."""
    if evidence.phase is not Phase.AS_WRITTEN or evidence.block.kernel.transform.size <= limits.LARGEST_DENSE:
        return []
    # So short a trial looks cheaper than it is, so if the series does worse, the search goes on.
    return _end_trials(evidence, True, math.inf, Phase.SERIES_DROPPED)


def review_long_trajectories(evidence: Evidence) -> Outcomes:
    """Cut a warm-up short for a tight funnel, if the rest of it would be expensive."""
    gradients = sum(each.gradients / each.steps for each in evidence.history.samples[-4:])
    if not evidence.phase.is_open or not np.any(are_long := gradients > 4 * limits.LONG_TRAJECTORY):
        return []
    return _end_trials(evidence, are_long, limits.TIGHT_FUNNEL, Phase.SETTLED)


def review_trial(evidence: Evidence) -> Outcomes:
    """At the end of a warm-up."""
    return [] if evidence.phase is Phase.SETTLED else _end_trials(evidence, True, None, None)


def _end_trials(
    evidence: Evidence, chosen: np.ndarray | bool, tightness: float | None, next_phase: Phase | None
) -> Outcomes:
    """Each of the `chosen` sets begins a warm-up in newly fitted coordinates, or settles on its best so far."""
    trial = evidence.history.samples
    costs = [(*search.costs, cost) for search, cost in zip(evidence.searches, trial_costs(trial).tolist(), strict=True)]
    judged = [_as_judged(own, search, evidence) for own, search in zip(costs, evidence.searches, strict=True)]
    size = trial[0].x.shape[-1]
    counts = zip(*Counts.of(trial), strict=True)
    is_worth_a_fit = [worth_another_fit(own, size, Counts(*latest)) for own, latest in zip(judged, counts, strict=True)]
    if tightness is None:
        # New coordinates cost a lone run a compilation, which many sets share.
        is_repaid = costs[0][0] > limits.EXPENSIVE or not evidence.is_lone
        tightness = limits.SLIGHT_FUNNEL if is_repaid else limits.TIGHT_FUNNEL
    fits = dict(_fits(evidence, np.flatnonzero(chosen & np.array(is_worth_a_fit)), tightness))

    def end_trial(row: int) -> Outcome | None:
        search, levels = evidence.searches[row], fits.get(row)
        if not levels and search.best is None:
            return None
        kernel, states = taken((evidence.kernels, evidence.chains.states()), row)
        cost = costs[row][-1]
        latest = Trial(cost, kernel, states, next_phase, search.finding and search.finding._replace(cost_after=cost))
        best = latest if search.best is None or latest_is_best(judged[row]) else search.best
        if levels and (tried := _try(evidence, row, levels, states, Search(Phase.LEARNED, costs[row], best))):
            return tried
        if best is not latest and best.next_phase is not None:
            return TryKernel(evidence.untuned, best.states, Search(best.next_phase))
        return Adopt(apart([best.kernel]), taken(best.states, None), best.finding)

    return for_each(np.broadcast_to(chosen, len(costs)), end_trial)


def _as_judged(costs: tuple[float, ...], search: Search, evidence: Evidence) -> tuple[float, ...]:
    """Once a slight funnel is known, a cheap first trial more likely missed its neck than had no need of help."""
    if evidence.is_lone or not (search.finding and search.finding.has_funnel):
        return costs
    return max(costs[0], limits.EXPENSIVE), *costs[1:]


def _fits(evidence: Evidence, rows: np.ndarray, tightness: float) -> Iterator[tuple[int, list[Level]]]:
    """Coordinates for those of these sets whose curvature varies, or that may hold a series."""
    x = np.concatenate([each.x[rows] for each in evidence.history.samples], axis=1).astype(float)
    _, count, size = x.shape
    if not rows.size or count < limits.FEWEST_FITTED_DRAWS:
        return
    chains, is_again = evidence.chains, evidence.phase is Phase.LEARNED
    generators = [chains.generator(row) for row in rows]
    most = max(limits.MOST_FITTED_ENTRIES // size, 96)
    x = np.array([own[rng.permutation(count)[:most]] for own, rng in zip(x, generators, strict=True)])
    varies = np.zeros(len(rows), bool)
    if tightness < math.inf:
        variation = _curvature_variation(chains.slopes_of_each(rows, many=is_again), x, generators)
        varies = variation >= limits.CURVATURE_VARIATION * tightness
    for place in np.flatnonzero(varies | (size > limits.LARGEST_DENSE)):
        row = int(rows[place])
        densities = chains.slopes(row, many=is_again), chains.slopes(row, many=True)
        yield row, fitted(*densities, x[place], tightness if varies[place] else math.inf, generators[place])


def _curvature_variation(evaluate: Evaluate, x: np.ndarray, generators: Sequence[np.random.Generator]) -> np.ndarray:
    """In each set, from its first few (set, draw, scalar) draws. Those at which the density is finite fill any gaps."""
    few = x[:, : limits.FEWEST_FITTED_DRAWS].swapaxes(0, 1)
    draws = probes.Draws(few, *evaluate(few))
    is_usable = np.isfinite(draws.logdensity + draws.gradient.sum(axis=-1))
    places = np.arange(len(few))[:, None] % np.maximum(is_usable.sum(axis=0), 1)
    usable = np.take_along_axis(np.argsort(~is_usable, axis=0, stable=True), places, 0)
    signs = np.stack([probes.probe_signs(x.shape[-1], rng) for rng in generators], axis=-2)
    return probes.curvature_variation(evaluate, taken(draws, (usable, np.arange(len(x)))), signs)


def _try(evidence: Evidence, row: int, levels: list[Level], states: KernelState, search: Search) -> TryKernel | None:
    block = evidence.block
    if not (moved := states_in(levels, block, states, evidence.chains.slopes(row))):
        return None
    has_funnel = not all(isinstance(level, Series) for level in levels)
    finding = NewCoordinates(has_funnel, findings(levels, block), search.costs[0], math.inf)
    # The families that are fitted to one model differ from set to set, and each structure would be compiled.
    shared = levels if evidence.is_lone else in_layers(levels, block.kernel.transform.size)
    return TryKernel(kernel_in(shared, block, evidence.untuned), moved, search._replace(finding=finding))


def trial_costs(trial: Sequence[Sample]) -> np.ndarray:
    """About the gradients for an effective draw of each set's slowest scalar, and more if any trajectory diverged."""
    trial = trial[len(trial) // 4 :]
    x = np.stack([each.x.swapaxes(0, 1) for each in trial], axis=1).astype(float)
    chains, rounds, _, size = x.shape
    if size > limits.JUDGED_PARAMETERS:
        # Rounds apart, the slowest scalars are those that have moved least.
        moved = np.mean(np.diff(x[:, ::4], axis=1) ** 2, axis=(0, 1)) / (x.var(axis=(0, 1)) + 1e-300)
        x = np.take_along_axis(x, np.argsort(moved)[None, None, :, : limits.JUDGED_PARAMETERS], -1)
    sizes = [ess(each) for each in (x, np.abs(x - np.median(x, axis=(0, 1))))]
    least = np.fmin.reduce(sizes, axis=(0, 2), initial=chains * rounds)
    steps, gradients, divergences = Counts.of(trial)
    # The least of many estimates is below the number of draws even where they are independent.
    time = 1 + steps / rounds * np.maximum(chains * rounds / least - 1.4, 0)
    return time * gradients / steps * (1 + np.minimum(divergences * chains, 4))


def latest_is_best(costs: Sequence[float]) -> bool:
    """Trials are noisy, so a fit to better draws replaces an earlier fit unless it is clearly more expensive."""
    return costs[-1] < min([costs[0], *(limits.TRIAL_NOISE * cost for cost in costs[1:-1])])


def worth_another_fit(costs: Sequence[float], size: int, latest: Counts) -> bool:
    """After one set's trials of these costs, the first of them in the user's own coordinates."""
    steps, gradients, divergences = latest
    # Most of the gain comes from the first fit. Where a warm-up takes long, the rest seldom repays another.
    if (
        len(costs) > 1
        and size * gradients / steps > limits.EXPENSIVE_STEP
        and costs[-1] < costs[0] / 2
        and not divergences
    ):
        return False
    growth = max(size / 100, 1) ** 0.25  # as that of a normal's cost
    cheap = growth * (limits.CHEAP if len(costs) == 1 else limits.CHEAP_ENOUGH)
    gaining = len(costs) < 3 or costs[-1] < min(costs[:-1]) / limits.LEAST_FIT_GAIN
    return len(costs) <= limits.MOST_FITS and min(costs) > cheap and gaining


def fitted(
    evaluate: Evaluate, at_length: Evaluate, x: np.ndarray, tightness: float, rng: np.random.Generator
) -> list[Level]:
    """Coordinates for one set's draws `x`, or none if they show no series, nor a funnel of that `tightness`.

    `at_length` gives what `evaluate` does, and is used only once a funnel has been found.
    """
    try:
        below: list[Level] = []
        # Where the metric is dense it takes a series' correlation, and a family reaches further into its funnel.
        if x.shape[1] > limits.LARGEST_DENSE:
            few = fit.evaluated(evaluate, x[: limits.FEWEST_FITTED_DRAWS])
            found = len(few.x) > 1 and series.fit(evaluate, few, rng.spawn(1)[0])
            below = [found] if found else []
        left = x.shape[1] - sum(np.size(each.children) for each in below)
        if tightness == math.inf or (below and left < limits.FEWEST_BESIDE_A_SERIES):
            return below
        return [*below, *fit.fit(evaluate, at_length, x, rng, limits.TIGHT_FUNNEL if below else tightness, below)]
    except np.linalg.LinAlgError:  # gradients beyond the range of the arithmetic
        return []


def levels_of(block: GradientBlock, kernel: Kernel) -> tuple[Level | Layer, ...]:
    own = block.kernel_in(kernel)
    return own.families if isinstance(own, Reparameterised) else ()


def kernel_in(levels: Sequence[Level | Layer], block: GradientBlock, kernel: Kernel) -> Kernel:
    """The untuned `kernel`, with its block moving in these coordinates."""
    if not levels:
        return kernel
    plain = block.kernel
    own = Reparameterised(kernels=plain.kernels, names=plain.names, transform=plain.transform, families=tuple(levels))
    return block.with_kernel(kernel, own)


def states_in(levels: Sequence[Level], block: GradientBlock, states: KernelState, evaluate: Evaluate) -> KernelState:
    """Chains at the same positions, in these coordinates. None if one has no density or no gradient there."""
    old = block.state_in(states)
    (inner,) = old.inner
    dtype = old.vector.dtype
    z = to_standardised(levels, old.vector.astype(float)).astype(dtype).astype(float)
    x, log_determinant = to_original(levels, z)
    values, gradients = fit.in_coordinates(levels, evaluate)(z)
    inner = inner._replace(
        position=z.astype(dtype), logdensity=values.astype(inner.logdensity.dtype), gradient=gradients.astype(dtype)
    )
    if not all(np.isfinite(leaf).all() for leaf in inner[:3]):
        return None
    new = ReparameterisedState(
        inner=(inner,), transform=old.transform, original=x.astype(dtype), log_determinant=log_determinant.astype(dtype)
    )
    return block.with_state(states, new)


def states_like(block: GradientBlock, states: KernelState) -> KernelState:
    """In the structure and the shapes that `states_in` gives."""
    old = block.state_in(states)
    new = ReparameterisedState(**vars(old), original=old.vector, log_determinant=old.vector[..., 0])
    return block.with_state(states, new)
