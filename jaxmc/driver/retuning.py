"""Remedies that need more than a stage of warm-up shows: a verdict on the draws, or the weights of a proposal."""

import dataclasses

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import aids
from jaxmc.adaptation.remedies.events import LightProposal, ManyModes, MinorMode, Retuned, StuckChains
from jaxmc.core.combinator import nested_kernels
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.per_set import apart, is_apart, together
from jaxmc.core.trees import taken
from jaxmc.driver.checks.proposal_tails import proposal_problems
from jaxmc.driver.warmup.cohort import Cohort
from jaxmc.driver.warmup.slopes import slopes_of
from jaxmc.kernels.hamiltonian.dynamics import Dynamics
from jaxmc.kernels.independence import proposes_independently

# Not divergences: retries are their remedy, and drawing until there are none would only hide them.
_MENDED_BY_TUNING = {"frozen_chain", "multimodal", "r_hat", "stopped_early"}


def retuned(cohort: Cohort, problems: list[Problem], steps: int) -> Cohort | None:
    """One set's warm-up anew, if its draws ended with problems that one may mend. They took so many `steps`.

    Each chain begins where it now stands, so warm-up sees whatever the draws have met, and every remedy is open again.
    """
    plan, (events,) = cohort.plan.unaided, cohort.events
    kinds = sorted({problem.kind for problem in problems} & _MENDED_BY_TUNING)
    is_free = plan.free.aids and plan.free.length and plan.free.copies
    if not kinds or not is_free or any(isinstance(event, Retuned | ManyModes) for event in events):
        return None
    if any(map(_ended_slow, nested_kernels(cohort.kernel))) or any(each.kind == "tree_depth" for each in problems):
        return None
    x = plan.block.state_in(cohort.chains.states()).vector[0]
    values, gradients = slopes_of(plan.block, cohort.chains, 0)(x)
    if not np.isfinite(values + gradients.sum(axis=1)).all():
        return None
    states = taken(cohort.starts, np.s_[:, np.zeros(len(x), int)])
    (inner,) = states.inner
    inner.position[0], inner.logdensity[0], inner.gradient[0] = x, values, gradients
    moves = [event for event in events if isinstance(event, StuckChains | MinorMode)]
    fresh = Cohort.begun(plan, cohort.chains).at(states)
    return fresh.replace(steps=cohort.steps + steps, starts=cohort.starts, events=apart([(*moves, Retuned(kinds))]))


def _ended_slow(kernel: Kernel) -> bool:
    """Then warm-up has met the difficulty already, and another would be as long and end no better."""
    if not isinstance(kernel, Dynamics) or kernel.trajectory_length is None:
        return False
    return bool(kernel.trajectory_length > limits.MOST_RETUNED_STEPS * kernel.step_size)


def defended(cohort: Cohort) -> list[Cohort]:
    """At the end of warm-up. A set's independence samplers get a defence if their weights need one, and it suffices."""
    if not cohort.is_done or not proposes_independently(cohort.kernel):
        return [cohort]

    def has_heavy_weights(row: int, kernel: Kernel) -> bool:
        setup = dataclasses.replace(cohort.chains.setup, model=cohort.chains.model(row))
        return any(proposal_problems(setup, kernel, lambda: taken(cohort.chains.states(), row), limits.DEFENDED_DRAWS))

    def gains(row: int) -> bool:
        return has_heavy_weights(row, cohort.kernel) and not has_heavy_weights(row, aids.with_defences(cohort.kernel))

    rows = np.flatnonzero([gains(row) for row in range(len(cohort.members))])
    if not rows.size:
        return [cohort]
    due = cohort.only(rows)
    kernels = apart(aids.with_defences(taken(cohort.kernels, row)) for row in rows)
    events = apart((*earlier, LightProposal()) for earlier in due.events)
    due = due.replace(kernels=kernels if is_apart(cohort.kernels) else together(kernels), events=events)
    return [*cohort.without(rows), due.at(due.chains.states())]
