"""Fit a reparameterisation to draws, one level of the hierarchy at a time, from the lowest up.

Once a level's children are standardised they no longer hold their parents, so the density that the next level is
fitted to is nearly the one with those children integrated out.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.funnels import probes, regression
from jaxmc.adaptation.funnels.probes import Draws
from jaxmc.adaptation.funnels.structure import Lineage, lowest_level
from jaxmc.core.places import Places, as_places
from jaxmc.core.reparameterisation import ABSENT, FORMS, Family, Level, pull_back, to_original, to_standardised

_MOST_LEVELS = 4
_DEPTHS = (2.0, 5.0, 9.0)  # how much further, in log precision, each round of trial points goes into the necks
_NECK_ROWS = 64
_OUT_OF_REACH = 20.0  # a fall in log-density beyond which a point is no guide to the posterior
_PLAUSIBLE = 30.0  # a mean's coefficient, in the child's standard deviations for each of the parent's


def evaluated(evaluate: Evaluate, x: np.ndarray) -> Draws:
    """The rows of `x` at which the density and its gradient are finite."""
    draws = Draws(x, *evaluate(x))
    usable = np.isfinite(draws.logdensity + draws.gradient.sum(axis=1))
    return Draws(*(field[usable] for field in draws))


def in_coordinates(families: Sequence[Level], evaluate: Evaluate) -> Evaluate:
    """`evaluate` for the standardised vector."""

    def standardised(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, log_determinant = to_original(families, z)
        values, gradients = evaluate(x)
        return values + log_determinant, pull_back(families, x, gradients)

    return standardised if families else evaluate


def fit(
    first: Evaluate,
    evaluate: Evaluate,
    x: np.ndarray,
    rng: np.random.Generator,
    least_pinch: float,
    below: Sequence[Level] = (),
) -> list[Family]:
    """The families, children before their parents; or none, unless a scale of the lowest level has `least_pinch`.

    Until that is known, `first` stands in for `evaluate`. The children of the levels `below` are standardised already.
    """
    families: list[Family] = []
    remaining = np.setdiff1d(np.arange(x.shape[1]), [child for each in below for child in np.ravel(each.children)])
    for _ in range(_MOST_LEVELS if remaining.size else 0):
        density = in_coordinates([*below, *families], evaluate)
        probed = density if families else in_coordinates(below, first)
        draws = evaluated(probed, to_standardised([*below, *families], x))
        if len(draws.x) < len(x) / 2:
            break
        scales = (family.parents[parent] for family in families for form, parent in family.terms if form < 2)
        known = [each for each in scales if isinstance(each, int)]
        lineages = lowest_level(probes.dependence(probed, draws, remaining), draws.x.std(axis=0), known)
        if not families and all(lineage.pinch < least_pinch for lineage in lineages):
            break
        level = [family for lineage in lineages if (family := _fit_family(density, draws, lineage, rng))]
        families += level
        if not level or not (remaining := np.setdiff1d(remaining, np.hstack([each.children for each in level]))).size:
            break
    return families


def _fit_family(evaluate: Evaluate, draws: Draws, lineage: Lineage, rng: np.random.Generator) -> Family | None:
    """None if the children's precision turns out not to vary with their scales.

    Warm-up seldom reaches deep into a neck, where the fit matters most. So each fit carries some draws further in, and
    the next fit uses those too.
    """
    children, rows = lineage.children, draws
    if len(children) < 3 and lineage.doubts.all():
        return None
    if np.isin(children, np.vstack([lineage.scales.indices, lineage.centres.indices])).any():
        return None  # the map would be no bijection
    powers = np.array([[0], [2]]) * np.ones(len(lineage.scales.indices), int)
    steps = draws.conditional_sd[children]
    for depth in (None, *_DEPTHS, None):
        precision = _precision(evaluate, rows, children, steps, rng)
        scales = np.moveaxis(rows.x[:, lineage.scales.indices], 1, 0) * lineage.scales.signs[:, None]
        powers = regression.choose_powers(precision, scales, powers)
        if not (powers > 0).any():
            return None
        levels = regression.fit_precision(precision, np.tensordot(powers, scales, 1))
        if not (levels.max(axis=1) > ABSENT).any():  # as where the density is flat
            return None
        family, noise = _family(rows, draws, lineage, powers, levels)
        if not any(form < 2 for form, _ in family.terms) or not all(
            np.isfinite(each).all() for each in jax.tree.leaves(family)
        ):
            return None
        if rows is draws and depth is None:
            # With the other coordinates held still, one of two scales that multiply seems to depend on the other.
            varies = 2 * family.conditional(draws.x).log_scale.std(axis=0) >= 0.15 * lineage.doubts
            if not varies.all():
                return _fit_family(evaluate, draws, lineage.only(varies), rng)
        if noise < 1e-6:  # a normal hierarchy, which is fitted exactly from any draws
            break
        if depth:
            deeper = _into_the_necks(evaluate, draws.some(_NECK_ROWS), family, lineage, powers, depth, rng)
            if len(deeper.x) < _NECK_ROWS / 8:
                break
            rows = Draws(*map(np.concatenate, zip(rows, deeper, strict=True)))
        steps = family.conditional(rows.x).scale
    return family


def _precision(
    evaluate: Evaluate, rows: Draws, children: np.ndarray, steps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each row and child. All move at once, by random signs, so that their effects on each other average out."""
    moved, steps = rows.x.copy(), steps * rng.choice([-1.0, 1.0], (len(rows.x), len(children)))
    moved[:, children] += steps
    slopes = (rows.gradient - evaluate(moved)[1])[:, children] / steps
    return np.where(np.isfinite(slopes), np.maximum(slopes, 0), steps**-2)


def _family(
    rows: Draws, draws: Draws, lineage: Lineage, powers: np.ndarray, levels: np.ndarray
) -> tuple[Family, float]:
    """With this precision and the means that then fit best; and the residual variance of z."""
    children, scales, centres = lineage.children, lineage.scales, lineage.centres
    present = levels.max(axis=1) > ABSENT
    offsets, powers = (
        [level if there else None for level, there in zip(levels, present, strict=True)],
        powers * present[:, None],
    )
    offsets += [None] * (FORMS - 2)
    slopes = {
        (k, _places(scales.indices[j])): powers[k, j] * scales.signs[j]
        for k, j in zip(*np.nonzero(powers), strict=True)
    }

    def family() -> Family:
        parents = list(dict.fromkeys(places for _, places in slopes))
        terms = tuple((int(form), parents.index(places)) for form, places in slopes)
        return Family(
            offsets=tuple(offsets),
            slopes=tuple(slopes.values()),
            children=as_places(children),
            parents=tuple(parents),
            terms=terms,
        )

    given, mean, sd = family().conditional(rows.x), draws.x.mean(axis=0), draws.x.std(axis=0) + 1e-300
    target = rows.x[:, children] / given.scale + rows.gradient[:, children] * given.scale
    roots = [np.broadcast_to(root, target.shape) for root in given.roots]
    factors = np.array([*(root**2 / given.scale for root in roots), *roots])
    values = np.moveaxis(((rows.x - mean) / sd)[:, centres.indices], 1, 0) * centres.signs[:, None]
    sizes = np.full((4, 1 + len(values), len(children)), _PLAUSIBLE)
    sizes[:2] *= sd[children]
    sizes[:2, 0] += _PLAUSIBLE * np.abs(mean[children])
    # In a neck, the least error in how a mean follows its own scale would grow without bound.
    others = [p for p, indices in enumerate(centres.indices, 1) if (1, _places(indices)) not in slopes]
    wanted = [(f, p) for f in range(4) if present[f % 2] for p in [0, *others][: None if f < 2 else 4]]
    terms, coefficients, noise = regression.fit_mean(
        target, factors, np.array([np.ones_like(target), *values]), sizes, wanted
    )
    for (factor, centre), coefficient in zip(terms, coefficients, strict=True):
        if centre:
            indices = centres.indices[centre - 1]
            slopes[2 + factor, _places(indices)] = slope = coefficient * centres.signs[centre - 1] / sd[indices]
            coefficient = -slope * mean[indices]
        offsets[2 + factor] = coefficient + (0 if offsets[2 + factor] is None else offsets[2 + factor])
    return family(), noise


def _into_the_necks(
    evaluate: Evaluate,
    few: Draws,
    family: Family,
    lineage: Lineage,
    powers: np.ndarray,
    depth: float,
    rng: np.random.Generator,
) -> Draws:
    """Draws with one of their scales moved to raise the precision, their children in tow, where the density allows."""
    z = to_standardised([family], few.x)
    before = few.logdensity + to_original([family], z)[1]
    strongest = np.where(powers[1] != 0, powers[1], powers[0])
    for row, parent in enumerate(rng.choice(np.flatnonzero(strongest), len(z))):
        child = rng.choice(np.flatnonzero(lineage.scales.signs[parent]))
        slope = strongest[parent] * lineage.scales.signs[parent, child]
        z[row, lineage.scales.indices[parent, child]] += depth * rng.uniform(0.3, 1) / slope
    x, log_determinant = to_original([family], z)
    moved = Draws(x, *evaluate(x))
    reached = (moved.logdensity + log_determinant > before - _OUT_OF_REACH) & np.isfinite(moved.gradient).all(axis=1)
    return Draws(*(field[reached] for field in moved))


def _places(indices: np.ndarray) -> Places:
    return as_places(np.asarray(indices[0]) if (indices == indices[0]).all() else indices)
