"""Where a warm-up stands."""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import PyTree
from jaxmc.driver.engine.steps import FIRST_STEP


class WarmupState(NamedTuple):
    """With the chains' states, all that is needed to go on. It is a pytree of numbers and arrays."""

    kernel: Kernel
    memory: PyTree
    rounds: int = 0
    step: int = FIRST_STEP
    recent: np.ndarray = np.zeros((0, 2, 0))
    """The log-densities and acceptance rates of the last few rounds, as (round, 2, chain)."""
    repeats: int = 0
    restarted: np.ndarray = np.zeros(0, int)
    search: dict[str, Any] = {}
    """For modes of no mass and for better coordinates. It is plain data: the "trial" so far, the "costs" of earlier
    trials, the "best" of those to go back to, and "notes"."""

    def notes(self) -> list[str]:
        return restart_notes(self.restarted) + self.search.get("notes", [])

    def begun_again(self, fresh: "WarmupState", **search: Any) -> "WarmupState":
        """A `fresh` warm-up that follows on from this one."""
        return fresh._replace(step=self.step, restarted=self.restarted, search=search)


def restart_notes(chains: np.ndarray) -> list[str]:
    note = (
        f"Chains {chains.tolist()} fell far behind early in warm-up, and went on from other chains' positions. To "
        "follow them instead, give the starts with jaxmc.per_chain."
    )
    return [note] * bool(chains.size)
