"""The one loop of warm-up: run a stage, tune, review the remedies that are due, and apply their outcomes."""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies.aids import are_slow
from jaxmc.adaptation.remedies.protocol import (
    Adopt,
    Evidence,
    MoveChains,
    Outcome,
    Phase,
    Remedy,
    Repeat,
    Search,
    TryKernel,
)
from jaxmc.adaptation.stages import BEFORE_ANY, Stage
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.adaptation.tuners.trajectory import have_settled
from jaxmc.core.per_set import apart
from jaxmc.core.trees import taken
from jaxmc.driver.warmup.cohort import Cohort, merged
from jaxmc.driver.warmup.rounds import ChainsInWarmup, extended, run_round, tunes_on_device
from jaxmc.driver.warmup.schedule import START, Review


def next_stage(cohort: Cohort) -> list[Cohort]:
    """What becomes of the cohort, whose sets may part ways. Go on with each until it `is_done`.

    Between two calls a run can be saved.
    """
    plan, number = cohort.plan, cohort.number
    if cohort.searches[0].phase is Phase.UNREAD:
        cohort = cohort.replace(searches=apart([Search(Phase.AS_WRITTEN)] * len(cohort.members)))
        if due := [review for review in plan.reviews if review.after == START]:
            return _after_reviews(cohort, due, BEFORE_ANY)
    steps = plan.lengths[number]
    is_tuning = plan.has_tuner and number < plan.tuning_stages
    if is_tuning and _has_settled(cohort):
        steps = 1  # the tuners see only a round's last step, and the others were there to part it from the one before
    if number >= plan.tuning_stages and cohort.chains.count < plan.chains:
        cohort = cohort.at(taken(cohort.chains.states(), np.s_[:, plan.groups]))  # the superchains fan out
    stats = run_round(cohort.chains, cohort.kernels, cohort.steps, steps, observe=is_tuning)
    cohort = cohort.replace(number=number + 1, steps=cohort.steps + steps)
    if not is_tuning:
        return [cohort]

    is_learned = cohort.searches[0].phase.has_map
    stage = Stage.at(number, plan.tuning_stages, limits.BURN_IN_ENDS if plan.resumes and not is_learned else 0.0)
    if tunes_on_device(cohort, stage):
        seen = Round(stage, cohort.chains.states_on_device(lone=plan.is_lone), stats, reparameterised=is_learned)
        kernels, memories = plan.tuner.update_on_device(cohort.kernels, cohort.memories, seen)
    else:
        seen = Round(stage, cohort.chains.states(), stats, reparameterised=is_learned)
        kernels, memories = plan.tuner.update(cohort.kernels, cohort.memories, seen)
    cohort = cohort.replace(kernels=kernels, memories=memories, history=extended(cohort.history, plan, seen, steps))
    return _after_reviews(cohort, [review for review in plan.reviews if stage.passes(review.after)], stage)


def _has_settled(cohort: Cohort) -> bool:
    if not cohort.plan.may_hasten or not cohort.history.samples:
        return False
    # Long trajectories may mean a funnel or a poor map, which only a full trial can show.
    return not are_slow(cohort.history).any() and have_settled(taken(cohort.memories, 0))


def _after_reviews(cohort: Cohort, due: list[Review], stage: Stage) -> list[Cohort]:
    cohorts = [cohort]
    for review in due:
        cohorts = merged(part for each in cohorts for part in _reviewed(each, review.remedy, stage))
    return cohorts


def _reviewed(cohort: Cohort, remedy: Remedy, stage: Stage) -> list[Cohort]:
    if cohort.number != stage.number + 1:
        return [cohort]
    running = ChainsInWarmup(cohort)
    with np.errstate(all="ignore"):
        outcomes = list(remedy(_evidence(cohort, stage, running)))
    cohort = cohort.replace(chains=running.chains, steps=running.steps)
    if not outcomes:
        return [cohort]
    untouched = cohort.without(np.concatenate([rows for rows, _ in outcomes]))
    return [*untouched, *(_applied(outcome, cohort.only(rows)) for rows, outcome in outcomes)]


def _applied(outcome: Outcome, cohort: Cohort) -> Cohort:
    plan = cohort.plan
    match outcome:
        case Repeat(number):
            return cohort.replace(number=number, repeats=cohort.repeats + 1)
        case MoveChains(sources):
            cohort = cohort.at(taken(cohort.chains.states(), np.s_[:, sources]))
        case TryKernel(kernel, states, search):
            kept = {"steps": cohort.steps, "events": cohort.events, "starts": cohort.starts}
            cohort = Cohort.begun(plan.for_kernel(kernel), cohort.chains, kernel)
            cohort = cohort.replace(searches=apart([search]), **kept)
            cohort = cohort.at(taken(states, None))
        case Adopt(kernels, states, finish=finish):
            kernels = plan.tuner.in_form(kernels, len(cohort.members))
            cohort = cohort.replace(kernels=kernels, number=plan.after_tuning if finish else cohort.number)
            cohort = cohort if states is None else cohort.at(states)
    if outcome.event is None:
        return cohort
    return cohort.replace(events=apart((*earlier, outcome.event) for earlier in cohort.events))


def _evidence(cohort: Cohort, stage: Stage, chains: ChainsInWarmup) -> Evidence:
    plan = cohort.plan
    return Evidence(
        stage=stage,
        kernels=cohort.kernels,
        memories=cohort.memories,
        history=cohort.history,
        searches=cohort.searches,
        events=cohort.events,
        repeats=cohort.repeats,
        chains=chains,
        untuned=plan.kernel,
        block=plan.block,
        size=plan.size,
        is_free=plan.free.length,
        is_lone=plan.is_lone,
        may_aid=plan.free.aids,
        side_by_side=plan.side_by_side,
    )
