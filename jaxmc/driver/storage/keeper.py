"""A run's dealings with its directory: what it finds there, whether it may go on from it, and when to save.

The run's state comes and goes as one plain record, a dict of numbers, text and arrays. Only the first host touches the
directory. With no directory, a keeper finds nothing and saves nothing.
"""

import functools
import os
import time
from collections.abc import Callable
from os import PathLike
from typing import Any, NoReturn

from jaxmc.core import numerics
from jaxmc.core.errors import JaxmcError
from jaxmc.core.numerics import Numerics
from jaxmc.core.recipe import Recipe
from jaxmc.core.trees import PyTree
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.directory import Checkpoint, Directory
from jaxmc.driver.storage.identity import Behaviour, Facts
from jaxmc.driver.storage.leaves import forms, refilled

_SHORTEST_INTERVAL, _USUAL_INTERVAL = 1.0, 60.0  # seconds
_SAVING_SHARE = 0.02
_SAME_BOX = "JAXMC_SAME_BLACK_BOX"


def stored_numerics(path: str | PathLike[str] | None) -> Numerics | None:
    """Those of the run in this directory, if there is one."""
    if path is None:
        return None
    directory = Directory(path)
    if not directory.holds_a_run() or (record := directory.read()) is None:
        return None
    float64 = record["facts"]["precision"]["the precision"] == "float64"
    return Numerics(float64, finite_slopes=record["finite_slopes"])


class Keeper:
    """Of a call to `method`, whose `facts()` tell it from others. `answers(record)` says that nothing is left to do."""

    def __init__(
        self,
        path: str | PathLike[str] | None,
        hosts: Hosts,
        method: str,
        facts: Callable[[], Facts],
        answers: Callable[[Checkpoint], bool] = lambda record: record["finished"],
    ) -> None:
        self.directory: Any = None if path is None else Directory(path)
        self.hosts, self.method, self.facts, self._answers = hosts, method, functools.cache(facts), answers
        self.found: Checkpoint | None = None
        self.notes: list[str] = []
        self.recipes: dict[str, Recipe] = {}
        self._began = self._next_save = time.monotonic()

    def open(self) -> None:
        """Take the directory, and refuse it at once if the arguments are another run's."""
        if self.hosts.size > 1:
            own = self.facts() | {"call": {"directory": repr(bool(self.directory))}}
            first = self.hosts.lead(lambda: own)
            self.hosts.each(lambda: _refuse_hosts(identity.changed_facts(first, own)))
        if self.directory:
            self.found = found = self.hosts.lead(self._find)
            if self.directory.damaged:
                self.notes.append(
                    f"Checkpoint {self.directory.damaged[0]} was damaged; the run went on from before it."
                )
            if found:
                if (method := found["method"]) != self.method:
                    self._refuse([f"the method was {method}, and is now {self.method}"])
                self._refuse(identity.changed_facts(found["facts"], self.facts()))

    def close(self) -> None:
        if self.directory:
            self.directory.release()

    def _find(self) -> Checkpoint | None:
        record = self.directory.read() if self.directory.holds_a_run() else None
        if self.answered(record) and not _is_abandoned(record):
            return record  # nothing will be written, so not even a lock
        self.directory.claim()
        if _is_abandoned(self.directory.read()):
            self.directory.clear()
        return self.directory.read()

    @property
    def own_coordinates(self) -> dict[str, bool]:
        """For `Setup.in_own_coordinates`. A stored run keeps those that its states are in."""
        return self.found["own_coordinates"] if self.found else {"angles": True, "smoother": True}

    def answered(self, record: Checkpoint | None) -> bool:
        """Whether this is the end of the very run that is asked for."""
        return record is not None and record["method"] == self.method and self._answers(record)

    def require_same(self, probe: Callable[[Behaviour | None], Behaviour]) -> None:
        """Refuse functions that differ from the stored run's, or between hosts. `probe(old)` uses `old`'s inputs."""
        old = self.found["behaviour"] if self.found else None
        if self.directory or self.hosts.size > 1:
            self.behaviour = probe(old)
            self.recipes = identity.take_recipes(self.behaviour)
        if self.hosts.size > 1:
            own = probe(first := self.hosts.lead(lambda: self.behaviour))
            self.hosts.each(lambda: _refuse_hosts(identity.changed_functions(first, own)))
        if old:
            self.hosts.each(lambda: self._refuse(identity.changed_behaviour(old, self.behaviour)))
            self.hosts.lead(lambda: self._refuse(self._changed_recipes()))
            if (versions := old["versions"]) != self.behaviour["versions"] and not self.answered(self.found):
                self.notes.append(
                    f"The run began under jax {versions['jax']} and jaxmc {versions['jaxmc']}, and went on under other "
                    "versions. Its draws are valid, but need not be bit for bit those of an unbroken run."
                )
            self._schedule(0.0)

    def _changed_recipes(self) -> list[str]:
        assert self.found is not None
        stored = {} if os.environ.get(_SAME_BOX) == "1" else self.found["recipes"]
        changes = [change for name, own in self.recipes.items() for change in own.changes_from(stored.get(name, {}))]
        return [f"{changes[0]} (if the density is the same, set {_SAME_BOX}=1)", *changes[1:]] if changes else []

    def allow_mending(self) -> None:
        """A black box has failed, so the call that goes on may bring other code, if that gives the same values."""
        self.recipes = {}

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            hint = " jaxmc.load opens it as it is." * (self.method == "sample")
            more = f"; and {len(changes) - 6} more" if len(changes) > 6 else ""
            raise JaxmcError(
                f"{self.directory.path} holds a different run: {'; '.join(changes[:6])}{more}. Undo the change to go "
                f"on with that run, or choose another directory.{hint}"
            )

    def restored(self, template: PyTree, name: str, first_axis: int | None = None) -> PyTree:
        """`template` with the leaves found under `name`. Their shapes must be its own from `first_axis` on."""
        assert self.found is not None
        tree = refilled(template, self.found[name])
        if tree is None or (first_axis is not None and forms(tree, first_axis) != forms(template, first_axis)):
            self.outdated(f"the form of its {name}")
        return tree

    def outdated(self, what: str) -> NoReturn:
        assert self.found is not None
        raise JaxmcError(
            f"The run in {self.directory.path} cannot go on under this version of the code, which differs from its "
            f"checkpoint in {what}. Nothing is lost: jaxmc {self.found['behaviour']['versions']['jaxmc']}, which wrote "
            "it, can go on, and jaxmc.load opens the draws of `sample`."
        )

    @property
    def due(self) -> bool:
        return self.directory is not None and time.monotonic() >= self._next_save

    def save(self, record: Callable[[], Checkpoint]) -> None:
        """Write `record()`. Saves are spaced to take a small share of the time, that of making the record included."""
        if self.directory and not self.answered(self.found):
            began = time.monotonic()
            whole = {"method": self.method, "facts": self.facts(), "behaviour": self.behaviour, **record()}
            own = numerics.current()
            whole |= {
                "own_coordinates": self.own_coordinates,
                "finite_slopes": own.finite_slopes,
                "attempt": own.attempt,
            }
            whole["recipes"] = {name: recipe.parts() for name, recipe in self.recipes.items()}
            self.perform(lambda: self.directory.write(whole))
            self._schedule(time.monotonic() - began)

    def perform(self, write: Callable[[], None]) -> None:
        """Write on the first host. A failure reaches all of them, and says what it means for the run."""
        self.hosts.lead(self.directory.writing()(write))

    def _schedule(self, cost: float) -> None:
        now = time.monotonic()
        growing = min((now - self._began) / 20, _USUAL_INTERVAL)
        self._next_save = now + max(_SHORTEST_INTERVAL, growing, cost / _SAVING_SHARE)


def _is_abandoned(record: Checkpoint | None) -> bool:
    """Whether this very call wrote it, under numerics that then proved wrong for the model."""
    return record is not None and record["attempt"] in numerics.current().abandoned


def _refuse_hosts(changes: list[str]) -> None:
    """Processes that were given different models or data would pool their draws into a wrong answer."""
    if changes:
        raise JaxmcError(
            f"Every process must make the same call, but against process 0, {'; '.join(changes[:6])}. For separate "
            "runs, pass devices=jax.local_devices()."
        )
