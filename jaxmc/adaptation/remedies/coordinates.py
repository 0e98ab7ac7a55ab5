"""The choice of coordinates in which a hierarchy has no funnel.

If the program shows a hierarchy, warm-up begins in the coordinates of its conditional map. Otherwise one is looked for
if the last rounds of warm-up, its trial, were expensive. A map that rests on an approximation is fitted again while
better draws improve it. The coordinates of the cheapest trial are kept, which may be the user's own.
"""

import math

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional import probes
from jaxmc.adaptation.remedies import mapped, maps, trials
from jaxmc.adaptation.remedies.events import NewCoordinates, OwnCoordinates
from jaxmc.adaptation.remedies.findings import findings
from jaxmc.adaptation.remedies.maps import Candidate
from jaxmc.adaptation.remedies.protocol import (
    Adopt,
    Evidence,
    Outcome,
    Outcomes,
    Phase,
    Search,
    Trial,
    TryKernel,
    for_each,
)
from jaxmc.core.per_set import apart
from jaxmc.core.trees import taken


def review_start(evidence: Evidence) -> Outcomes:
    """Before the first step, so that nothing is compiled or tuned for the user's own coordinates."""

    def review(row: int) -> Outcome | None:
        found = maps.at_the_start(evidence, row)
        return found and _try(evidence, row, Search(), *found)

    return for_each(np.ones(len(evidence.searches), bool), review)


def review_fit(evidence: Evidence) -> Outcomes:
    """Begin again if the draws that a map was fitted to have proved to be far from the posterior."""
    if evidence.phase is not Phase.TRACED:
        return []
    misfits = mapped.misfits(evidence.block, evidence.chains.states())

    def review(row: int) -> Outcome | None:
        found = maps.from_program(evidence, row, maps.draws(evidence, row))
        if not found or not (old := mapped.coordinates_of(evidence.block, taken(evidence.kernels, row))):
            return None
        found = found._replace(fit=found.fit._replace(coordinates=found.fit.coordinates.replace(skew=old.skew)))
        tried = _try(evidence, row, evidence.searches[row], found, maps.vectors(evidence, row))
        is_better = tried and mapped.misfits(evidence.block, tried.states) < misfits[row] / limits.LEAST_FIT_GAIN
        return tried if is_better else None

    may_refit = np.array([search.refits > 0 for search in evidence.searches])
    return for_each(may_refit & (misfits > limits.CLOSE_FIT), review)


def review_skew(evidence: Evidence) -> Outcomes:
    """Begin again with each hyperparameter's long tail drawn in."""

    def review(row: int) -> Outcome | None:
        coordinates = mapped.coordinates_of(evidence.block, taken(evidence.kernels, row))
        if not coordinates or not coordinates.skew or coordinates.skew.centre.any():
            return None
        skewed = maps.skewed(evidence, row, coordinates)
        states = skewed and mapped.states_in(skewed, evidence, row, maps.vectors(evidence, row))
        kernel = mapped.kernel_in(skewed, evidence.block, evidence.untuned)
        return TryKernel(kernel, states, evidence.searches[row]) if states else None

    return for_each(np.full(len(evidence.searches), evidence.phase.has_map), review)


def review_long_trajectories(evidence: Evidence) -> Outcomes:
    """Cut a warm-up in the user's coordinates short, if the rest of it would be expensive."""
    if not (latest := evidence.history.samples[-4:]):
        return []
    gradients = np.mean([each.gradients / each.steps for each in latest], axis=0)
    if evidence.phase is Phase.COMPARED:
        to_beat = np.array([search.best.cost if search.best else 0 for search in evidence.searches])
        return _end_trials(evidence, gradients * limits.MAP_PREFERENCE > to_beat, Phase.SETTLED)
    is_first = evidence.phase is Phase.AS_WRITTEN
    return _end_trials(evidence, is_first & (gradients > limits.LONG_TRAJECTORY), Phase.SETTLED)


def review_trial(evidence: Evidence) -> Outcomes:
    """At the end of a warm-up."""
    return _end_trials(evidence, np.full(len(evidence.searches), evidence.phase is not Phase.SETTLED), None)


def _end_trials(evidence: Evidence, chosen: np.ndarray, next_phase: Phase | None) -> Outcomes:
    """Each of the `chosen` sets begins a warm-up in other coordinates, or settles on its best so far."""
    if not chosen.any():
        return []
    costs = trials.trial_costs(evidence.history.samples).tolist()
    searches = [each._replace(costs=(*each.costs, cost)) for each, cost in zip(evidence.searches, costs, strict=True)]
    # New coordinates cost a lone run a compilation, which many sets share.
    is_repaid = next_phase is None and (searches[0].costs[0] > limits.EXPENSIVE or not evidence.is_lone)
    tightness = limits.SLIGHT_FUNNEL if is_repaid else limits.TIGHT_FUNNEL
    worth_a_fit = chosen & _are_worth_a_fit(evidence, searches)
    varies = _curvature_variation(evidence, worth_a_fit) >= limits.CURVATURE_VARIATION * tightness

    def end_trial(row: int) -> Outcome | None:
        search = searches[row]
        if not worth_a_fit[row] and search.best is None and not _fits_poorly(evidence, row, costs[row]):
            return None
        latest = _trial(evidence, row, search, next_phase)
        best = latest if search.best is None or _is_better(latest, search.best) else search.best
        x = maps.vectors(evidence, row)
        found = _searched(evidence, row, costs[row], tightness if varies[row] else None) if worth_a_fit[row] else None
        if tried := found and _try(evidence, row, search._replace(best=best), found, x):
            return tried
        if search.best is None and latest.finding:
            compared = Search(Phase.COMPARED, search.costs, best)
            return TryKernel(evidence.untuned, mapped.states_in(None, evidence, row, x), compared, OwnCoordinates())
        return _settled(evidence, best) if search.best else None

    return for_each(chosen, end_trial)


def _are_worth_a_fit(evidence: Evidence, searches: list[Search]) -> np.ndarray:
    counts = trials.Counts.of(evidence.history.samples)
    _, chains, size = evidence.history.samples[0].x.shape
    has_draws = chains * len(evidence.history.samples) >= limits.FEWEST_FITTED_DRAWS
    if evidence.phase is Phase.TRACED or not has_draws:
        return np.zeros(len(searches), bool)
    return np.array([trials.worth_another_fit(each.costs, size, taken(counts, i)) for i, each in enumerate(searches)])


def _fits_poorly(evidence: Evidence, row: int, cost: float) -> bool:
    """If the effects are near a standard normal, what is expensive is no fault of the map."""
    if evidence.phase is not Phase.TRACED or cost <= limits.EXPENSIVE * trials.growth(evidence.size):
        return False
    return bool(mapped.misfits(evidence.block, taken(evidence.chains.states(), row)) > limits.POOR_FIT)


def _trial(evidence: Evidence, row: int, search: Search, next_phase: Phase | None) -> Trial:
    kernel, states = taken((evidence.kernels, evidence.chains.states()), row)
    cost = search.costs[-1]
    if search.finding:
        return Trial(cost, kernel, states, next_phase, search.finding._replace(cost_after=cost))
    return Trial(cost * limits.MAP_PREFERENCE, kernel, states, next_phase, None)


def _is_better(latest: Trial, best: Trial) -> bool:
    """Trials are noisy, so a fit to better draws replaces an earlier fit unless it is clearly more expensive."""
    return latest.cost < best.cost * (limits.TRIAL_NOISE if latest.finding and best.finding else 1)


def _settled(evidence: Evidence, best: Trial) -> Outcome:
    if best.next_phase is not None:
        return TryKernel(evidence.untuned, best.states, Search(best.next_phase), OwnCoordinates())
    event = best.finding or OwnCoordinates()
    return Adopt(apart([best.kernel]), taken(best.states, None), event, finish=not evidence.stage.is_last)


def _curvature_variation(evidence: Evidence, chosen: np.ndarray) -> np.ndarray:
    """In each set that is `chosen`, from a few of its draws. Those at which the density is finite fill any gaps."""
    variation, rows = np.zeros(len(chosen)), np.flatnonzero(chosen)
    if not rows.size:
        return variation
    generators = [evidence.chains.generator(row) for row in rows.tolist()]
    x = np.concatenate([each.x[rows] for each in evidence.history.samples], axis=1, dtype=float)
    few = np.stack(
        [rng.permutation(own)[: limits.FEWEST_FITTED_DRAWS] for own, rng in zip(x, generators, strict=True)], 1
    )
    evaluate = evidence.chains.slopes_of_each(rows, many=evidence.phase.has_map)
    draws = probes.Draws(few, *evaluate(few))
    is_usable = np.isfinite(draws.logdensity + draws.gradient.sum(axis=-1))
    places = np.arange(len(few))[:, None] % np.maximum(is_usable.sum(axis=0), 1)
    usable = np.take_along_axis(np.argsort(~is_usable, axis=0, stable=True), places, 0)
    signs = np.stack([rng.choice([-1.0, 1.0], (3, 1, x.shape[-1])) for rng in generators], axis=-2)
    variation[rows] = probes.curvature_variation(evaluate, taken(draws, (usable, np.arange(len(rows)))), signs)
    return variation


def _searched(evidence: Evidence, row: int, cost: float, tightness: float | None) -> Candidate | None:
    """A map for a funnel of that `tightness`, if there may be one; or for more correlations than a metric holds."""
    is_first = evidence.phase is Phase.AS_WRITTEN
    bearable = (limits.EXPENSIVE if evidence.is_lone else limits.CHEAP) * trials.growth(evidence.size)
    needs_links = is_first and evidence.size > limits.LARGEST_DENSE and cost > bearable
    if tightness is None and not needs_links:
        return None
    x = evidence.chains.generator(row).permutation(maps.draws(evidence, row))
    found = maps.from_program(evidence, row, x) if needs_links else None
    if not found or (tightness is not None and not found.fit.has_funnel):
        found = maps.from_gradients(evidence, row, x, 0 if needs_links else tightness or 0) or found
    is_of_use = found and (found.fit.has_funnel or (needs_links and found.fit.coordinates.elimination.size))
    return found if is_of_use else None


def _try(evidence: Evidence, row: int, search: Search, found: Candidate, x: np.ndarray) -> TryKernel | None:
    """With the chains at the vectors `x`."""
    fit, hierarchies, phase = found
    if not (states := mapped.states_in(fit.coordinates, evidence, row, x)):
        return None
    sentences = findings(fit, hierarchies, evidence.block)
    finding = NewCoordinates(fit.has_funnel, sentences, search.costs[0] if search.costs else 0.0, math.inf)
    refits = search.refits - 1 if search.phase is phase else limits.MOST_REFITS
    search = search._replace(phase=phase, finding=finding, refits=0 if fit.is_exact else refits)
    return TryKernel(mapped.kernel_in(fit.coordinates, evidence.block, evidence.untuned), states, search, finding)
