"""The lowest level of a hierarchy: which coordinates are children, and which are their parents.

An edge j → i has the strength |∂ log Pᵢ / ∂xⱼ| sd(xⱼ). Half the sum of a parent's squared strengths is its *pinch*:
how many times more tightly its children hold it, in variance, than the posterior does.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.funnels.probes import Dependence

_LEAST_PINCH = 0.1  # of a scale that many children share, and of a family
_WEAKEST_SHARED_EDGE, _WEAKEST_OWN_EDGE = 1e-3, 0.15
_UNLINKED = 1e-10  # a squared correlation
_MOST_FAMILIES = 4  # at one level; each is compiled on its own
_MOST_SHARED, _MOST_OWN_CENTRES = 16, 2


class Parents(NamedTuple):
    """As (parent, child) arrays. Where `signs` is 0 the child has no such parent."""

    indices: np.ndarray
    signs: np.ndarray


class Lineage(NamedTuple):
    children: np.ndarray
    scales: Parents
    """Those that set the children's precision, with the sign of their effect on it."""
    centres: Parents
    """Those that the children's mean follows."""
    doubts: np.ndarray
    """For a child that may itself be a scale, the strength of its strongest edge, and 0 for any other."""
    pinch: float

    def only(self, chosen: np.ndarray) -> "Lineage":
        def narrowed(parents: Parents) -> Parents:
            used = parents.signs[:, chosen].any(axis=1)
            return Parents(*(each[used][:, chosen] for each in parents))

        scales, centres = narrowed(self.scales), narrowed(self.centres)
        return Lineage(self.children[chosen], scales, centres, self.doubts[chosen], self.pinch)


def lowest_level(found: Dependence, sd: np.ndarray, known: list[int]) -> list[Lineage]:
    """Families whose children are parents of no other coordinate at this level.

    A `known` scale had children at a lower level. Any that it has left count, however few they are.
    """
    strengths, signs, shared, paired = _scale_edges(found, sd)
    leaves = _leaves(found, strengths, shared, paired)
    pinned = _totals(found.neighbours, found.correlations**2 * leaves[:, None])
    centres = ~leaves & ((pinned > 0.01) | strengths.any(axis=1))
    lineages = []
    for children in _families(np.flatnonzero(leaves), found.scales, strengths * shared[found.scales]):
        scales, strength = found.scales[children], strengths[children]
        neighbours, squares = found.neighbours[children], found.correlations[children] ** 2
        is_scale = ((neighbours[..., None] == scales[:, None]) & (strength[:, None] > _WEAKEST_OWN_EDGE)).any(axis=2)
        linked = centres[neighbours] & (squares > _UNLINKED) & ~(is_scale & ~shared[neighbours])
        lineages.append(
            Lineage(
                children,
                _parents(scales, signs[children] * (strength > 0), scales.shape[1], paired=paired[children]),
                _parents(neighbours, 1.0 * linked, _MOST_OWN_CENTRES, to_all=True),
                strength.max(axis=1) * (np.abs(found.own_slope[children]) > 0.3 * np.abs(found.slopes[children, 0])),
                float(np.bincount(scales.ravel(), strength.ravel() ** 2 / 2).max()),
            )
        )
    return [each for each in lineages if each.pinch > _LEAST_PINCH or np.isin(each.scales.indices, known).any()]


def _leaves(found: Dependence, strengths: np.ndarray, shared: np.ndarray, paired: np.ndarray) -> np.ndarray:
    """The coordinates that have a scale, and are neither the scale nor the centre of another that has."""
    # The precision of a shared scale or centre depends on its children, which does not make them its parents.
    leaves = strengths.any(axis=1) & ~shared & (_totals(found.scales, paired) == 0)
    leaves &= _totals(found.scales, strengths * (leaves & ~_hubs(found, leaves))[:, None]) == 0
    later = leaves & (_hubs(found, leaves) | _group_means(found, leaves, strengths))
    array = leaves & paired.any(axis=1)
    if (later & array).sum() > 0.25 * array.sum() and (leaves & ~later & ~array).any():
        later |= array  # an array is cheaper to move in one piece
    leaves &= ~later
    return leaves & (_totals(found.scales, strengths * leaves[:, None]) == 0)


def _scale_edges(found: Dependence, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    """The strength of each edge from `found.scales`, or 0 where that is no true parent, and its sign.

    Also which coordinates are scales that many share, and which edges pair two arrays entry by entry.
    """
    measured = np.abs(found.slopes) * sd[found.scales]
    # A scale adds to its own precision in proportion to its children's, so both change with it alike.
    strengths = measured * (found.own_slope[found.scales] * np.sign(found.slopes) > 0.25 * np.abs(found.slopes))
    back = found.scales[found.scales] == np.arange(len(sd))[:, None, None]
    strengths *= strengths > (strengths[found.scales] * back).max(axis=2)

    many = _totals(found.scales, strengths > 0.25 * _strongest(found.scales, strengths)[found.scales]) >= 3
    shared = many & (_totals(found.scales, strengths**2 / 2) > _LEAST_PINCH)
    # One child that is left out keeps the whole funnel, so any trace of a shared scale counts.
    strengths = np.where(shared[found.scales], measured, strengths)
    strengths *= strengths > np.where(shared[found.scales], _WEAKEST_SHARED_EDGE, _WEAKEST_OWN_EDGE)

    # Where one array scales another entry by entry, parents lie at one distance from their children. The clear edges
    # at that distance then decide for the rest, whether those are faint or seem to point the other way.
    distance, own = found.scales - np.arange(len(sd))[:, None] + len(sd), ~shared[found.scales]
    votes = np.bincount(distance[own & (strengths > 0)], minlength=2 * len(sd) + 1)
    wins = (votes >= 3) & (votes > votes[::-1])
    paired, signs = own & wins[distance] & (measured > 0), np.sign(found.slopes)
    signs = np.where(paired, np.sign(np.bincount(distance[own], (strengths * signs)[own], len(votes)))[distance], signs)
    signs = np.where(own, signs, np.sign(found.own_slope[found.scales]))
    return np.where(paired, measured, strengths * ~(own & wins[::-1][distance])), signs, shared, paired


def _links(found: Dependence, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared correlations between `leaves`, and how many of those each has."""
    squares = found.correlations**2 * leaves[:, None] * leaves[found.neighbours]
    squares *= squares > _UNLINKED
    return squares, np.maximum(_totals(found.neighbours, squares > 0), np.count_nonzero(squares, axis=1))


def _hubs(found: Dependence, leaves: np.ndarray) -> np.ndarray:
    """Leaves with far more links than those that they are linked to, as a population's mean has."""
    squares, degree = _links(found, leaves)
    named = _totals(found.neighbours, squares > 0)
    return degree * named > 4.5 * _totals(found.neighbours, (squares > 0) * degree[:, None])


def _group_means(found: Dependence, leaves: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Leaves that share a scale with one of few links, and have far more, and the most among its neighbours."""
    squares, _ = _links(found, leaves)
    degree, scales = np.count_nonzero(squares, axis=1), np.where(strengths > 0, found.scales, np.nan)
    one_prior = (scales[found.neighbours][..., None] == scales[:, None, None]).any(axis=(2, 3))
    theirs = degree[found.neighbours] * (one_prior & (squares > 0))
    return (
        _totals(
            found.neighbours,
            (theirs == theirs.max(axis=1, keepdims=True)) & (theirs > 1.4 * degree[:, None]) & (degree[:, None] <= 12),
        )
        > 0
    )


def _families(children: np.ndarray, scales: np.ndarray, strengths: np.ndarray) -> list[np.ndarray]:
    """Children that are linked by shared scales. Those that share none form one family."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and only a funnel needs it

    size, relative = len(scales), strengths[children] / (_strongest(scales, strengths)[scales[children]] + 1e-300)
    # Through the data, every scale leaves a trace on every child. Those do not link families.
    rows, columns = np.nonzero((relative > 0) & (relative >= np.minimum(relative.max(axis=1, keepdims=True), 0.25)))
    links = coo_array((np.ones(len(rows)), (children[rows], scales[children[rows], columns])), (size, size))
    labels = np.where(
        strengths[children].any(axis=1), csgraph.connected_components(links, directed=False)[1][children], -1
    )
    families = [children[labels == label] for label in np.unique(labels)]
    return families if len(families) <= _MOST_FAMILIES else [children]


def _parents(
    indices: np.ndarray, signs: np.ndarray, most_own: int, *, paired: np.ndarray | bool = False, to_all: bool = False
) -> Parents:
    """From (child, candidate) arrays: a row for each parent that many share, then rows of each child's first others.

    A row has one power for all its children, so `paired` parents are kept apart from the rest. With `to_all`, every
    child gets every shared parent.
    """
    counts = np.bincount(indices[signs != 0], minlength=indices.max() + 1)
    shared = np.argsort(-counts, kind="stable")[:_MOST_SHARED]
    shared = shared[counts[shared] >= max(0.3 * len(indices), min(len(indices), 2))]
    rows = [np.full(len(indices), j) for j in shared]
    row_signs = [np.ones(len(indices)) if to_all else (signs * (indices == j)).sum(axis=1) for j in shared]
    own = (signs != 0) & ~np.isin(indices, shared)
    for kind in (own & paired, own & ~np.asarray(paired)):
        for rank in range(1, min(kind.sum(axis=1).max(), most_own) + 1):
            chosen = kind & (kind.cumsum(axis=1) == rank)
            rows.append(np.where(chosen.any(axis=1), (indices * chosen).sum(axis=1), indices[chosen][0]))
            row_signs.append((signs * chosen).sum(axis=1))
    return Parents(np.array(rows, int).reshape(-1, len(indices)), np.array(row_signs).reshape(-1, len(indices)))


def _totals(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each coordinate, the sum of the values that name it."""
    return np.bincount(indices.ravel(), values.ravel(), len(indices))


def _strongest(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each coordinate, the largest of the values that name it."""
    np.maximum.at(largest := np.zeros(len(indices)), indices, values)
    return largest
