"""The one loop of warm-up: run a stage, tune, review the remedies that are due, and apply their outcomes."""

import jax
import numpy as np

from jaxmc.adaptation.remedies.protocol import Adopt, Evidence, MoveChains, Outcome, Phase, Repeat, TryKernel
from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import taken
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.warmup.plan import Plan, WarmupState
from jaxmc.driver.warmup.rounds import ChainsInWarmup, extended, run_round


def next_stage(plan: Plan, state: WarmupState, chains: Chains) -> WarmupState:
    """Call this until `plan.is_done(state)`. Between two calls a run can be saved."""
    number = state.number
    steps = plan.lengths[number]
    if number >= plan.tuning_stages and chains.count < plan.chains:
        chains.place(taken(chains.states(), plan.groups))  # the superchains fan out
    stats = run_round(chains, state.kernel, state.step, steps, observe=bool(plan.tuner))
    state = state._replace(number=number + 1, step=state.step + steps)
    if not plan.tuner or number >= plan.tuning_stages:
        return state

    stage = Stage.at(number, plan.tuning_stages)
    seen = Round(stage, chains.states(), stats, reparameterised=state.search.phase is Phase.LEARNED)
    kernel, memory = plan.tuner.update(state.kernel, state.memory, seen)
    state = state._replace(kernel=kernel, memory=memory, history=extended(state.history, plan, seen, steps))

    for review in plan.reviews:
        if stage.passes(review.after) and state.number == number + 1:
            running = ChainsInWarmup(chains, plan.block, state.step)
            with np.errstate(all="ignore"):
                outcome = review.remedy(_evidence(plan, state, stage, running))
            state = _applied(outcome, plan, state._replace(step=running.step), chains)
    return state


def _applied(outcome: Outcome | None, plan: Plan, state: WarmupState, chains: Chains) -> WarmupState:
    match outcome:
        case None:
            return state
        case Repeat(number):
            return state._replace(number=number, repeats=state.repeats + 1)
        case MoveChains(sources):
            chains.place(taken(chains.states(), sources))
        case TryKernel(kernel, states, search):
            fresh = plan.init(kernel)
            place(chains, state.kernel, fresh.kernel, states)
            state = fresh._replace(step=state.step, search=search, events=state.events)
        case Adopt(kernel, states, finish=finish):
            if states is not None:
                place(chains, state.kernel, kernel, states)
            state = state._replace(kernel=kernel, number=plan.after_tuning if finish else state.number)
    return state._replace(events=(*state.events, outcome.event)) if outcome.event else state


def place(chains: Chains, old: Kernel, new: Kernel, states: KernelState) -> None:
    """A kernel in other coordinates needs another program."""
    if jax.tree.flatten(jax.tree.map(np.shape, old)) == jax.tree.flatten(jax.tree.map(np.shape, new)):
        chains.place(states)
    else:
        chains.change_kernel(new, states)


def _evidence(plan: Plan, state: WarmupState, stage: Stage, chains: ChainsInWarmup) -> Evidence:
    return Evidence(
        stage=stage,
        kernel=state.kernel,
        memory=state.memory,
        history=state.history,
        search=state.search,
        events=state.events,
        repeats=state.repeats,
        chains=chains,
        untuned=plan.kernel,
        block=plan.block,
        size=plan.size,
        is_free=plan.free.length,
    )
