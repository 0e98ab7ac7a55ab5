"""The arguments of `sample`, and the state of its run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import PyTree
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.stopping import Length
from jaxmc.driver.warmup.state import WarmupState


@dataclasses.dataclass(frozen=True)
class Request:
    """`sample`'s arguments, checked and with defaults filled in."""

    setup: Setup
    track: Callable[..., PyTree] | None
    num_chains: int
    num_warmup: int | None
    length: Length
    thin: int
    seed: np.ndarray
    progress: bool | None
    placement: Placement
    directory: Any
    keep_draws: bool
    reparameterise: bool
    kernel: Kernel
    """As it was given."""


@dataclasses.dataclass
class Standing:
    """How far a run has come. With the chains' states and the draws, it is all that a checkpoint restores."""

    warm: WarmupState
    groups: np.ndarray | None
    """For each chain, the pilot that it descends from."""
    wanted: int
    """The draws a chain to have at the next verdict."""
    timings: dict[str, float]
    warmed: bool = False
