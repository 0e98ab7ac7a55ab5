"""Fit a `Mixture`: for each component a normal's shape, with a Student t's radii or those of the particles."""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures import clusters
from jaxmc.adaptation.mixtures.normals import Normal, Normals
from jaxmc.kernels.base.mixture import KNOTS, Mixture, student_radii

_HELD_OUT = 4  # one row in so many gives the radii
_LEVELS = np.array([(1 + math.erf(knot / 2**0.5)) / 2 for knot in KNOTS[1:-1]])
_SCOUTED_WEIGHT = 0.3  # of a mode that the particles lack, against all of theirs
_DEFENSIVE_SHARE = 0.08
_DEFENSIVE_FREEDOM = 3


class Elliptical(NamedTuple):
    normals: Normals
    log_radii: np.ndarray
    """Each component's, at the `KNOTS`."""

    @classmethod
    def standard(cls, size: int) -> "Elliptical":
        return cls(Normal(np.zeros(size), np.eye(size)).as_mixture(), np.array([KNOTS], float))

    @classmethod
    def of(cls, x: np.ndarray, labels: np.ndarray) -> "Elliptical | None":
        """A component for each label in use. Its radii are of other rows than its shape, which it fits too well."""
        groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels))]
        shares = [rows[: len(rows) // _HELD_OUT] for rows in groups]
        held_out = [rows if len(rows) >= limits.FEWEST_RADII else rows[:0] for rows in shares]
        others = np.concatenate([rows[len(held) :] for rows, held in zip(groups, held_out, strict=True)])
        normals = clusters.estimated(x[others], labels[others])
        if normals is None:
            return None
        pairs = zip(normals.components(), held_out, strict=True)
        return cls(normals, np.array([_log_radii(normal, x[rows]) for normal, rows in pairs]))

    def mixture(self, scouted: list["Elliptical"], slots: int) -> Mixture:
        """Of the heaviest of these components and the `scouted` ones."""
        parts = [(*self.normals, self.log_radii)]
        parts += [(_SCOUTED_WEIGHT * normals.weights, *normals[1:], radii) for normals, radii in scouted]
        weights, means, factors, radii = map(np.concatenate, zip(*parts, strict=True))
        kept = np.argsort(-weights)[:slots]
        return Mixture.of(levelled(weights[kept]), means[kept], factors[kept], radii[kept], slots)


def with_heavy_tails(normals: Normals, slots: int) -> Mixture:
    """A Student t for each of the `normals`. One more, as wide as them all, has heavier tails still."""
    weights, means, factors = normals
    size = means.shape[1]
    centre = weights @ means
    roots = np.concatenate([factors.mT, (means - centre)[:, None]], axis=1) * np.sqrt(weights)[:, None, None]
    whole = np.asarray(np.linalg.qr(roots.reshape(-1, size), mode="r")).T
    # Fewer degrees of freedom would make the radius vary far more than a normal's does in many dimensions.
    freedoms = np.append(np.full(len(weights), size + 4), _DEFENSIVE_FREEDOM)
    return Mixture.of(
        np.append((1 - _DEFENSIVE_SHARE) * levelled(weights), _DEFENSIVE_SHARE),
        np.vstack([means, centre]),
        np.concatenate([factors, whole[None]]),
        student_radii(size, freedoms),
        slots,
    )


def levelled(weights: np.ndarray) -> np.ndarray:
    """A mode that holds few of the points so far may yet hold much of the mass."""
    return 0.85 * weights / weights.sum() + 0.15 / len(weights)


def _log_radii(normal: Normal, x: np.ndarray) -> np.ndarray:
    size = x.shape[1]
    squares = np.unique(normal.as_mixture().distances(x))
    if len(squares) < limits.FEWEST_RADII // 2:
        inner = np.log(size) / 2 + KNOTS[1:-1] * (0.05 + size**-0.5)
    else:
        found = np.log(squares[(_LEVELS * len(squares)).astype(int)] + 1e-30) / 2
        inner = found + (found - found[2]) * 2 / len(squares) ** 0.5 + 1e-4 * KNOTS[1:-1]
    # The tails reach the centre, where the next level may be, and well beyond the particles.
    lowest = inner[0] - max(inner[1] - inner[0], 4 / size)
    highest = inner[-1] + np.ptp(inner) / 2 + 0.1
    return np.array([lowest, *inner, highest])
