"""The weights of separate modes, and by how much each is surely lighter than the heaviest.

Height cannot tell a mode of no mass from a low, wide one that matters. `mass.py` has the estimators.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.mixtures.mass import log_masses_sampled
from jaxmc.adaptation.mixtures.peaks import Peak, Survey, curvatures, normals_of

_HESSIANS = 8  # of a group, at different draws
_CLIMBS = 8
_PATH = np.linspace(0, 1, 17)[:, None]


class Weighed(NamedTuple):
    peaks: list[Peak]
    labels: np.ndarray
    """Each chain's mode."""
    weights: np.ndarray
    gaps: np.ndarray
    """The least by which each one's log mass is below the heaviest one's."""
    is_complete: bool
    """Whether they are true modes with known shapes, and little mass can lie in others."""

    def kept(self) -> np.ndarray:
        """Those that matter, heaviest first. Many that are each too light may matter together."""
        lightest_first = np.argsort(-self.gaps, kind="stable")
        kept = lightest_first[np.cumsum(np.exp(-self.gaps[lightest_first])) > limits.NEGLIGIBLE_MASS]
        return kept[np.argsort(-self.weights[kept], kind="stable")]


def of_peaks(
    evaluate: Evaluate, peaks: list[Peak], labels: np.ndarray, levels: np.ndarray, generator: np.random.Generator
) -> Weighed:
    """Chains have these mean log-densities. Each estimator errs alike for modes of a kind, so it gives its own gaps."""
    best = laplace = np.array([peak.log_mass for peak in peaks])
    volumes = np.array([peak.log_volumes for peak in peaks])
    by_level = np.bincount(labels, levels, len(peaks)) / np.bincount(labels, minlength=len(peaks))
    estimates = [laplace, by_level + volumes.mean(axis=1)]
    has_shapes = peaks[0].precision is not None
    if has_shapes:
        # A mode that holds chains may be far from normal, so it is weighed again however light it looks.
        chosen = np.flatnonzero((laplace > laplace.max() - limits.UNWEIGHED_GAP) | ~np.isnan(by_level))
        sampled = np.full(len(peaks), np.nan)
        sampled[chosen], is_precise = _sampled(evaluate, [peaks[number] for number in chosen], generator)
        estimates.append(sampled)
        best = np.nan_to_num(sampled, nan=-np.inf) if is_precise else laplace
    main = best.argmax()
    gaps = np.fmin.reduce([each[main] - each for each in estimates])
    gaps -= limits.PROBE_ERRORS * (volumes - volumes[main]).std(axis=1) / volumes.shape[1] ** 0.5
    return Weighed(peaks, labels, _shares(best), gaps, has_shapes)


def of_groups(evaluate: Evaluate, x: np.ndarray, labels: np.ndarray, generator: np.random.Generator) -> Weighed | None:
    """Of the groups of chains in (round, chain, scalar) draws. They may be far from normal, so both bounds are used."""
    size = x.shape[-1]
    found = [_group(evaluate, x[:, labels == label], generator) for label in range(labels.max() + 1)]
    peaks = [peak for peak, _ in found]
    lower, is_precise = _sampled(evaluate, peaks, generator)
    if not np.isfinite(lower.max()):
        return None
    by_entropy = np.array([peak.log_mass for peak in peaks]) + size * np.log(2 * np.pi) / 2
    upper = np.fmax(by_entropy + [doubt for _, doubt in found], lower)
    weighed = Weighed(peaks, labels, _shares(lower if is_precise else by_entropy), lower.max() - upper, False)
    kept = weighed.kept()
    # With no search, a mode that only one chain found suggests more that none did.
    is_complete = (np.bincount(labels)[kept] > 1).all() and _are_divided(evaluate, [peaks[each] for each in kept])
    return weighed._replace(is_complete=bool(is_complete))


def log_ratio_above(evaluate: Evaluate, x: np.ndarray, level: float, generator: np.random.Generator) -> float:
    """From below: the mass above `level` on a peak that the draws `x` lead up to, over the mass that they cover."""
    survey = Survey(x.shape[1])
    survey.climb(evaluate, x[:_CLIMBS])
    if not survey.peaks:
        return -np.inf

    def above(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(points)
        return np.where(values > level, values, -np.inf), gradients

    covered, doubt = _group(evaluate, x[:, None], generator)
    upper = covered.log_mass + doubt + x.shape[1] * np.log(2 * np.pi) / 2
    return float(_sampled(above, survey.peaks, generator)[0].max() - upper)


def _group(evaluate: Evaluate, x: np.ndarray, generator: np.random.Generator) -> tuple[Peak, float]:
    """The normal of its mean curvature, and how much more log mass it may have than that normal's entropy allows.

    Short chains understate a covariance, so their own counts only where it is the wider.
    """
    rounds, _, size = x.shape
    rows = x.reshape(-1, size)
    values, gradients = evaluate(rows)
    hessians = np.array([curvatures(evaluate, row, np.eye(size)) for row in generator.choice(rows, _HESSIANS)])
    hessians = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    precision = hessians.mean(axis=0) if len(hessians) else np.eye(size)
    strengths, directions = np.linalg.eigh((precision + precision.T) / 2)
    strengths = np.maximum(abs(strengths), 1e-12 * abs(strengths).max(initial=1))
    white = directions / np.sqrt(strengths)
    widening = np.log(np.maximum((rows @ directions).var(axis=0) * strengths, 1)).sum() / 2
    uphill = gradients.mean(axis=0) @ white  # the chains may not have reached the top
    earlier, later = (each.mean() for each in np.array_split(values.reshape(rounds, -1), 2))
    doubt = widening + uphill @ uphill / 2 if later - earlier < limits.ordinary_range(size) else np.inf
    log_volume = -np.log(strengths).sum(keepdims=True) / 2
    return Peak(rows.mean(axis=0), values.mean() + size / 2, log_volume, directions * strengths @ directions.T), doubt


def _are_divided(evaluate: Evaluate, peaks: list[Peak]) -> bool:
    """Whether a deep valley lies between the first and each other. Chains that merely mix slowly have none."""
    first = peaks[0].centre
    profiles = (evaluate(first + _PATH * (peak.centre - first))[0] for peak in peaks[1:])
    return all(each.min() < each[[0, -1]].min() - limits.ordinary_range(first.size) for each in profiles)


def _sampled(evaluate: Evaluate, peaks: list[Peak], generator: np.random.Generator) -> tuple[np.ndarray, bool]:
    modes = normals_of(peaks, np.full(len(peaks), 1 / len(peaks)))
    return log_masses_sampled(lambda x: evaluate(x)[0], modes, generator)


def _shares(log_masses: np.ndarray) -> np.ndarray:
    masses = np.exp(log_masses - log_masses.max())
    return masses / masses.sum()
