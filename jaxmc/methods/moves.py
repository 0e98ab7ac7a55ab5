"""How particles move at each level: by a kernel's steps, by the jumps of `jumps.py`, or by both.

Each is tuned on pilots, which are copies of a few particles, and are then thrown away.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.mixtures.mass import RowDensity
from jaxmc.adaptation.tuners import particles
from jaxmc.adaptation.tuners.particles import Cloud, ParticleTuner
from jaxmc.core.kernel import Info, Kernel
from jaxmc.core.trees import PyTree, taken
from jaxmc.methods.jumps import Guide, Jumps
from jaxmc.methods.mover import PILOTS, Mover
from jaxmc.methods.tally import Tally


class Stage(NamedTuple):
    """The next level, and the (replicate, particle) log weights that lead there, not all zero.

    A `guide` knows of modes at that level that the particles may lack, and the `summits` are rows that may lie in
    others.
    """

    level: float
    log_weights: np.ndarray
    guide: Guide | None = None
    summits: np.ndarray | None = None


class Trial(NamedTuple):
    """What pilots show of a tuned move."""

    steps: int
    has_mixed: bool
    pilots: Cloud


class Moves:
    """They add to the population's `tally`, and draw from its `generator`. Given `steps` are never changed."""

    def __init__(
        self,
        mover_for: Callable[[Kernel], Mover],
        steps: int | None,
        seed: np.ndarray,
        generator: np.random.Generator,
        tally: Tally,
    ) -> None:
        self.steps = steps
        self.jumps: Jumps | None = None
        self._mover_for = mover_for
        self._seed = seed
        self._generator = generator
        self._tally = tally

    def use(self, tuner: ParticleTuner) -> None:
        """Step by this tuner's kernel, whose program compiles from the first call of `mover`."""
        self.tuner = tuner
        self.mover = functools.cache(lambda: self._mover_for(tuner.kernel))

    def compile(self) -> None:
        """Begin on the kernel's program in the background, unless it may never be needed."""
        if not self.jumps_alone:
            self.mover()

    @property
    def jumps_alone(self) -> bool:
        """If so, the kernel only stands in for them where no mixture can be fitted."""
        return bool(self.jumps and self.jumps.alone)

    def drift(self, cloud: Cloud, level: float) -> float:
        """Tune the moves to the first density, and see whether they keep the first draws' distribution."""
        if self.jumps and self.jumps.alone and self.jumps.fit(cloud, 0, self._generator):
            pilots = self.jumps.pilots(cloud, self._generator)
            return particles.drift(pilots, self._try_jumps(self.jumps, level, pilots, first=True).pilots)
        pilots = self._pilots(cloud)
        return particles.drift(pilots, self._try_kernel(level, pilots, first=True).pilots)

    def move(self, cloud: Cloud, stage: Stage, logdensity: RowDensity) -> tuple[Cloud, Info, Trial]:
        """The particles after this stage's moves, the kernel's events, and the trial that chose the steps."""
        run = functools.partial(self._run, stage.level)
        jumps = self.jumps
        number = len(self._tally.levels)
        if jumps and jumps.fit(cloud, number, self._generator, logdensity, stage.guide, stage.summits):
            pilots = jumps.pilots(cloud, self._generator)
            trial = self._try_jumps(jumps, stage.level, pilots, first=False) if jumps.alone else None
            moved = jumps.move(run, cloud, trial.steps if trial else jumps.steps_beside(run, pilots))
            self._tally.inflow += jumps.inflow(cloud, moved)
            if trial:
                return moved, {}, trial
            cloud = moved
        trial = self._try_kernel(stage.level, self._pilots(cloud), first=False)
        cloud, events = run(self.mover(), self.tuner.kernel, cloud, trial.steps, brief=True)
        return cloud, events, trial

    def _pilots(self, cloud: Cloud) -> Cloud:
        count = len(cloud.scores)
        return taken(cloud, self._generator.choice(count, min(count, PILOTS), replace=False))

    def _try_kernel(self, level: float, pilots: Cloud, *, first: bool) -> Trial:
        move = functools.partial(self._run, level, self.mover())
        # Where it only stands in for the jumps, the kernel may have missed the stages before.
        pilots = self.tuner.tune(move, pilots, first=first or self.jumps_alone)
        return self._trial(self.tuner.kernel, move, pilots, first=first)

    def _try_jumps(self, jumps: Jumps, level: float, pilots: Cloud, *, first: bool) -> Trial:
        run = functools.partial(self._run, level)
        jumps.tune(run, pilots)
        return self._trial(jumps.kernel(), functools.partial(run, jumps.mover()), pilots, first=first)

    def _trial(self, kernel: Kernel, move: particles.Move, pilots: Cloud, *, first: bool) -> Trial:
        if self.steps is None:
            return Trial(*particles.steps_to_forget(kernel, move, pilots))
        if first:  # the drift is yet to be measured
            pilots = move(kernel, pilots, self.steps)[0]
        return Trial(self.steps, True, pilots)

    def _run(
        self, level: float, mover: Mover, kernel: Kernel, cloud: Cloud, steps: int, *, brief: bool = False
    ) -> PyTree:
        first = self._tally.step
        self._tally.step += steps
        return mover.run(kernel, cloud, level, self._seed, first, steps, brief=brief)
