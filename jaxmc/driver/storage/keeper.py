"""A job's dealings with its directory: what it finds there, whether it may go on from it, and saving."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.load import open_sink
from jaxmc.driver.records import Schema, Streamed
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.directory import Checkpoint, Directory
from jaxmc.driver.storage.leaves import forms, named_leaves, refilled

if TYPE_CHECKING:
    from jaxmc.driver.job import Job, Request

_SHORTEST_INTERVAL, _USUAL_INTERVAL = 1.0, 60.0  # seconds
_SAVING_SHARE = 0.02


class Keeper:
    """Only the first host touches the directory while the job runs."""

    def __init__(self, request: "Request") -> None:
        self.request, self.hosts = request, request.placement.hosts
        self.directory, self.facts = Directory(request.directory), identity.facts(request)
        self.found: Checkpoint | None = None
        self.notes: list[str] = []
        self.began = self.next_save = time.monotonic()

    def open(self) -> None:
        """Take the directory, and refuse it at once if the arguments are another run's."""
        self.found = self.hosts.lead(self._find)
        if self.directory.damaged:
            self.notes.append(f"Checkpoint {self.directory.damaged[0]} was damaged; the run went on from before it.")
        if self.found:
            self.hosts.each(self._check_arguments)

    def close(self) -> None:
        self.directory.release()

    def _find(self) -> Checkpoint | None:
        if self.directory.holds_a_run() and self._answers(checkpoint := self.directory.read()):
            return checkpoint  # nothing will be written, so not even a lock
        self.directory.claim()
        return self.directory.read()

    def _answers(self, checkpoint: Checkpoint | None) -> bool:
        """Whether this is the end of the very run that is asked for."""
        return bool(
            checkpoint and checkpoint["problems"] is not None and checkpoint["length"] == [*self.request.length]
        )

    def _check_arguments(self) -> None:
        assert self.found is not None
        self._refuse(identity.changed_facts(self.found["facts"], self.facts))
        if (drawn := self.found["record"]["drawn"]) > self.request.length.cap:
            raise JaxmcError(
                f"{self.directory.path} holds {drawn:,} draws a chain, and this call asks for at most "
                f"{self.request.length.cap:,}. Ask for num_draws={drawn} or more, or open it with jaxmc.load."
            )

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            more = f"; and {len(changes) - 6} more" if len(changes) > 6 else ""
            raise JaxmcError(
                f"{self.directory.path} holds a different run: {'; '.join(changes[:6])}{more}. Undo the change to go "
                "on with that run, or choose another directory. jaxmc.load opens it as it is."
            )

    @property
    def tiling(self) -> Tiling | None:
        """The stored run's, because rounding depends on it."""
        stored = self.found["tiling"] if self.found else {}
        return Tiling(**stored) if {"width", "axis"} <= set(stored) <= set(Tiling._fields) else None

    @property
    def units(self) -> Any:
        """The stored run's, because its states are in them."""
        return self.found.get("units") if self.found else None

    def attach(self, job: "Job") -> list[Problem] | None:
        """Bring a job whose chains are at their starts to where the run stands. If that is its end, its problems."""
        request, chains, found = job.request, job.chains, self.found
        self.plan = [job.warmup.pilots, *job.warmup.lengths]
        self.behaviour = identity.behaviour(request, chains, job.warm.kernel, found and found["behaviour"])
        schema = Schema.of(
            chains.layout, request.num_chains, request.thin, request.length.cap, padded=job.warm.kernel.padded
        )
        if found is None:
            self.sink = open_sink(self.directory, schema, request.keep_draws)
            job.record = Streamed(chains.layout, chains.tiling.axis, self.sink, self._perform)
            self.save(job)
            return None

        self.hosts.each(lambda: self._refuse(identity.changed_behaviour(found["behaviour"], self.behaviour)))
        stored = Schema.from_plain(found["schema"], schema.structure)
        self.sink = open_sink(self.directory, stored, request.keep_draws, found["record"])
        self.hosts.lead(self.sink.verify)
        job.record = Streamed(chains.layout, chains.tiling.axis, self.sink, self._perform)
        if stored.stats != schema.stats or stored.leaves != schema.leaves:
            self._outdated("the recorded statistics")
        self._restore(job, found)
        if self._answers(found):
            return [Problem(*problem) for problem in found["problems"]]
        if (versions := found["behaviour"]["versions"]) != self.behaviour["versions"]:
            self.notes.append(
                f"The run began under jax {versions['jax']} and jaxmc {versions['jaxmc']}, and went on under other "
                "versions. Its draws are valid, but need not be bit for bit those of an unbroken run."
            )
        self._perform(self.sink.publish)  # the last process may have ended just before this
        self._schedule(0.0)
        return None

    def _restore(self, job: "Job", found: Checkpoint) -> None:
        warming = not found["warmed"]
        if self.tiling is None or (warming and found["plan"] != self.plan):
            self._outdated("the plan of the warm-up and the tiles")
        template = job.warm if warming else job.warm._replace(memory=None)
        warm, states = refilled(template, found["warm"]), refilled(starts := job.chains.states(), found["states"])
        if warm is None or forms(warm.kernel, 0) != forms(template.kernel, 0):
            self._outdated("the kernel's settings or the tuner's memory")
        if forms(states, 1) != forms(starts, 1):
            self._outdated("the kernel's state")
        job.chains.place(states)
        job.warm, job.warmed, job.groups = warm, not warming, found["groups"]
        same_length = found["length"] == [*self.request.length]
        job.wanted = found["wanted"] if same_length else max(job.wanted, found["record"]["drawn"])
        self.notes = [*found["storage_notes"], *self.notes]
        for phase, seconds in found["timings"].items():
            job.timings[phase] = job.timings.get(phase, 0.0) + seconds

    def _outdated(self, what: str) -> NoReturn:
        assert self.found is not None
        raise JaxmcError(
            f"The run in {self.directory.path} cannot go on under this version of the code, which differs from its "
            f"checkpoint in {what}. Nothing is lost: jaxmc.load opens the draws so far, and jaxmc "
            f"{self.found['behaviour']['versions']['jaxmc']}, which wrote them, can go on."
        )

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, job: "Job", problems: list[Problem] | None = None) -> None:
        """Draws first, then the checkpoint that counts them. With `problems`, the run is finished."""
        began = time.monotonic()
        job.record.flush()
        checkpoint = {
            "facts": self.facts,
            "behaviour": self.behaviour,
            "schema": self.sink.schema.plain(),
            "keep_draws": self.request.keep_draws,
            "record": self.sink.state,
            "length": self.request.length,
            "wanted": job.wanted,
            "tiling": job.chains.tiling._asdict(),
            "units": job.request.setup.units,
            "plan": self.plan,
            "warmed": job.warmed,
            # The tuner's memory can be far larger than the chains, and has no use after warm-up.
            "warm": named_leaves(job.warm._replace(memory=None) if job.warmed else job.warm),
            "states": named_leaves(job.chains.states()),
            "groups": job.groups,
            "notes": job.notes(),
            "storage_notes": self.notes,
            "timings": job.timings,
            "problems": None if problems is None else [[problem.kind, problem.message] for problem in problems],
        }

        def write() -> None:
            self.sink.sync()
            self.directory.write(checkpoint)
            self.sink.publish()

        self._perform(write)
        self._schedule(time.monotonic() - began)

    def share(self) -> None:
        """Let the other hosts read what the first has written."""
        self.sink.state = self.hosts.lead(lambda: self.sink.state)

    def _schedule(self, cost: float) -> None:
        now = time.monotonic()
        growing = min((now - self.began) / 20, _USUAL_INTERVAL)
        self.next_save = now + max(_SHORTEST_INTERVAL, growing, cost / _SAVING_SHARE)

    def _perform(self, write: Callable[[], None]) -> None:
        self.hosts.lead(self.directory.writing()(write))
