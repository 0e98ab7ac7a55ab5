"""One run of `sample_many`: its blocks in turn, with their checkpoints."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.xla import platform, shortcuts
from jaxmc.driver.block import DONE
from jaxmc.driver.engine.cores import core_count
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.rows import require_draws, require_memory
from jaxmc.driver.engine.supervisor import PHASES, Supervisor, timed
from jaxmc.driver.many.block import ROOM_FOR_REMEDIES, SetBlock
from jaxmc.driver.many.cohorts import Cohorts
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.many.store import BlockFiles, Blocks
from jaxmc.driver.records import Schema
from jaxmc.driver.request import Request
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.keeper import Keeper
from jaxmc.driver.warmup.records import BEGAN_AGAIN, Outdated

_BLOCK_BYTES, _ACCELERATOR_BLOCK_BYTES = 2**28, 2**30  # of draws, for each device
_FEWEST_TILES = 4  # in a block on a CPU


class ManyJob:
    def __init__(self, request: Request, sets: DataSets, labels: list[Any]) -> None:
        self.sets, self.labels, self.hosts = sets, labels, request.placement.hosts
        warmup = request.setup.kernel.default_warmup if request.num_warmup is None else request.num_warmup
        length = request.length.countable(warmup + ROOM_FOR_REMEDIES, request.thin)
        self.request = dataclasses.replace(request, length=length)
        self.keeper = Keeper(request.directory, self.hosts, "sample_many", self._facts, lambda record: False)
        self.supervisor = Supervisor(request.placement, request.progress, self.keeper)
        self.files: Any = self.keeper.directory and BlockFiles(self.keeper.directory)
        self.timings = dict.fromkeys(PHASES, 0.0)
        self.blocks = Blocks(self.files)
        self.problems: dict[int, list[Problem]] = {}
        """Of each finished set."""

    def _facts(self) -> identity.Facts:
        request, setup = self.request, self.request.setup
        # Moments cannot be extended, since their draws are gone.
        settings = request.settings() | ({} if request.keep_draws else {"the length": repr(request.length)})
        every_set = identity.facts(request.kernel, request.seed, self.sets.whole, setup.support, settings)
        return identity.facts_of_setup(setup, request.kernel, request.seed, settings) | every_set

    def run(self) -> Runs:
        with self.supervisor:
            with timed(self.timings, "compile"):
                self._set_up()
            with self.supervisor.signals:
                for first in range(0, self.sets.count, self.block_size):
                    if not self.supervisor.stopping:
                        self._run_block(range(first, min(first + self.block_size, self.sets.count)))
                if not self.supervisor.stopping:
                    self.save()
                    self.supervisor.progress.finish()
        return self._result()

    def _set_up(self) -> None:
        setup = self.request.setup.in_own_coordinates(self.request.kernel, **self.keeper.own_coordinates)
        self.request = dataclasses.replace(self.request, setup=setup)
        request, setup, found = self.request, self.request.setup, self.keeper.found
        request.require_same_length()
        if self.files and not found and self.hosts.lead(self.files.any):
            raise JaxmcError(
                f"{self.keeper.directory.path} holds draws, but no sound checkpoint that says what they are of. Choose "
                "another directory."
            )
        self.cohorts = Cohorts(request, self.sets, self._most_sets)
        chains = self.cohorts.chains
        if not found:
            request.require_exact(setup)
        require_draws(chains.layout, kept=request.keep_draws)
        batch = chains.tiling.width * request.placement.size
        tiles = max(_FEWEST_TILES, 2 * core_count()) if platform.on_cpu() and request.placement.size == 1 else 1
        size = batch * min(tiles, max(self._most_sets(chains.layout.row_bytes) // batch, 1))
        self.block_size = found["block_size"] if found else size
        held = self.sets.count if request.keep_draws and not self.files else min(self.block_size, self.sets.count)
        require_memory(chains.layout, held * request.num_chains, request.length.first)
        self.schema = Schema.of(chains.layout, request.num_chains, request.thin, 0, padded=setup.kernel.padded)
        self.keeper.require_same(
            lambda old: identity.behaviour(
                setup.model,
                request.track,
                identity.scattered(setup, chains.starter.kernel),
                chains.chunk.advance.program,
                old,
            )
        )
        chains.program.compiled.result()
        if found:
            self.timings |= found["timings"]
        else:
            self.save()

    def _most_sets(self, row_bytes: int) -> int:
        """In a block. It goes by no length, so that a run that is extended has the tiles of an unbroken one."""
        room = (_BLOCK_BYTES if platform.on_cpu() else _ACCELERATOR_BLOCK_BYTES) * self.request.placement.size
        return max(room // (row_bytes * self.request.num_chains * 500), 2 * self.request.placement.size)

    def _run_block(self, numbers: range) -> None:
        block = SetBlock(self, numbers)
        is_filed = bool(self.files) and self._restore(block) and block.next_step() is None
        is_done = block.go_on()
        if self.files and is_done and not is_filed:
            record = block.record()
            self.keeper.perform(lambda: self.files.write(record))
        if not self.files or not is_done:
            self.blocks.in_memory[numbers.start] = block.result()
        self.blocks.examples |= {each.members.min(): jax.tree.map(np.copy, each.kernel) for each in block.tuned}
        self.problems |= {number: fit.problems for number, fit in block.fits.items() if fit.stage == DONE}

    def pause(self, block: SetBlock) -> None:
        steps = sum(self.cohorts.plan.lengths) + self.request.length.first * self.request.thin
        before = block.numbers.start // self.block_size * steps
        total = -(-self.sets.count // self.block_size) * steps
        self.supervisor.progress.detail = f"{len(self.problems):,} of {self.sets.count:,} data sets done"
        self.supervisor.pause("sampling", before + block.steps_taken(), total, lambda: self.save(block))

    def _restore(self, block: SetBlock) -> bool:
        """From its file or from the checkpoint, whichever has gone further. True if its file is up to date."""
        first = block.numbers.start
        filed, saved = self.hosts.lead(lambda: self.files.read(first)), (self.keeper.found or {}).get("block")
        records = [record for record in (filed, saved) if record and record["first"] == first]
        if not records:
            return False
        record = max(records, key=lambda each: sum(fit["drawn"] for fit in each["fits"]["fields"]))
        self.request.require_room_for(max(fit["drawn"] for fit in record["fits"]["fields"]))
        try:
            is_whole = block.restore(record)
        except Outdated:
            self.keeper.outdated("the kernel's settings or states")
        if not is_whole:
            self.keeper.notes.append(BEGAN_AGAIN)
        return record is filed and record["length"] == [*self.request.length]

    def save(self, block: SetBlock | None = None) -> None:
        self.keeper.save(
            lambda: {
                "schema": self.schema.plain(),
                "keep_draws": self.request.keep_draws,
                "length": self.request.length,
                "labels": self.labels,
                "block_size": self.block_size,
                "timings": self.timings,
                "block": block and block.record(),
            }
        )

    def _result(self) -> Runs:
        failed = [found[0] for found in self.problems.values() if found and found[0].kind == "bad_start"]
        if len(failed) == self.sets.count:
            raise JaxmcError(f"No data set can start. In the first: {failed[0].message}")
        unfinished = [
            Problem("interrupted", f"The run was interrupted before it had ended. {self.supervisor.advice()}")
        ]
        notes = shortcuts.notes() + self.keeper.notes
        if self.files:
            self.hosts.lead(lambda: None)  # so that the other hosts can read what the first has written
            notes += [f"The file {name} was damaged, so its data sets were drawn again." for name in self.files.damaged]
        return Runs(
            labels=self.labels,
            notes=notes,
            timings=self.timings,
            _problems=[self.problems.get(number, unfinished) for number in range(self.sets.count)],
            _finished=frozenset(self.problems),
            _blocks=self.blocks,
            _block_size=self.block_size,
            _schema=self.schema,
            _keep_draws=self.request.keep_draws,
            _least_draws=self.request.length.first,
            _sets=self.sets,
            _origin=self.request.setup.model.origin,
        )
