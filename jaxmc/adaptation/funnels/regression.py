"""The two regressions that fit a family: of each child's precision on its scales, and of its mean on its centres.

Arrays are (row, child), and those of parents (parent, row, child).
"""

import itertools

import numpy as np

from jaxmc.core.reparameterisation import ABSENT

_POWERS = (0, 1, 2, -1, -2)  # a scale is a standard deviation or a variance, or the inverse of one
_FEW = 16  # children, on which the choices that a family shares are made
_BATCH_ENTRIES = 2**22


def choose_powers(precision: np.ndarray, scales: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The (term, parent) powers that explain the observed `precision` best, by changing one at a time from `powers`.

    They are whole numbers and the same for all children, since a small error in each of many would leave a funnel.
    """
    few, rows = _evenly(precision.shape[1], _FEW), _evenly(len(precision), 256)
    precision, scales = precision[rows][:, few], scales[:, rows][..., few]

    def misfit(powers: np.ndarray) -> tuple[float, float]:
        """The gamma deviance, up to a constant, and the variance of the relative residuals."""
        logs = np.tensordot(powers, scales, 1)
        log_total = np.logaddexp(*(logs + fit_precision(precision, logs, iterations=5)[:, None]))
        ratio = precision * np.exp(-log_total)
        return float(np.sum(ratio + log_total)), float(np.mean((ratio - 1) ** 2))

    def complexity(powers: np.ndarray) -> float:
        return 3 * np.count_nonzero(powers) + np.sum(np.abs(powers) == 1) + 5 * np.count_nonzero(powers[0])

    (deviance, noise), tried = misfit(powers), {powers.tobytes()}
    for _, term, parent, power in itertools.product(range(2), (1, 0), range(len(scales)), _POWERS):
        trial = powers.copy()
        trial[term, parent] = power
        if trial.tobytes() not in tried and (trial[0] != trial[1]).any():
            tried.add(trial.tobytes())
            found = misfit(trial)
            if found[0] + (min(noise, found[1]) + 1e-6) * (complexity(trial) - complexity(powers)) < deviance:
                powers, (deviance, noise) = trial, found
    return powers


def fit_precision(precision: np.ndarray, logs: np.ndarray, iterations: int = 8) -> np.ndarray:
    """log cₖ, as (term, child), such that `precision` ≈ Σₖ cₖ exp(`logs`ₖ), by Fisher scoring on its relative error."""
    level = logs.mean(axis=1, keepdims=True)
    terms = np.exp(np.clip(logs - level, -100, 100))
    coefficients = (
        np.quantile(
            (np.where(precision > 0, precision, precision.mean(axis=0)) / terms)[:, _evenly(len(precision), 64)],
            0.2,
            axis=1,
        )
        + 1e-100
    )
    for _ in range(iterations):
        first = coefficients[0] * terms[0]
        inverse = 1 / (first + coefficients[1] * terms[1])
        shares, residual = (first * inverse, 1 - first * inverse), precision * inverse - 1
        (a, b, c), (u, v) = (
            [np.einsum("rc,rc->c", *pair) for pair in itertools.combinations_with_replacement(shares, 2)],
            [np.einsum("rc,rc->c", share, residual) for share in shares],
        )
        a, c = a * (1 + 1e-9) + 1e-30, c * (1 + 1e-9) + 1e-30
        # A coefficient that would turn negative shrinks instead, and the other is solved for given that.
        step = np.clip((c * u - b * v) / (a * c - b * b), -0.97, 30)
        other = np.clip((v - b * step) / c, -0.97, 30)
        coefficients *= 1 + np.array([np.clip((u - b * other) / a, -0.97, 30), other])
    fitted = np.log(coefficients) - level[:, 0]
    lead = np.diff(logs + fitted[:, None], axis=0)[0]
    return np.where([lead.min(axis=0) > 12, lead.max(axis=0) < -12], ABSENT, fitted)


def fit_mean(
    target: np.ndarray, factors: np.ndarray, centres: np.ndarray, sizes: np.ndarray, terms: list[tuple[int, int]]
) -> tuple[list[tuple[int, int]], np.ndarray, float]:
    """Least squares for `target` ≈ Σ coefficient × `factors`[f] × `centres`[p], over those `terms` (f, p) that help.

    `sizes` has each coefficient's plausible size, as (factor, centre, child), for where the rows say little of it.
    Returns those terms, their (term, child) coefficients, and the residual variance.
    """
    rows, children = target.shape

    def equations(columns: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = np.stack([factors[f][:, columns] * centres[p][:, columns] * sizes[f, p, columns] for f, p in terms])
        design, goal = design.transpose(2, 0, 1).copy(), target[:, columns].T[..., None]
        gram, moments = design @ design.transpose(0, 2, 1), design @ goal
        floor = 1e-13 * gram * np.eye(len(terms)) + 1e-9 * np.eye(len(terms))
        residual = np.mean((goal - design.transpose(0, 2, 1) @ np.linalg.solve(gram + floor, moments)) ** 2, axis=1)
        return gram + floor + residual[..., None] * np.eye(len(terms)), moments, residual[:, 0]

    gram, moments, noise = equations(_evenly(children, 4 * _FEW))
    kept = list(range(len(terms)))
    while kept:
        inverse = np.linalg.inv(gram[:, kept][:, :, kept])
        losses = (inverse @ moments[:, kept])[..., 0] ** 2 / np.diagonal(inverse, axis1=1, axis2=2)
        losses /= noise[:, None] + 1e-6 * rows / children
        # These terms carry into a neck that some children seldom enter, so a few children's misfit must not keep them.
        needs_many = [terms[index] == (1, 0) or terms[index][0] >= 2 for index in kept]
        worth = np.where(needs_many, np.quantile(losses, 0.75, axis=0) / 2, losses.mean(axis=0))
        if worth.min() > 2.5 + 6 / len(losses) ** 0.5:
            break
        del kept[int(worth.argmin())]
    terms = [terms[index] for index in kept]
    coefficients, width = np.zeros((len(terms), children)), max(_BATCH_ENTRIES // (rows * max(len(terms), 1)), 1)
    for start in range(0, children if terms else 0, width):
        columns = slice(start, start + width)
        solution = np.linalg.solve(*equations(columns)[:2])[..., 0].T
        coefficients[:, columns] = solution * [sizes[f, p, columns] for f, p in terms]
    return terms, coefficients, float(noise.mean())


def _evenly(size: int, count: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, count)).astype(int)
