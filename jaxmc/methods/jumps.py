"""Moves from a mixture that is fitted to the particles of all the replicates, so that any of them can reach any mode.

A proposal that was fitted to the very particles that it moves would draw them together, and bias the estimate. So each
half of the replicates moves by the mixture of the other half.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.adaptation.mixtures import clusters, sparse_modes
from jaxmc.adaptation.mixtures.elliptical import Elliptical
from jaxmc.adaptation.mixtures.mass import RowDensity
from jaxmc.adaptation.mixtures.normals import Normals
from jaxmc.adaptation.mixtures.sparse_modes import Populous
from jaxmc.adaptation.tuners.particles import Cloud
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import PyTree, concatenated, taken
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.kernels.mixture_jump import MixtureJump
from jaxmc.methods.mover import PILOTS, Mover

_TURN_ACCEPTANCE = 0.3
_TUNING_ROUNDS = 2
_ACCEPTED_JUMPS = 1.5  # for each particle at each stage, beside another kernel's steps
_MOST_JUMPS = 16
WIDEST = 1024  # particles in a tile; a stage has so few jumps that narrower ones spend their time on the calls
_SEARCH_EVERY = 4  # jumps alone look for new modes every so many stages,
_POOR_FIT = 0.5  # or below this acceptance rate
_SAFE_COUNT = 50  # of a mode in every replicate
_SAFE_SPREAD = 0.015  # of its share's variance between them

Guide = Callable[[Populous], list[np.ndarray]]
"""Groups of points in other modes than these."""
Run = Callable[..., Any]
"""(mover, kernel, cloud, steps, brief=False), at one level, as `Mover.run`."""


class Jumps:
    """With `alone` they are the only moves. Otherwise they begin, and compile, once some mode is at risk."""

    def __init__(
        self,
        flat: FlatDensity,
        support: PyTree,
        mover_for: Callable[[Kernel], Mover],
        shape: tuple[int, int],
        *,
        alone: bool,
    ) -> None:
        self.flat = flat
        self.shape = shape
        self.middle = shape[0] // 2 * shape[1]
        self.alone = alone
        self.slots = 32 if flat.size <= 32 else 8
        self.modes: Normals | None = None
        self.begun = False
        self.sparse: list[np.ndarray] = []
        self.sine = 0.7
        self.share = 0.8 if alone else 1.0
        self.rate = 1.0
        self._prepared = MixtureJump().prepare(flat.position, support)
        self._fits = [Elliptical.standard(flat.size).mixture([], self.slots)] * 2
        self.mover = functools.cache(lambda: mover_for(self.kernel()))
        if alone:
            self.mover()

    def record(self) -> dict[str, Any]:
        return {"modes": self.modes, "sparse": self.sparse, "tuned": [self.sine, self.share, self.rate, self.begun]}

    def resume(self, record: dict[str, Any]) -> None:
        self.modes = record["modes"] and Normals(*record["modes"])
        self.sparse = record["sparse"]
        self.sine, self.share, self.rate, self.begun = record["tuned"]

    def fit(
        self,
        cloud: Cloud,
        stage: int,
        generator: np.random.Generator,
        logdensity: RowDensity | None = None,
        guide: Guide | None = None,
        summits: np.ndarray | None = None,
    ) -> bool:
        """Fit the mixtures, and say whether there are jumps to make. Sparse modes need the `logdensity`."""
        x = self.flat.vectors(cloud.positions)
        halves = np.arange(len(x)) >= self.middle
        finite = np.isfinite(x).all(axis=1)
        if not finite.all():  # a value can round to the edge of its support
            x = x[finite]
            halves = halves[finite]
        if halves.all() or not halves.any():
            return False
        search = not self.alone or stage % _SEARCH_EVERY == 1 or self.rate < _POOR_FIT
        labels = clusters.labelled(x, self.modes, self.slots, generator, search=search)
        self.modes = clusters.estimated(x, labels) if labels.any() else None
        groups = []
        if logdensity and (populous := Populous.of(x, labels)):
            groups = guide(populous) if guide else []
            sources = [x] if summits is None else [x, summits]
            self.sparse = [] if groups else sparse_modes.followed(self.sparse, sources, populous, logdensity, generator)
            groups = groups or self.sparse
        self.begun = self.begun or bool(groups) or _at_risk(labels, np.flatnonzero(finite) // self.shape[1])
        if not (self.alone or (self.begun and (labels.any() or groups))):
            return False
        scouted = [found for group in groups if (found := Elliptical.of(group, np.zeros(len(group), int)))]
        fits = [found for rows in (halves, ~halves) if (found := Elliptical.of(x[rows], labels[rows]))]
        if len(fits) == 2:
            self._fits = [fit.mixture(scouted, self.slots) for fit in fits]
        return len(fits) == 2

    def kernel(self, half: int = 0, share: float | None = None) -> Kernel:
        inner = MixtureJump(mixture=self._fits[half], sine=self.sine, share=share or self.share)
        return self._prepared.replace(kernels=(inner,))

    def pilots(self, cloud: Cloud, generator: np.random.Generator) -> Cloud:
        return taken(cloud, generator.choice(self.middle, min(self.middle, PILOTS), replace=False))

    def tune(self, run: Run, pilots: Cloud) -> None:
        """Fit the turns' angle, and share the steps by what each move takes off a coordinate's correlation."""
        for _ in range(_TUNING_ROUNDS):
            pilots, _, stats = run(self.mover(), self.kernel(share=0.5), pilots, 1)
            rates = stats["acceptance_rate"].astype(float)
            independent = stats["independent"]
            jump, turn = (rates[rows].sum() / max(rows.sum(), 1) for rows in (independent, ~independent))
            gains = np.array([jump, turn * (1 - math.sqrt(1 - self.sine**2))]) + 1e-9
            self.rate = float(jump)
            self.share = float(np.clip(gains[0] / gains.sum(), 0.15, 0.9))
            self.sine = float(np.clip(self.sine * math.exp(2.5 * (turn - _TURN_ACCEPTANCE)), 1e-4, 0.7))
            if self.sine == 0.7:
                break

    def steps_beside(self, run: Run, pilots: Cloud) -> int:
        """How many jumps to add to another kernel's steps."""
        rate = float(run(self.mover(), self.kernel(), pilots, 1)[2]["acceptance_rate"].mean())
        return math.ceil(_ACCEPTED_JUMPS / max(rate, _ACCEPTED_JUMPS / _MOST_JUMPS))

    def move(self, run: Run, cloud: Cloud, steps: int) -> Cloud:
        halves = enumerate((slice(self.middle), slice(self.middle, None)))
        moved = [
            run(self.mover(), self.kernel(half), taken(cloud, rows), steps, brief=True)[0] for half, rows in halves
        ]
        return concatenated(moved)

    def inflow(self, before: Cloud, after: Cloud) -> float:
        """The largest share of the particles that one mode has gained, beyond what chance would explain.

        Moves keep a distribution that is right, so a gain is mass that the estimate has been missing.
        """
        mixture = self._fits[0]
        count = int(mixture.used)
        if count == 1:
            return 0.0
        modes = Normals(np.ones(count), mixture.means[:count], mixture.factors[:count])
        rows = np.arange(len(before.scores)).reshape(self.shape)[:, :: -(-self.shape[1] // PILOTS)]
        with np.errstate(all="ignore"):
            old, new = (
                modes.labels(self.flat.vectors(taken(cloud.positions, rows.ravel())))[:, None] == np.arange(count)
                for cloud in (before, after)
            )
        gains = (new.astype(float) - old).reshape(*rows.shape, count)
        # The spread of a few replicates can be small by chance.
        variance = gains.mean(axis=1).var(axis=0, ddof=1) / len(rows) + gains.var(axis=(0, 1)) / rows.size
        return max(float((gains.mean(axis=(0, 1)) - (2.5 + 12 / len(rows)) * np.sqrt(variance)).max()), 0.0)


def _at_risk(labels: np.ndarray, replicates: np.ndarray) -> bool:
    """Whether some mode is scarce in a replicate, or the replicates have drifted apart on its share."""
    if not labels.any():
        return False
    shape = replicates.max() + 1, labels.max() + 1
    counts = np.bincount(np.ravel_multi_index((replicates, labels), shape), minlength=math.prod(shape)).reshape(shape)
    if counts.min() < _SAFE_COUNT:
        return True
    shares = counts / counts.sum(axis=1, keepdims=True)
    return bool((shares.var(axis=0) > _SAFE_SPREAD * shares.mean(axis=0) * (1 - shares.mean(axis=0))).any())
