"""A mixture of normals for a cloud of points: split one component at a time, for as long as held-out points agree."""

from collections.abc import Iterator

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures.normals import Normal, Normals
from jaxmc.adaptation.mixtures.shrinkage import doubt

_ITERATIONS = 8  # of expectation–maximisation, after a split


def fit(
    x: np.ndarray, held_out: np.ndarray, most: int, shape: np.ndarray, *, modes_only: bool = False
) -> Normals | None:
    """Of at most `most` components, or None if the rows of `x` and `held_out` do not vary.

    A component of few points is drawn towards the `shape`, a Cholesky factor of any size. With `modes_only`, a
    component is split only across a gap, and not to follow a curve or a skew.
    """
    frame = Normal(np.mean(x, axis=0), shape)
    x = frame.whiten(x)
    held_out = frame.whiten(held_out)
    worth = _worth(x)
    if not (np.isfinite(x).all() and np.isfinite(held_out).all() and worth.sum() > 2):
        return None

    def score(normals: Normals) -> float:
        values = normals.logdensity(held_out)
        return float(np.maximum(values, np.median(values) - limits.stray_gap(x.shape[1])).mean())

    try:
        best = latest = _estimated(x, np.ones((1, len(x))), worth)
        for count in range(2, most + 1):
            # A curve may gain only once both its ends are split.
            if count > len(best.weights) + (1 if modes_only else 2):
                break
            splits = [_refined(x, each, worth) for each in _splits(x, latest, modes_only=modes_only)]
            latest = max(splits, key=score, default=latest)
            if score(latest) > score(best) + limits.LEAST_SPLIT_GAIN and len(latest.weights) > len(best.weights):
                best = latest
        both = np.concatenate([x, held_out])
        best = _refined(both, best.memberships(both), _worth(both), 3 if len(best.weights) > 1 else 0)
    except np.linalg.LinAlgError:
        return None
    return Normals(best.weights, frame.unwhiten(best.means), shape @ best.factors)


def _worth(x: np.ndarray) -> np.ndarray:
    """Each row's share of a distinct point. A needle fitted to a stuck chain's repeats would drive it from its mode."""
    _, inverse, counts = np.unique(x @ np.sqrt(np.arange(2, x.shape[1] + 2)), return_inverse=True, return_counts=True)
    return 1 / counts[inverse]


def _estimated(x: np.ndarray, memberships: np.ndarray, worth: np.ndarray) -> Normals:
    memberships = memberships[memberships.sum(axis=1) >= limits.FEWEST_IN_A_COMPONENT / 2]
    counts = memberships.sum(axis=1)
    size = x.shape[1]
    means = memberships @ x / counts[:, None]
    deviations = x - means[:, None]
    covariances = (deviations * memberships[..., None]).mT @ deviations / counts[:, None, None]
    widths = np.linalg.trace(covariances) / size
    ridge = (doubt(memberships @ worth, 3 * size + 6) + 1e-12) * np.maximum(widths, 1e-4 * widths.max())
    return Normals(counts / counts.sum(), means, np.linalg.cholesky(covariances + ridge[:, None, None] * np.eye(size)))


def _refined(x: np.ndarray, memberships: np.ndarray, worth: np.ndarray, iterations: int = _ITERATIONS) -> Normals:
    normals = _estimated(x, memberships, worth)
    for _ in range(iterations):
        normals = _estimated(x, normals.memberships(x), worth)
    return normals


def _splits(x: np.ndarray, normals: Normals, *, modes_only: bool) -> Iterator[np.ndarray]:
    """Memberships with one more row: a cut at the clearest gap, and cuts through the most bent components."""
    owners = normals.labels(x)
    gaps = []
    bent = []
    for number, normal in enumerate(normals.components()):
        rows = np.flatnonzero(owners == number)
        if len(rows) < 4 * limits.FEWEST_IN_A_COMPONENT:
            continue
        centred = x[rows] - normal.mean
        white = normal.whiten(x[rows])
        # Whitening hides a gap from the variance, but not from the third and fourth moments.
        weighted = white * np.vecdot(white, white)[:, None]
        skew = weighted.mean(axis=0)
        kurtosis = np.linalg.eigh(weighted.T @ white)[1]
        widest = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        gain, beyond = _clearest_gap(np.column_stack([centred, widest, white @ skew, white @ kurtosis]))
        gaps.append((gain * len(rows), rows[beyond]))
        # If y follows x², the skew points along y, and y weights the square of x most.
        bends, axes = np.linalg.eigh((white * (white @ skew)[:, None]).T @ white)
        bent += [(len(rows) * (skew @ skew), rows[cut > 0]) for cut in (white @ axes[:, abs(bends).argmax()], widest)]
    gaps, bent = (sorted(each, key=lambda pair: -pair[0]) for each in (gaps, bent))
    for gain, rows in gaps[:1] + ([] if modes_only else bent[:4]):
        if gain > (x.shape[1] if modes_only else 0):
            parted = owners.copy()
            parted[rows] = len(normals.weights)
            yield (parted == np.arange(len(normals.weights) + 1)[:, None]).astype(float)


def _clearest_gap(projections: np.ndarray) -> tuple[float, np.ndarray]:
    """What two normals gain a point over one, at the best cut of any column (Kittler and Illingworth, 1986); and which
    points lie beyond that cut."""
    values = (projections - projections.mean(axis=0)) / (projections.std(axis=0) + 1e-300)
    ordered = np.sort(values, axis=0)
    count = len(values)
    below = np.arange(1, count)[:, None]
    sums = np.cumsum(ordered, axis=0)
    squares = np.cumsum(ordered**2, axis=0)

    def entropy(size: np.ndarray, total: np.ndarray, square: np.ndarray) -> np.ndarray:
        variance = np.maximum(square / size - (total / size) ** 2, 0) + 1 / size
        return size / count * (0.5 * np.log(variance) - np.log(size / count))

    gains = -entropy(below, sums[:-1], squares[:-1])
    gains -= entropy(count - below, sums[-1] - sums[:-1], squares[-1] - squares[:-1])
    fewest = limits.FEWEST_IN_A_COMPONENT
    gains = np.where(ordered[0] < ordered[-1], gains, -np.inf)[fewest - 1 : 1 - fewest]
    place, column = np.unravel_index(gains.argmax(), gains.shape)
    return float(gains[place, column]), values[:, column] > ordered[place + fewest - 1, column]
