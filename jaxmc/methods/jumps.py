"""Moves from a mixture that is fitted to the particles of all the replicates, so that any of them can reach any mode.

A proposal that was fitted to the very particles that it moves would draw them together, and bias the estimate. So each
half of the replicates moves by the mixture of the other half.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.adaptation import clusters, sparse_modes
from jaxmc.adaptation.mixtures import Normals
from jaxmc.adaptation.peaks import Evaluate
from jaxmc.adaptation.sparse_modes import Populous
from jaxmc.adaptation.tuners.particles import Cloud
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import PyTree, taken
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.kernels.mixture_jump import KNOTS, Components, MixtureJump
from jaxmc.methods.mover import PILOTS, Mover

_TURN_ACCEPTANCE, _TUNING_ROUNDS = 0.3, 2
_ACCEPTED_JUMPS, _MOST_JUMPS = 1.5, 16  # for each particle at each stage, beside another kernel's steps
WIDEST = 1024  # particles in a tile; a stage has so few jumps that narrower ones spend their time on the calls
_SEARCH_EVERY, _POOR_FIT = 4, 0.5  # jumps alone look for new modes every so many stages, or below this acceptance rate
_SAFE_COUNT, _SAFE_SPREAD = 50, 0.015  # of a mode in every replicate; and of its variance between them
_HELD_OUT, _FEWEST_RADII = 4, 50  # one row in so many gives the radii, if that is at least so many
_LEVELS = [(1 + math.erf(knot / 2**0.5)) / 2 for knot in KNOTS[1:-1]]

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
        self.flat, self.shape, self.middle, self.alone = flat, shape, shape[0] // 2 * shape[1], alone
        self.slots = 32 if flat.size <= 32 else 8
        self.modes: Normals | None = None
        self.begun = False
        self.sparse: list[np.ndarray] = []
        self.sine, self.share, self.rate = 0.7, 0.8 if alone else 1.0, 1.0
        self._prepared: Any = MixtureJump().prepare(flat.position, support)
        standard = Normals(np.ones(1), np.zeros((1, flat.size)), np.eye(flat.size)[None])
        self._fits = [self._fit([(standard, np.array([KNOTS], float))])] * 2
        self.mover = functools.cache(lambda: mover_for(self.kernel()))
        if alone:
            self.mover()

    def record(self) -> dict[str, Any]:
        return {"modes": self.modes, "sparse": self.sparse, "tuned": [self.sine, self.share, self.rate, self.begun]}

    def resume(self, record: dict[str, Any]) -> None:
        self.modes = record["modes"] and Normals(*record["modes"])
        self.sparse, (self.sine, self.share, self.rate, self.begun) = record["sparse"], record["tuned"]

    def fit(
        self,
        cloud: Cloud,
        stage: int,
        generator: np.random.Generator,
        logdensity: Evaluate | None = None,
        guide: Guide | None = None,
    ) -> bool:
        """Fit the mixtures, and say whether there are jumps to make. Sparse modes need the `logdensity`."""
        x = self.flat.vectors(cloud.positions)
        halves = np.arange(len(x)) >= self.middle
        if not (finite := np.isfinite(x).all(axis=1)).all():  # a value can round to the edge of its support
            x, halves = x[finite], halves[finite]
        if halves.all() or not halves.any():
            return False
        search = not self.alone or stage % _SEARCH_EVERY == 1 or self.rate < _POOR_FIT
        labels = clusters.labelled(x, self.modes, self.slots, generator, search=search)
        self.modes, groups = clusters.estimated(x, labels) if labels.any() else None, []
        if logdensity and (populous := Populous.of(x, labels)):
            groups = guide(populous) if guide else []
            self.sparse = [] if groups else sparse_modes.followed(self.sparse, x, populous, logdensity, generator)
            groups = groups or self.sparse
        self.begun = self.begun or bool(groups) or _at_risk(labels, np.flatnonzero(finite) // self.shape[1])
        if not (self.alone or (self.begun and (labels.any() or groups))):
            return False
        guided = [found for group in groups if (found := _elliptical(group, np.zeros(len(group), int)))]
        fits = [found for rows in (halves, ~halves) if (found := _elliptical(x[rows], labels[rows]))]
        if len(fits) == 2:
            self._fits = [self._fit([fit, *guided]) for fit in fits]
        return len(fits) == 2

    def kernel(self, half: int = 0, share: float | None = None) -> Kernel:
        components, count = self._fits[half]
        inner = MixtureJump(components=components, count=np.int32(count), sine=self.sine, share=share or self.share)
        return self._prepared.replace(kernels=(inner,))

    def pilots(self, cloud: Cloud, generator: np.random.Generator) -> Cloud:
        return taken(cloud, generator.choice(self.middle, min(self.middle, PILOTS), replace=False))

    def tune(self, run: Run, pilots: Cloud) -> None:
        """Fit the turns' angle, and share the steps by what each move takes off a coordinate's correlation."""
        for _ in range(_TUNING_ROUNDS):
            pilots, _, stats = run(self.mover(), self.kernel(share=0.5), pilots, 1)
            rates, independent = stats["acceptance_rate"].astype(float), stats["independent"]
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
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *moved)

    def inflow(self, before: Cloud, after: Cloud) -> float:
        """The largest share of the particles that one mode has gained, beyond what chance would explain.

        Moves keep a distribution that is right, so a gain is mass that the estimate has been missing.
        """
        components, count = self._fits[0]
        if count == 1:
            return 0.0
        modes = Normals(np.ones(count), components.means[:count], components.factors[:count])
        rows = np.arange(len(before.scores)).reshape(self.shape)[:, :: -(-self.shape[1] // PILOTS)]
        with np.errstate(all="ignore"):
            old, new = (
                modes.log_terms(self.flat.vectors(taken(cloud.positions, rows.ravel()))).argmax(axis=0)[:, None]
                == np.arange(count)
                for cloud in (before, after)
            )
        gains = (new.astype(float) - old).reshape(*rows.shape, count)
        # The spread of a few replicates can be small by chance.
        variance = gains.mean(axis=1).var(axis=0, ddof=1) / len(rows) + gains.var(axis=(0, 1)) / rows.size
        return max(float((gains.mean(axis=(0, 1)) - (2.5 + 12 / len(rows)) * np.sqrt(variance)).max()), 0.0)

    def _fit(self, parts: list[tuple[Normals, np.ndarray]]) -> tuple[Components, int]:
        """The first of the `parts` has most of the weight. A mode with few particles may be about to gain many."""
        arrays = [((0.3 if n else 1) * fit.weights, *fit[1:], radii) for n, (fit, radii) in enumerate(parts)]
        weights, means, factors, radii = map(np.concatenate, zip(*arrays, strict=True))
        kept = np.argsort(-weights)[: self.slots]
        weights = 0.85 * weights[kept] / weights[kept].sum() + 0.15 / len(kept)
        return Components.of(weights, means[kept], factors[kept], radii[kept], self.slots), len(kept)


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


def _elliptical(x: np.ndarray, labels: np.ndarray) -> tuple[Normals, np.ndarray] | None:
    """A normal for each label in use, and the logs of its radii at the `KNOTS`.

    The radii are those of other rows than the shape is from, which it would fit too well.
    """
    groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels))]
    held_out = [rows[: len(rows) // _HELD_OUT * (len(rows) >= _HELD_OUT * _FEWEST_RADII)] for rows in groups]
    others = np.concatenate([rows[len(held) :] for rows, held in zip(groups, held_out, strict=True)])
    if (normals := clusters.estimated(x[others], labels[others])) is None:
        return None
    size, inner = x.shape[1], []
    for mean, factor, rows in zip(normals.means, normals.factors, held_out, strict=True):
        white = (x[rows] - mean) @ np.linalg.inv(factor).T
        squares = np.unique(np.vecdot(white, white))
        if len(squares) < _FEWEST_RADII // 2:
            inner.append(np.log(size) / 2 + KNOTS[1:-1] * (0.05 + size**-0.5))
        else:
            found = np.log(squares[(np.array(_LEVELS) * len(squares)).astype(int)] + 1e-30) / 2
            inner.append(found + (found - found[2]) * 2 / len(squares) ** 0.5 + 1e-4 * KNOTS[1:-1])
    # The tails reach the centre, where the next level may be, and well beyond the particles.
    knots = np.array(inner)
    ends = knots[:, 0] - np.maximum(knots[:, 1] - knots[:, 0], 4 / size), knots[:, -1] + np.ptp(knots, axis=1) / 2 + 0.1
    return normals, np.column_stack([ends[0], knots, ends[1]])
