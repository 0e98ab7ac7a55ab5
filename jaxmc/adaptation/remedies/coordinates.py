"""The search for coordinates in which a hierarchy has no funnel.

The last rounds of a warm-up are its trial. If that was expensive and the density's curvature varies, new coordinates
are fitted to the trial's draws and warm-up is run again in them. Better draws reach further, so this is repeated. The
coordinates of the cheapest trial are kept, which may be the user's own.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.funnels import fit, probes, series
from jaxmc.adaptation.remedies.events import NewCoordinates
from jaxmc.adaptation.remedies.findings import findings
from jaxmc.adaptation.remedies.protocol import Adopt, Evidence, Outcome, Phase, Sample, Search, Trial, TryKernel
from jaxmc.adaptation.tuners.metric import LARGEST_DENSE
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.reparameterisation import Level, to_original, to_standardised
from jaxmc.core.series import Series
from jaxmc.diagnostics import ess
from jaxmc.kernels.base.reparameterised import Reparameterised, ReparameterisedState
from jaxmc.kernels.gradient_blocks import GradientBlock


def review_series(evidence: Evidence) -> Outcome | None:
    """Early, in a model too large for a dense metric, which would take a series' correlation."""
    if evidence.search.phase is not Phase.AS_WRITTEN or evidence.block.kernel.transform.size <= LARGEST_DENSE:
        return None
    # So short a trial looks cheaper than it is, so if the series does worse, the search goes on.
    return _end_trial(evidence, math.inf, Phase.SERIES_DROPPED)


def review_long_trajectories(evidence: Evidence) -> Outcome | None:
    """Cut a warm-up short for a tight funnel, if the rest of it would be expensive."""
    gradients = sum(each.gradients / each.steps for each in evidence.history.samples[-4:])
    if not evidence.search.is_open or gradients <= 4 * limits.LONG_TRAJECTORY:
        return None
    return _end_trial(evidence, limits.TIGHT_FUNNEL, Phase.SETTLED)


def review_trial(evidence: Evidence) -> Outcome | None:
    """At the end of a warm-up."""
    return None if evidence.search.phase is Phase.SETTLED else _end_trial(evidence, None, None)


def _end_trial(evidence: Evidence, tightness: float | None, next_phase: Phase | None) -> Outcome | None:
    """Begin a warm-up in newly fitted coordinates, or settle on the best so far."""
    trial = evidence.history.samples
    costs = (*evidence.search.costs, trial_cost(trial))
    latest = Trial(costs[-1], evidence.kernel, evidence.chains.states(), next_phase)
    best = latest if evidence.search.best is None or latest_is_best(costs) else evidence.search.best
    if worth_another_fit(costs, trial):
        tightness = tightness or (limits.SLIGHT_FUNNEL if costs[0] > limits.EXPENSIVE else limits.TIGHT_FUNNEL)
        first = evidence.chains.slopes(many=len(costs) > 1)
        levels = fitted(first, evidence.chains.slopes(many=True), trial, tightness, evidence.chains.generator())
        if levels and (states := states_in(levels, evidence.block, latest.states, evidence.chains.slopes())):
            return TryKernel(
                kernel_in(levels, evidence.block, evidence.untuned), states, Search(Phase.LEARNED, costs, best)
            )
    if best is not latest and best.next_phase is not None:
        return TryKernel(evidence.untuned, best.states, Search(best.next_phase))
    event = None
    if kept := levels_of(evidence.block, best.kernel):
        has_funnel = not all(isinstance(level, Series) for level in kept)
        event = NewCoordinates(has_funnel, findings(kept, evidence.block), costs[0], best.cost)
    return Adopt(best.kernel, best.states, event)


def trial_cost(trial: Sequence[Sample]) -> float:
    """About the gradients for an effective draw of the slowest scalar, and more if any trajectory diverged."""
    trial = trial[len(trial) // 4 :]
    x = np.stack([each.x for each in trial], axis=1).astype(float)
    # Rounds apart, the slowest scalars are those that have moved least.
    moved = np.mean(np.diff(x[:, ::4], axis=1) ** 2, axis=(0, 1)) / (x.var(axis=(0, 1)) + 1e-300)
    x = x[..., np.argsort(moved)[: limits.JUDGED_PARAMETERS]]
    least = np.fmin.reduce(
        [ess(each) for each in (x, np.abs(x - np.median(x, axis=(0, 1))))], axis=None, initial=x[..., 0].size
    )
    steps, gradients, divergences = _totals(trial)
    # The least of many estimates is below the number of draws even where they are independent.
    time = 1 + steps / len(trial) * max(x[..., 0].size / least - 1.4, 0)
    return float(time * gradients / steps * (1 + min(divergences * len(x), 4)))


def _totals(trial: Sequence[Sample]) -> list[float]:
    """The steps, the gradients and the divergences of a mean chain."""
    return [sum(counts) for counts in zip(*(each[2:] for each in trial), strict=True)]


def latest_is_best(costs: Sequence[float]) -> bool:
    """Trials are noisy, so a fit to better draws replaces an earlier fit unless it is clearly more expensive."""
    return costs[-1] < min([costs[0], *(limits.TRIAL_NOISE * cost for cost in costs[1:-1])])


def worth_another_fit(costs: Sequence[float], trial: Sequence[Sample]) -> bool:
    """After trials of these costs, the first of them in the user's own coordinates and the last of them `trial`."""
    size = trial[0].x.shape[1]
    steps, gradients, divergences = _totals(trial)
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
    evaluate: Evaluate, at_length: Evaluate, trial: Sequence[Sample], tightness: float, rng: np.random.Generator
) -> list[Level]:
    """Coordinates for the trial's draws, or none if they show no series, nor a funnel of that `tightness`.

    `at_length` gives what `evaluate` does, and is used only once a funnel has been found.
    """
    x = np.concatenate([each.x for each in trial]).astype(float)
    x = x[rng.permutation(len(x))[: max(limits.MOST_FITTED_ENTRIES // x.shape[1], 96)]]
    if len(x) < limits.FEWEST_FITTED_DRAWS:
        return []
    few = fit.evaluated(evaluate, x[: limits.FEWEST_FITTED_DRAWS])
    if len(few.x) < 2:
        return []
    varies = (
        tightness < math.inf
        and probes.curvature_variation(evaluate, few, rng) >= limits.CURVATURE_VARIATION * tightness
    )
    try:
        # Where the metric is dense it takes a series' correlation, and a family reaches further into its funnel.
        found = x.shape[1] > LARGEST_DENSE and series.fit(evaluate, few, rng.spawn(1)[0])
        below: list[Level] = [found] if found else []
        if not varies or (found and x.shape[1] - np.size(found.children) < limits.FEWEST_BESIDE_A_SERIES):
            return below
        return [*below, *fit.fit(evaluate, at_length, x, rng, limits.TIGHT_FUNNEL if found else tightness, below)]
    except np.linalg.LinAlgError:  # gradients beyond the range of the arithmetic
        return []


def levels_of(block: GradientBlock, kernel: Kernel) -> tuple[Level, ...]:
    own = block.kernel_in(kernel)
    return own.families if isinstance(own, Reparameterised) else ()


def kernel_in(levels: Sequence[Level], block: GradientBlock, kernel: Kernel) -> Kernel:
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
    new = ReparameterisedState(**vars(old), original=old.vector, log_determinant=old.vector[:, 0])
    return block.with_state(states, new)
