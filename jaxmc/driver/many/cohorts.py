"""Where the cohorts of `sample_many` come from: from their starts, or from a checkpoint."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.core.numerics import UndefinedGradient
from jaxmc.core.trees import Position, stacked, taken
from jaxmc.driver.engine import starts, units
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.target import tracing
from jaxmc.driver.request import Request
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.storage.leaves import named_leaves, refilled
from jaxmc.driver.warmup import records
from jaxmc.driver.warmup.cohort import Cohort
from jaxmc.driver.warmup.plan import Plan

# Units are part of a program, so the sets' are rounded to a few. What is left, 2¹⁰ at most, is an ordinary scale.
_UNIT_GRAIN = 20


class Engine(NamedTuple):
    """For the sets that have the same units."""

    plan: Plan
    chains: SetChains


class Cohorts:
    """`most_sets(row_bytes)` is the most sets whose draws the host can hold at once."""

    def __init__(self, request: Request, sets: DataSets, most_sets: Callable[[int], int]) -> None:
        self.request = request
        self.sets = sets
        self._most_sets = most_sets
        self._engines: dict[bytes | None, Engine] = {}
        self.plan, self.chains = self._engine(None)
        """In the user's own units."""

    def _engine(self, scales: np.ndarray | None) -> Engine:
        request, key = self.request, None if scales is None else scales.tobytes()
        if key not in self._engines:
            setup = request.setup if scales is None else units.with_units(request.setup, scales)
            plan = request.plan(setup, lone=False)
            chains = SetChains(
                setup,
                plan.first_settings()[0],
                request.track,
                self.sets,
                request.num_chains,
                request.seed,
                thinned=request.thin > 1,
                placement=request.placement,
                most_sets=self._most_sets,
            )
            self._engines[key] = Engine(plan, chains)
        return self._engines[key]

    def setup(self, number: int) -> Setup:
        """On one set's data, which it inspects."""
        setup = self.request.setup
        model = self.sets.model(setup.model, number)
        inspection = setup.inspection.on_other_data(model, setup.position(0))
        return dataclasses.replace(setup, model=model, inspection=inspection)

    def started(
        self, members: np.ndarray, setup_of: Callable[[int], Setup], refuse: Callable[[int, JaxmcError], None]
    ) -> Iterator[Cohort]:
        """A cohort for each choice of units. `refuse(number, error)` hears of each set that cannot start."""
        setup = self.request.setup
        if not (first := _started(self._engine(units.guessed(setup).units), members, None, setup_of, refuse)):
            return
        rescaled: dict[bytes, list[units.Found]] = {}
        for found in units.searched(setup, first.starts, lambda row: setup_of(first.members[row]).model):
            rounded = 2 ** (_UNIT_GRAIN * np.round(np.log2(found.units) / _UNIT_GRAIN))
            rescaled.setdefault(rounded.tobytes(), []).append(found._replace(units=rounded))
        yield from first.without(np.array([found.row for group in rescaled.values() for found in group], int))
        for group in rescaled.values():
            numbers = first.members[[found.row for found in group]]
            positions = stacked([found.positions for found in group])
            positions = jax.tree.map(lambda leaf: leaf[:, np.arange(self.plan.chains) % leaf.shape[1]], positions)
            if cohort := _started(self._engine(group[0].units), numbers, positions, setup_of, refuse):
                yield cohort

    def restored(self, record: Checkpoint) -> Cohort:
        """From `plain`, or else `records.Outdated`."""
        plan, chains = self._engine(record["units"])
        if (first_states := refilled(chains.starter.shapes, record["starts"])) is None:
            raise records.Outdated
        cohort = records.restored(plan, chains.at(record["members"]), record, first_states)
        if (states := refilled(records.states_like(plan, cohort.kernel, first_states), record["states"])) is None:
            raise records.Outdated
        return cohort.replace(starts=first_states).at(states)


def plain(cohort: Cohort) -> Checkpoint:
    return records.plain(cohort) | {
        "members": cohort.members,
        "units": cohort.chains.starter.setup.units,
        "starts": named_leaves(cohort.starts),
        "states": named_leaves(cohort.chains.states()),
    }


def _started(
    engine: Engine,
    members: np.ndarray,
    positions: Position,
    setup_of: Callable[[int], Setup],
    refuse: Callable[[int, JaxmcError], None],
) -> Cohort | None:
    """Of those `members` that can start: at the user's start, or at these (set, chain, ...) `positions`."""
    chains = engine.chains.at(members)
    begun = chains.starter.on(chains, positions).dispersed(chains.starter.kernel, 0, np.zeros(chains.count))
    rows = []
    for row, (number, possible) in enumerate(zip(members.tolist(), chains.by_set(starts.usable(begun)), strict=True)):
        try:
            setup = setup_of(number)
            _check_start(engine, setup, setup.positions if positions is None else taken(positions, row), possible)
            rows.append(row)
        except UndefinedGradient:
            raise  # the whole call begins again
        except JaxmcError as error:
            refuse(number, error)
    if not rows:
        return None
    chains = chains.at(members[rows])
    starter = chains.starter.on(chains, taken(positions, rows))
    states = chains.by_set(starter.first_states(starter.kernel, chains.count, engine.plan.climb, len(rows)))
    return Cohort.begun(engine.plan, chains.at(chains.members, states)).replace(starts=states)


def _check_start(engine: Engine, setup: Setup, positions: Position, possible: np.ndarray) -> None:
    chain = int(possible.argmin())
    position = jax.tree.map(lambda leaf: np.asarray(leaf[chain % len(leaf)]), positions)
    with tracing("Checking the kernel at the start"):
        engine.chains.starter.kernel.check_start(setup.model.density(), position)
    if not possible.all():
        starts.explain_bad_start(setup.model, position, chain, shared=not setup.own_starts)
