"""A cohort's warm-up as plain data for a checkpoint, and back. The chains' states are left to the caller."""

import typing

import jax
import numpy as np

from jaxmc.adaptation.remedies import aids, mapped
from jaxmc.adaptation.remedies.events import Event, NewCoordinates
from jaxmc.adaptation.remedies.protocol import History, Phase, Sample, Search, Trial
from jaxmc.adaptation.tuners.on_device import Held
from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet, apart, is_apart, repeated
from jaxmc.core.trees import PyTree, taken
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.storage.leaves import forms, named_leaves, refilled
from jaxmc.driver.warmup.cohort import Cohort
from jaxmc.driver.warmup.plan import Plan
from jaxmc.kernels.aids.jumps import Jumps
from jaxmc.kernels.aids.slices import Slices, SlicesAndJumps
from jaxmc.kernels.aids.tails import Tails
from jaxmc.kernels.aids.wall import Wall
from jaxmc.kernels.independence import is_defended

BEGAN_AGAIN = "The run was stopped in a warm-up that this version plans otherwise, so that began again."
_EVENTS = {kind.__name__: kind for kind in typing.get_args(Event)}
_AIDS = {kind.__name__: kind for kind in (Jumps, Slices, SlicesAndJumps, Tails, Wall)}


class Outdated(Exception):
    """This version has other settings for the kernel, or would go on otherwise."""


def plain(cohort: Cohort) -> Checkpoint:
    plan = cohort.plan
    record = _plain_kernels(plan, cohort.kernels) | {
        "is_done": cohort.is_done,
        "steps": cohort.steps,
        "events": [[[type(event).__name__, *event] for event in own] for own in cohort.events],
    }
    if cohort.is_done:
        return record
    return record | {
        "plan": [plan.superchains, *plan.lengths],
        "number": cohort.number,
        "memories": _plain_sets(cohort.memories),
        "repeats": cohort.repeats,
        "history": cohort.history,
        "searches": [each._replace(best=each.best and _plain_trial(plan, each.best)) for each in cohort.searches],
    }


def restored(plan: Plan, chains: Chains, record: Checkpoint, starts: KernelState) -> Cohort:
    """On `chains` that are yet to be placed. `starts` shows the form of the states in the user's coordinates."""
    sets = len(record["steps"])
    kernels, memory = _kernels(plan, record, sets)
    plan = plan.for_kernel(taken(kernels, 0))
    events = apart(tuple(_EVENTS[name](*fields) for name, *fields in own) for own in record["events"])
    cohort = Cohort(plan=plan, chains=chains, kernels=kernels, steps=record["steps"], events=events)
    if record["is_done"]:
        return cohort.finished()
    if record.get("plan") != [plan.superchains, *plan.lengths]:
        raise Outdated
    levels, rates, samples = record["history"]
    searches = (_search(plan, starts, each) for each in record["searches"])
    return cohort.replace(
        number=record["number"],
        memories=refilled_sets(memory, record["memories"], sets),
        repeats=record["repeats"],
        history=History(levels, rates, tuple(Sample(*each) for each in samples)),
        searches=apart(searches),
    )


def states_like(plan: Plan, kernel: Kernel, starts: KernelState) -> KernelState:
    """The chains' first states, in the structure that they have under `kernel`."""
    is_learned = plan.free.coordinates and mapped.coordinates_of(plan.block, kernel)
    states = mapped.states_like(plan.block, starts) if is_learned else starts
    return aids.aided_states(states) if plan.free.aids and aids.aid_of(kernel) else states


def refilled_sets(template: PyTree, stored: Checkpoint | list[Checkpoint], sets: int) -> PerSet:
    """From one set's `template`."""
    if isinstance(stored, list):
        return apart(_refilled(template, each) for each in stored)
    return _refilled(repeated(template, sets), stored)


def _refilled(template: PyTree, stored: Checkpoint) -> PyTree:
    if (tree := refilled(template, stored)) is None and template is not None:
        raise Outdated
    return tree


def _plain_sets(values: PerSet) -> Checkpoint | list[Checkpoint]:
    if is_apart(values):
        return [_plain_leaves(each) for each in values]
    return _plain_leaves(values)


def _plain_leaves(tree: PyTree) -> Checkpoint:
    return named_leaves(jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, Held) else leaf, tree))


def _plain_kernels(plan: Plan, kernels: PerSet) -> Checkpoint:
    """The first set's coordinates give the structure that they all have."""
    first = taken(kernels, 0)
    coordinates = mapped.coordinates_of(plan.block, first) if plan.free.coordinates else None
    aid = aids.aid_of(first) if plan.free.aids else None
    return {
        "kernels": _plain_sets(kernels),
        "coordinates": coordinates and coordinates.plain(),
        "aid": aid and [type(aid).__name__, aid.settings()],
        "retries": plan.free.retries and aids.with_retries(first, 1) is first,
        "defences": is_defended(first),
    }


def _kernels(plan: Plan, record: Checkpoint, sets: int) -> tuple[PerSet, PyTree]:
    """And the memory that such a kernel begins with."""
    coordinates = ConditionalMap.from_plain(record["coordinates"]) if record["coordinates"] else None
    untuned = mapped.kernel_in(coordinates, plan.block, plan.kernel)
    if aid := record.get("aid"):
        untuned = aids.aided(untuned, _AIDS[aid[0]](kernels=(), **aid[1]))
    fresh, memory = plan.for_kernel(untuned).first_settings(untuned)
    if record.get("retries"):
        fresh = aids.with_retries(fresh, plan.side_by_side)
    if record.get("defences"):
        fresh = aids.with_defences(fresh)
    kernels = refilled_sets(fresh, record["kernels"], sets)
    if forms(taken(kernels, 0), 0) != forms(fresh, 0):
        raise Outdated
    return kernels, memory


def _search(plan: Plan, starts: KernelState, stored: PyTree) -> Search:
    phase, costs, best, finding, refits = stored
    trial = best and _trial(plan, starts, best)
    return Search(Phase(phase), tuple(costs), trial, finding and NewCoordinates(*finding), refits)


def _plain_trial(plan: Plan, trial: Trial) -> list[object]:
    cost, kernel, states, *others = trial
    return [cost, _plain_kernels(plan, apart([kernel])), named_leaves(states), *others]


def _trial(plan: Plan, starts: KernelState, stored: PyTree) -> Trial:
    cost, kernels, states, phase, finding = stored
    (kernel,), _ = _kernels(plan, kernels, 1)
    filled = _refilled(states_like(plan, kernel, starts), states)
    return Trial(cost, kernel, filled, None if phase is None else Phase(phase), finding and NewCoordinates(*finding))
