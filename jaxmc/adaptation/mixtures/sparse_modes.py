"""Modes that hold too few particles to be fitted, or to be safe from chance, and may hold much of the mass later.

Particles that lie far outside every populous mode are copied, and the copies are moved on from level to
level. They only shape the proposals of jumps, which then keep such a mode at its right share, even if that is none.

A mode can also empty before it stands apart from the rest. So some of the first draws climb, each by itself, and the
summits that they reach are explored in the same way.
"""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures import clusters
from jaxmc.adaptation.mixtures.mass import BATCH, RowDensity, log_mass_covered
from jaxmc.adaptation.mixtures.normals import Normal, Normals

_ROUNDS = 3
_STEPS = 8


class Populous:
    """The modes that hold many of the particles `x`, whose numbers are `labels`."""

    def __init__(self, modes: Normals, x: np.ndarray) -> None:
        self.modes = modes
        self.x = x[:: max(len(x) // (4 * BATCH), 1)]
        middle, far = np.quantile(modes.distances(self.x).min(axis=0), [0.5, 0.99])
        self._edge = far + 1.3 * (far - middle) + 4  # which a normal passes a few times in a million

    @classmethod
    def of(cls, x: np.ndarray, labels: np.ndarray) -> "Populous | None":
        enough = min(limits.POPULOUS_SHARE * len(x), limits.POPULOUS_A_PARAMETER * (x.shape[1] + 4))
        rows = (np.bincount(labels) > enough)[labels]
        if not rows.all():
            x, labels = x[rows], labels[rows]
        modes = clusters.estimated(x, labels) if len(x) else None
        return modes and cls(modes, x)

    def outside(self, points: np.ndarray) -> np.ndarray:
        return self.modes.distances(points).min(axis=0) > self._edge

    def log_mass_ratio(self, logdensity: RowDensity, points: np.ndarray, normal: Normal) -> float:
        """Roughly, by entropy, of the mode that `points` follow, and this `normal` fits, to these modes."""
        x = self.x[:: max(len(self.x) // BATCH, 1)][:BATCH]
        known = np.median(log_mass_covered(logdensity(x), x, self.modes))
        return float(np.median(logdensity(points)) + normal.entropy() - known)


def followed(
    earlier: list[np.ndarray],
    sources: list[np.ndarray],
    populous: Populous,
    logdensity: RowDensity,
    generator: np.random.Generator,
) -> list[np.ndarray]:
    """A group of points in each sparse mode of this density: from the `earlier` groups, and from a few rows of each of
    the `sources`, such as the particles."""
    groups: list[np.ndarray] = []
    strays = [generator.permutation(x[populous.outside(x)]) for x in sources]

    def follow(seeds: np.ndarray) -> None:
        found = len(groups) < limits.MOST_SPARSE_MODES and _spread(seeds, populous, logdensity, generator)
        if not found:
            return
        group, normal = found
        mode = Populous(normal.as_mixture(), group)
        strays[:] = [x[mode.outside(x)] for x in strays]
        known = any(mode.outside(other).mean() < limits.SAME_MODE_OUTSIDE for other in groups)
        if not known and populous.log_mass_ratio(logdensity, group, normal) > limits.LEAST_SPARSE_LOG_MASS:
            groups.append(group)

    for group in earlier:
        follow(group)
    for source in list(range(len(sources))) * limits.MOST_STRAYS_FOLLOWED:
        if len(strays[source]):
            seed, strays[source] = np.split(strays[source], [1])
            follow(seed)
    return groups


def _spread(
    seeds: np.ndarray, populous: Populous, logdensity: RowDensity, generator: np.random.Generator
) -> tuple[np.ndarray, Normal] | None:
    """Copies of the `seeds` once they have filled their mode, and its normal; or None if it is no mode apart."""
    seeds = seeds[(logdensity(seeds) > -np.inf) & populous.outside(seeds)]
    if not len(seeds):
        return None
    x = seeds[np.arange(BATCH) * len(seeds) // BATCH]
    shape = populous.modes.factors[populous.modes.weights.argmax()]
    normal = Normal(x[0], shape) if len(seeds) == 1 else clusters.normal(x)
    for _ in range(_ROUNDS if len(seeds) > 1 else 3 * _ROUNDS):
        if normal is None:
            return None
        x = settled(x, normal, logdensity, _STEPS, generator)
        if populous.outside(x).mean() < limits.STAYING_OUTSIDE:
            return None
        normal = clusters.normal(x)
    return normal and (x, normal)


def settled(
    x: np.ndarray, normal: Normal, logdensity: RowDensity, steps: int, generator: np.random.Generator
) -> np.ndarray:
    """The rows after Metropolis turns of many angles about the `normal` (preconditioned Crank–Nicolson)."""
    white = normal.whiten(x)
    values = logdensity(x)
    for angles in 1.5 * 30 ** -generator.random((steps, len(x), 1)):
        turned = np.cos(angles) * white + np.sin(angles) * generator.standard_normal(white.shape)
        proposed = logdensity(normal.unwhiten(turned))
        change = (np.vecdot(turned, turned) - np.vecdot(white, white)) / 2
        accepted = values - generator.standard_exponential(len(x)) < proposed + change
        white = np.where(accepted[:, None], turned, white)
        values = np.where(accepted, proposed, values)
    return normal.unwhiten(white)
