"""The checkpoints of `sample`: what goes into one, and how a run is brought back to it."""

import functools

import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import taken
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.load import open_sink
from jaxmc.driver.records import Schema, Streamed
from jaxmc.driver.request import Request
from jaxmc.driver.saving import write_model
from jaxmc.driver.stopping import OpenLength
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.storage.keeper import Keeper
from jaxmc.driver.storage.leaves import named_leaves
from jaxmc.driver.warmup import records
from jaxmc.driver.warmup.cohort import Cohort


class Checkpoints(Keeper):
    def __init__(self, request: Request) -> None:
        def facts() -> identity.Facts:
            return identity.facts_of_setup(request.setup, request.kernel, request.seed, request.settings())

        def answers(record: Checkpoint) -> bool:
            return record["problems"] is not None and record["length"] == [*request.length]

        super().__init__(request.directory, request.placement.hosts, "sample", facts, answers)
        self.request = request

    def open(self) -> None:
        super().open()
        self.request.require_same_length()
        if self.found and not self._open_ended:
            self.request.require_room_for(self.found["record"]["drawn"])

    @property
    def _open_ended(self) -> bool:
        """Whether the stored run has this call's length, and that is one which may outgrow its cap."""
        length = self.request.length
        return isinstance(length, OpenLength) and self.found is not None and self.found["length"] == [*length]

    @property
    def tiling(self) -> Tiling | None:
        """The stored run's, because rounding depends on it."""
        stored = self.found["tiling"] if self.found else {}
        return Tiling(**stored) if {"width", "axis"} <= set(stored) <= set(Tiling._fields) else None

    @property
    def units(self) -> np.ndarray | None:
        """The stored run's, because its states are in them."""
        return self.found["units"] if self.found else None

    def check(self, chains: Chains, kernel: Kernel) -> None:
        """`require_same`, for chains that stand at their starts."""
        self.require_same(functools.partial(identity.behaviour_of_chains, chains, kernel, self.request.track))

    def open_record(self, chains: Chains, *, padded: bool) -> Streamed:
        """Where the draws go."""
        request, found = self.request, self.found
        schema = stored = Schema.of(chains.layout, request.num_chains, request.thin, request.length.cap, padded=padded)
        if found:
            stored = Schema.from_plain(found["schema"], schema.structure)
        self.sink = open_sink(self.directory, stored, request.keep_draws, found and found["record"])
        if found:
            self.hosts.lead(self.sink.verify)
            if stored.stats != schema.stats or stored.leaves != schema.leaves:
                self.outdated("the recorded statistics")
            if not self.answered(found):
                self.perform(self.sink.publish)  # the last process may have ended just before this
        else:
            self.perform(lambda: write_model(self.directory, request.setup.model.origin))
        return Streamed(chains.layout, chains.tiling.axis, self.sink, self.perform)

    def cohort(self, found: Checkpoint, begun: Cohort) -> Cohort | None:
        """The stored one, like that which has just `begun`. None if its warm-up must begin again."""
        self.notes = [*found["storage_notes"], *self.notes]
        starts = taken(begun.chains.states(), 0)
        try:
            cohort = records.restored(begun.plan, begun.chains, found["warmup"], starts)
        except records.Outdated:
            cohort = None
        if cohort is None or self.tiling is None:
            if found["warmed"]:
                self.outdated("the kernel's settings or the tiles")
            self.notes.append(records.BEGAN_AGAIN)
            return None
        states = self.restored(records.states_like(begun.plan, cohort.kernel, starts), "states", 1)
        return cohort.at(taken(states, None)).replace(starts=begun.starts)

    def wanted(self, found: Checkpoint) -> int:
        """The draws a chain to have at the next verdict."""
        length = self.request.length
        same_length = self._open_ended or (found["length"] == [*length] and found["wanted"] <= length.cap)
        return found["wanted"] if same_length else max(length.first, found["record"]["drawn"])

    def write(self, cohort: Cohort, standing: Checkpoint) -> None:
        """Draws first, then the checkpoint that counts them. If `standing` has problems, the run is finished."""

        def record() -> Checkpoint:
            self.perform(self.sink.sync)
            return standing | {
                "schema": self.sink.schema.plain(),
                "keep_draws": self.request.keep_draws,
                "record": self.sink.state,
                "length": self.request.length,
                "tiling": cohort.chains.tiling._asdict(),
                "units": cohort.chains.setup.units,
                "warmup": records.plain(cohort),
                "states": named_leaves(taken(cohort.chains.states(), 0)),
                "storage_notes": self.notes,
            }

        self.save(record)
        self.perform(self.sink.publish)
