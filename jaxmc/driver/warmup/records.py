"""A warm-up as plain data for a checkpoint, and back."""

import typing

from jaxmc.adaptation.remedies import coordinates
from jaxmc.adaptation.remedies.events import Event
from jaxmc.adaptation.remedies.protocol import History, Phase, Sample, Search, Trial
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.reparameterisation import level_from_plain
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.storage.leaves import forms, named_leaves, refilled
from jaxmc.driver.warmup.plan import Plan, WarmupState

_EVENTS = {kind.__name__: kind for kind in typing.get_args(Event)}


def plain(plan: Plan, state: WarmupState, *, is_over: bool) -> Checkpoint:
    """What a finished warm-up no longer needs can be far larger than the chains, and is left out."""
    record = _plain_kernel(plan, state.kernel)
    record |= {"step": state.step, "events": [[type(event).__name__, *event] for event in state.events]}
    if is_over:
        return record
    best = state.search.best
    return record | {
        "plan": [plan.superchains, *plan.lengths],
        "memory": named_leaves(state.memory),
        "counts": [state.number, state.repeats],
        "history": state.history,
        "search": [state.search.phase, state.search.costs],
        "best": best and [best.cost, _plain_kernel(plan, best.kernel), named_leaves(best.states), best.next_phase],
    }


def restored(plan: Plan, record: Checkpoint, starts: KernelState, *, is_over: bool) -> WarmupState | None:
    """None if this version has other settings for the kernel, or would go on otherwise."""
    if (state := _with_kernel(plan, record)) is None:
        return None
    events = tuple(_EVENTS[name](*fields) for name, *fields in record["events"])
    state = state._replace(step=record["step"], events=events)
    if is_over:
        return state
    if record.get("plan") != [plan.superchains, *plan.lengths] or set(record["memory"]) != set(
        named_leaves(state.memory)
    ):
        return None
    number, repeats = record["counts"]
    levels, rates, samples = record["history"]
    phase, costs = record["search"]
    return state._replace(
        memory=refilled(state.memory, record["memory"]),
        number=number,
        repeats=repeats,
        history=History(levels, rates, tuple(Sample(*each) for each in samples)),
        search=Search(Phase(phase), tuple(costs), record["best"] and _trial(plan, starts, *record["best"])),
    )


def states_like(plan: Plan, kernel: Kernel, starts: KernelState) -> KernelState:
    """The chains' first states, in the structure that they have under `kernel`."""
    is_learned = plan.free.coordinates and coordinates.levels_of(plan.block, kernel)
    return coordinates.states_like(plan.block, starts) if is_learned else starts


def _plain_kernel(plan: Plan, kernel: Kernel) -> Checkpoint:
    levels = coordinates.levels_of(plan.block, kernel) if plan.free.coordinates else ()
    return {"kernel": named_leaves(kernel), "coordinates": [level.plain() for level in levels]}


def _with_kernel(plan: Plan, record: Checkpoint) -> WarmupState | None:
    levels = [level_from_plain(each) for each in record["coordinates"]]
    fresh = plan.init(coordinates.kernel_in(levels, plan.block, plan.kernel))
    kernel = refilled(fresh.kernel, record["kernel"])
    return None if kernel is None or forms(kernel, 0) != forms(fresh.kernel, 0) else fresh._replace(kernel=kernel)


def _trial(
    plan: Plan, starts: KernelState, cost: float, kernel: Checkpoint, states: Checkpoint, phase: int | None
) -> Trial:
    tuned = _with_kernel(plan, kernel)
    assert tuned is not None
    filled = refilled(states_like(plan, tuned.kernel, starts), states)
    return Trial(cost, tuned.kernel, filled, None if phase is None else Phase(phase))
