"""The structure of a density whose program cannot be read, from its gradients alone.

Move coordinate i by ±h. The first difference of the gradient is row i of the Hessian, which gives its precision Pᵢ and
its links. Third derivatives are symmetric, so the second difference is the whole gradient of Pᵢ, which names its
scales.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.conditional.roles import Scaling

NOBODY = -1
_BATCH_ENTRIES = 2**21


class Draws(NamedTuple):
    """Rows of points, with their log-densities and gradients."""

    x: np.ndarray
    logdensity: np.ndarray
    gradient: np.ndarray

    @classmethod
    def at(cls, evaluate: Evaluate, x: np.ndarray) -> "Draws":
        """The rows of `x` at which the density and its gradient are finite."""
        values, gradients = evaluate(x)
        usable = np.isfinite(values + gradients.sum(axis=1))
        return cls(x[usable], values[usable], gradients[usable])

    @property
    def conditional_sd(self) -> np.ndarray:
        """Each coordinate's typical spread with all the others held still."""
        force = 1.48 * np.median(np.abs(self.gradient[:: -(-len(self.x) // 128)]), axis=0)
        return np.maximum(1 / np.maximum(force, 1 / np.maximum(self.x.std(axis=0), 1e-30)), 1e-30)

    def some(self, count: int) -> "Draws":
        rows = np.linspace(0, len(self.x) - 1, min(count, len(self.x))).astype(int)
        return Draws(*(field[rows] for field in self))


class Structure(NamedTuple):
    links: sparse.csr_array
    """Where the Hessian is not zero."""
    scales: np.ndarray
    """Flags the hyperparameters."""
    shared: np.ndarray
    """The places of those that several precisions depend on."""
    own: np.ndarray
    """For each coordinate, a scale that it shares with no other, or `NOBODY`."""
    families: np.ndarray
    """A number for each, which is the same for those with the same shared scales."""
    hierarchies: list[Scaling]
    tightness: float
    """How many times more tightly a scale's effects hold it, in variance, than the posterior does."""


def curvature_variation(evaluate: Evaluate, draws: Draws, signs: np.ndarray) -> np.ndarray:
    """How far the Hessian varies from draw to draw, in its worst row: 0 for a normal, and 1 or more in a funnel.

    `signs` are those of a few random moves. Every array may have an axis of data sets before that of the coordinates.
    """
    few, steps = draws.some(limits.MOST_PROBED_POINTS), draws.conditional_sd * 0.3 * signs
    moved = evaluate((few.x + steps).reshape(-1, *few.x.shape[1:]))[1].reshape(len(signs), *few.x.shape)
    products = np.nan_to_num((moved - few.gradient) / 0.3, posinf=0, neginf=0)
    return (products.var(axis=1).mean(axis=0) * draws.x.var(axis=0)).max(axis=-1)


class _Rows(NamedTuple):
    """For each coordinate i. The last three have a column for each of the few j that change log Pᵢ most."""

    links: sparse.csr_array
    own_slopes: np.ndarray
    """∂ log Pᵢ / ∂xᵢ."""
    parents: np.ndarray
    slopes: np.ndarray
    """∂ log Pᵢ / ∂xⱼ."""
    clear: np.ndarray
    """That change, less what xᵢ itself makes. An intercept changes a precision too, but alike and by no more."""


def structure(evaluate: Evaluate, draws: Draws) -> Structure:
    """From some draws, and from the origin, where a prior or a likelihood that is not normal is often symmetric."""
    sd, size = draws.x.std(axis=0), draws.x.shape[1]
    count = int(np.clip(limits.PROBED_GRADIENTS // size, 2, limits.MOST_PROBED_POINTS))
    origin = np.zeros((1, size))
    seen, at_origin = (_probed(evaluate, at, draws) for at in (draws.some(count), Draws(origin, *evaluate(origin))))
    parents, slopes, clear = map(np.hstack, zip(seen[2:], at_origin[2:], strict=True))
    is_of_origin = np.arange(parents.shape[1]) >= seen.parents.shape[1]

    def sharers(edges: np.ndarray) -> np.ndarray:
        """For each coordinate, how many rows name it."""
        return np.bincount(np.unique((parents + size * np.arange(size)[:, None])[edges]) % size, minlength=size)

    # A scale adds to its own precision in proportion to its effects', so both change with it alike.
    is_alike = seen.own_slopes[parents] * np.sign(slopes) > 0.25 * np.abs(slopes)
    edges = is_alike & (clear > limits.FAINTEST_SCALE)
    is_shared = sharers(edges) > limits.FEWEST_SHARERS
    is_effect = (edges & is_of_origin & is_shared[parents]).any(axis=1)
    is_shared &= ~is_effect
    own_edges = edges & ~(is_shared | is_effect)[parents] & ~is_shared[:, None]
    own_edges &= is_of_origin | (clear > limits.FAINTEST_OWN_SCALE)
    own = np.where(own_edges.any(axis=1), parents[np.arange(size), (clear * own_edges).argmax(axis=1)], NOBODY)
    is_own = np.isin(np.arange(size), own)
    named = edges & is_shared[parents] & ~(is_shared | is_own)[:, None]
    hierarchies = [
        Scaling((named & (parents == j)).any(axis=1), np.arange(size) == j) for j in np.flatnonzero(is_shared)
    ]
    # A correlation or an autoregression's coefficient is no scale, but changes the effects' precisions too.
    others = sharers((clear > limits.FAINTEST_SCALE) & ~(is_shared | is_own)[:, None]) > limits.FEWEST_SHARERS
    strengths = (np.abs(slopes) * sd[parents] * is_alike * ~is_of_origin) ** 2 / 2
    tightness = np.bincount(parents.ravel(), strengths.ravel(), size)
    shared = np.flatnonzero(is_shared | (others & ~is_effect & ~is_own))
    shared = shared[np.argsort(-tightness[shared] - is_shared[shared], kind="stable")][: limits.MOST_SHARED_SCALES]
    signatures = np.array([each.effects for each in hierarchies], bool).reshape(-1, size).T
    _, families, counts = np.unique(
        np.column_stack([signatures, own == NOBODY]), axis=0, return_inverse=True, return_counts=True
    )
    return Structure(
        links=seen.links + seen.links.T,
        scales=is_own | np.isin(np.arange(size), shared),
        shared=shared,
        own=own,
        families=np.minimum(np.argsort(np.argsort(-counts, kind="stable")), limits.MOST_PROBED_FAMILIES - 1)[families],
        hierarchies=[*hierarchies, Scaling(own != NOBODY, is_own)],
        tightness=float(tightness.max()),
    )


def _probed(evaluate: Evaluate, at: Draws, draws: Draws) -> _Rows:
    sd, size, steps = draws.x.std(axis=0), draws.x.shape[1], draws.conditional_sd
    parts = []
    for batch in np.array_split(np.arange(size), min(-(-2 * size * at.x.size // _BATCH_ENTRIES), size)):
        rows, h = np.arange(len(batch)), steps[batch, None]
        moved = np.broadcast_to(at.x, (2, len(batch), *at.x.shape)).copy()
        moved[0, rows, :, batch] += h
        moved[1, rows, :, batch] -= h
        above, below = evaluate(moved.reshape(-1, size))[1].reshape(moved.shape)
        first, second = below - above, 2 * at.gradient - above - below
        unusable = ~np.isfinite(second).all(axis=2)
        first[unusable] = second[unusable] = 0
        # Each point counts for about as much, however deep in a neck it lies.
        precision = np.abs(first[rows, :, batch])
        weights = 1 / (precision + np.median(precision, axis=1, keepdims=True) + 1e-300)
        weights /= np.maximum(np.sum(weights * precision, axis=1, keepdims=True), 1e-3)
        slopes, sizes, links = (
            (weights[:, None] @ each)[:, 0] / h for each in (2 * second, 2 * abs(second), abs(first))
        )
        is_opposed = len(at.x) == 1 and slopes * slopes[rows, batch, None] < 0
        clear = sizes * sd - np.where(is_opposed, 0, sizes[rows, batch, None] * np.maximum(sd[batch, None], sd))
        felt = sizes * sd * (np.arange(size) != batch[:, None])
        count = min(limits.SCALES_AN_EFFECT, size)
        parents = np.argpartition(-felt, count - 1, axis=1)[:, :count]
        kept = (np.take_along_axis(each, parents, 1) for each in (slopes, clear))
        parts.append(_Rows(sparse.csr_array(links * steps > limits.FAINTEST_LINK), slopes[rows, batch], parents, *kept))
    links, *others = zip(*parts, strict=True)
    return _Rows(sparse.vstack(links, format="csr"), *map(np.concatenate, others))


class Probe(NamedTuple):
    """Moves of the effects that give every entry of their Hessian. No pair's first is later than its second."""

    moves: np.ndarray
    first: np.ndarray
    second: np.ndarray
    colours: np.ndarray
    """The move that each coordinate is in."""

    @classmethod
    def of(cls, found: Structure, steps: np.ndarray) -> "Probe":
        colours = _colours(found.links, np.flatnonzero(~found.scales))
        pairs = np.array(sparse.triu(found.links + sparse.eye_array(len(steps), dtype=bool)).nonzero(), int)
        first, second = pairs[:, ~found.scales[pairs].any(axis=0)]
        return cls((colours == np.arange(colours.max() + 1)[:, None]) * steps, first, second, colours)


def _colours(links: sparse.csr_array, effects: np.ndarray) -> np.ndarray:
    """Effects of one colour can be moved together, since any that two of them are linked to has a colour to itself."""
    among = links[effects][:, effects] + sparse.eye_array(len(effects), dtype=bool)
    degrees = np.diff(among.indptr)
    # The k most linked get their own colours, and the rest then need about as many as the next has links.
    by_degree = np.argsort(-degrees, kind="stable")
    hubs = int(np.argmin(np.arange(len(effects) + 1) + np.pad(degrees[by_degree], (0, 1))))
    rest = np.sort(by_degree[hubs:])
    near = among[rest][:, rest]
    near, own = near @ near, np.full(len(rest), NOBODY)
    for i in range(len(rest)):
        taken = own[near.indices[near.indptr[i] : near.indptr[i + 1]]]
        own[i] = np.argmin(np.bincount(taken[taken >= 0], minlength=len(taken) + 1))
    found = np.full(links.shape[0], NOBODY)
    found[effects[by_degree[:hubs]]] = np.arange(hubs)
    found[effects[rest]] = hubs + own
    return found


def hessians(evaluate: Evaluate, probe: Probe, at: Draws) -> np.ndarray:
    """Minus the Hessian, as (pair, point)."""
    moves, first, second, colours = probe
    moved, watched = np.where(colours[first] < colours[second], [first, second], [second, first])
    values = []
    for rows in np.array_split(np.arange(len(at.x)), min(1 + len(at.x) * moves.size // _BATCH_ENTRIES, len(at.x))):
        after = evaluate((at.x[rows, None] + moves).reshape(-1, moves.shape[1]))[1].reshape(len(rows), *moves.shape)
        values.append((at.gradient[rows, None] - after)[:, colours[moved], watched])
    return (np.concatenate(values) / moves[colours[moved], moved]).T
