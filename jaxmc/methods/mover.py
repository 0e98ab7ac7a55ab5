"""The compiled program that moves particles by one kernel. The level of the density is one of its arguments."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation.tuners.particles import Cloud
from jaxmc.core import numerics
from jaxmc.core.density import Density, UserFunction
from jaxmc.core.kernel import EVENTS, Info, Kernel, KernelState
from jaxmc.core.trees import Position, PyTree, conform
from jaxmc.core.xla import options
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.pointwise import particle_tiling
from jaxmc.driver.engine.program import Program, fitted
from jaxmc.driver.engine.starts import usable
from jaxmc.driver.engine.steps import SEED, WORD, Walker
from jaxmc.driver.engine.target import Model, host_array, host_arrays, tracing
from jaxmc.driver.engine.tiles import Tiling

PILOTS = 256
"""The copies of particles that settings are tried on, which are then thrown away."""


class DensityPath(NamedTuple):
    """A sequence of densities, which differ in their level.

    Attributes:
        draw: the user's function that draws from the first density.
        first_level: the level of the first density.
        density: `density(level, data)`.
        score: `score(position, data)` is the number that a particle's weight depends on.
        log_factor: `log_factor(level, scores)`, in NumPy, is what that density adds to the first.
        first: `first(data, position)` is the first log-density.
        first_name: the argument that the user gave it as, for messages.
    """

    draw: UserFunction
    first_level: float
    density: Callable[[PyTree, PyTree], Density]
    score: Callable[[Position, PyTree], Array]
    log_factor: Callable[[float, np.ndarray], np.ndarray]
    first: Callable[[PyTree, Position], Array]
    first_name: str


class Mover:
    """For `count` particles like `position`, and any settings of a prepared `kernel`. It compiles in the background."""

    def __init__(
        self,
        path: DensityPath,
        model: Model,
        position: Position,
        count: int,
        placement: Placement,
        kernel: Kernel,
        tiling: Tiling | None = None,
    ) -> None:
        def start(shared: PyTree, position: Position) -> KernelState:
            kernel, arrays, level = shared
            density = path.density(level, model.assemble(arrays))
            return kernel.init(density, kernel.cast(density, position))

        def note(_: Info, before: KernelState, after: KernelState, info: Info) -> tuple[Info, Info]:
            events = {name: jnp.asarray(value, np.int32) for name, value in info.items() if name.endswith(EVENTS)}
            return {name: value for name, value in info.items() if name not in events}, events

        def move(shared: PyTree, per_particle: PyTree) -> tuple[Cloud, KernelState, Info]:
            (kernel, arrays, seed, level, counts), (particle, position) = shared, per_particle
            data, state = model.assemble(arrays), starting.of_one((kernel, arrays, level), position)
            walker = Walker(kernel, path.density(level, data), seed, particle)
            state, last, events = walker.fold(note, counts[0], counts[1], state)
            reached = conform("The kernel's step", state.position, position)
            return Cloud(reached, path.score(reached, data)), state, last | events  # type: ignore[arg-type]

        self.arrays, kernel, level = model.arrays, host_arrays(kernel), host_array(0.0)
        with tracing("The kernel"):
            starting = ChainFunction(start, (kernel, model.arrays, level), position)
            self.function = ChainFunction(move, (kernel, model.arrays, SEED, level, SEED), (WORD, position))
        tiling = tiling or particle_tiling(count, starting.largest_array(), PILOTS, chains_last=kernel.chains_last)
        self.program = fitted(
            lambda each: Program.of(self.function, each, options.for_tiles(each.width), placement), tiling
        )

    def run(
        self, kernel: Kernel, cloud: Cloud, level: float, seed: np.ndarray, first: int, steps: int, *, brief: bool
    ) -> PyTree:
        """Steps from number `first` on: the cloud, states and last statistics, or if `brief` the cloud and events."""
        shared = (host_arrays(kernel), self.arrays, seed, host_array(float(level)), np.array([first, steps], np.uint32))
        own = np.arange(len(cloud.scores), dtype=np.uint32), cloud.positions
        if not brief:
            moved = self.program.run(shared, own)
            # Particles that have no gradient cannot leave the place where they lack it.
            if numerics.current().may_guard and usable((moved[1], np.zeros(len(cloud.scores)))).mean() < 0.5:
                raise numerics.UndefinedGradient
            return moved
        return self.program.run(self.program.held(shared), own, keep=_cloud_and_events)


def _cloud_and_events(result: tuple[Cloud, KernelState, Info]) -> tuple[Cloud, Info]:
    return result[0], {name: counts for name, counts in result[2].items() if name.endswith(EVENTS)}
