"""The modes of a population of particles, followed from one density to the next, and a normal for each."""

import itertools

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures import splits
from jaxmc.adaptation.mixtures.normals import Normal, Normals
from jaxmc.adaptation.mixtures.shrinkage import doubt, shrunk


def labelled(
    x: np.ndarray, earlier: Normals | None, most: int, generator: np.random.Generator, *, search: bool = True
) -> np.ndarray:
    """The number of each row's mode. The `earlier` modes are kept, and with `search` each is split at any gap."""
    labels = np.zeros(len(x), int)
    if earlier is not None and len(earlier.weights) > 1:
        labels = _renumbered(earlier.labels(x))
    if not search:
        return labels
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        room = min(most - labels.max(), limits.MOST_MODES)
        sample = x[generator.permutation(rows[_distinct(x[rows])])[: 2 * limits.SEARCHED_POINTS]]
        if len(sample) >= limits.FEWEST_TO_SEARCH and room > 1:
            shape = np.diag(np.maximum(sample.std(axis=0), np.finfo(float).tiny))
            parts = splits.fit(sample[::2], sample[1::2], room, shape, modes_only=True)
            if parts is not None and len(parts.weights) > 1:
                part = _joined(parts)[parts.labels(x[rows])]
                labels[rows] = np.where(part > 0, labels.max() + part, label)
    labels = _renumbered(labels)
    normals = estimated(x, labels) if labels.any() else None
    return labels if normals is None else _joined(normals)[labels]


def estimated(x: np.ndarray, labels: np.ndarray) -> Normals | None:
    """A normal for each label in use, or None if the rows lie in a subspace. A small group borrows its shape."""
    size = x.shape[1]
    groups = [x[labels == label] for label in np.flatnonzero(np.bincount(labels))]
    counts = np.array([len(group) for group in groups])
    groups = [group[:: max(len(group) // (limits.SEARCHED_POINTS + 64 * size), 1)] for group in groups]
    means = np.array([group.mean(axis=0) for group in groups])
    distinct = np.array([len(_distinct(group)) for group in groups])
    with np.errstate(all="ignore"):
        own = np.array([(each - mean).T @ (each - mean) / len(each) for each, mean in zip(groups, means, strict=True)])
        common = np.average(own, axis=0, weights=distinct)
        scales = np.sqrt(np.diagonal(common))
        own = own / scales / scales[:, None]
        common = common / scales / scales[:, None] + doubt(distinct.sum(), 2 * size + 2) * np.eye(size)
        try:
            widths = np.linalg.trace(np.linalg.solve(common, own)) / size
            widths = np.where(distinct >= limits.FEWEST_FOR_A_WIDTH, widths, 1)
            weights = doubt(distinct, 8 * size + 8)[:, None, None]
            factors = np.linalg.cholesky(shrunk(own, widths[:, None, None] * common, weights))
        except np.linalg.LinAlgError:
            return None
    if not (np.isfinite(factors).all() and (np.linalg.diagonal(factors) > 1e-7 * np.sqrt(widths)[:, None]).all()):
        return None
    return Normals(counts / counts.sum(), means, scales[:, None] * factors)


def normal(x: np.ndarray) -> Normal | None:
    """Of all the rows."""
    normals = estimated(x, np.zeros(len(x), int)) if len(x) else None
    return normals and normals.components()[0]


def _distinct(x: np.ndarray) -> np.ndarray:
    """The numbers of the rows, less the copies that resampling puts side by side, which say nothing of a shape."""
    return np.flatnonzero(np.diff(x[:, 0] + np.pi * x[:, -1], prepend=np.nan))


def _joined(normals: Normals) -> np.ndarray:
    """The number of each component's mode, which it shares with those that it overlaps."""
    modes = np.arange(len(normals.weights))
    volumes = normals.log_volumes()
    for i, j in itertools.combinations(range(len(modes)), 2):
        roots: np.ndarray = np.hstack([normals.factors[i], normals.factors[j]]).T / 2**0.5
        middle = np.transpose(np.linalg.qr(roots, mode="r"))
        gap = np.linalg.solve(middle, normals.means[i] - normals.means[j])
        if gap @ gap / 8 + np.log(abs(np.diagonal(middle))).sum() - (volumes[i] + volumes[j]) / 2 < limits.MODES_APART:
            modes[modes == modes[j]] = modes[i]
    return _renumbered(modes)


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def modes_of(x: np.ndarray, generator: np.random.Generator) -> Normals | None:
    """A normal for each of the groups that the rows of `x` fall into."""
    return estimated(x, labelled(x, None, limits.MOST_MODES, generator))
