"""The effects' conditional normal, fitted to probed Hessians and gradients.

With every effect at zero, a model's dependence on its hyperparameters has no noise, however its likelihood bends.
So the monomials are found there, over a far wider range than the chains have seen. What differs at the draws is then
fitted with as few of those as will do, which leaves a normal prior exact all the way down its funnel.
"""

import itertools

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.conditional import probes, search
from jaxmc.adaptation.conditional.monomials import Table
from jaxmc.adaptation.conditional.probes import Draws, Probe, Structure
from jaxmc.adaptation.conditional.quadratic import Quadratic, Terms
from jaxmc.adaptation.conditional.search import Design, Entries

_AT_ONCE = 2**22  # values of terms


def regressed(
    evaluate: Evaluate, draws: Draws, found: Structure, rounding: float, rng: np.random.Generator
) -> Quadratic | None:
    """None if too few of the probes are finite. `rounding` is that of the density's floats."""
    centre = np.median(draws.x, axis=0)
    probe = Probe.of(found, draws.conditional_sd * max(rounding ** (1 / 3), 1e-4))
    count = int(np.clip(limits.HESSIAN_GRADIENTS // len(probe.moves), *limits.HESSIAN_DRAWS))
    spread = np.maximum(limits.WIDE_PROBES * draws.x.std(axis=0), limits.NARROWEST_PROBES)
    theta = centre + spread * rng.uniform(-1, 1, (count, len(centre)))
    for origin in (np.zeros_like(centre), centre):
        wide = Draws.at(evaluate, np.where(found.scales, theta, origin))
        if len(wide.x) > count / 2:
            break
    else:
        return None
    table = Table(np.vstack([centre, draws.x]))
    hessians, roots = _hessians(evaluate, probe, wide)
    precision, powers = _found_in(hessians, Design(wide.x, found), found, table)
    slopes = _right_side(found, wide.gradient.T, 1 / (np.abs(wide.gradient.T) + roots))
    gradient, pulls = _found_in(slopes, Design(wide.x, found), found, table)

    measured, _ = _hessians(evaluate, probe, Draws(*(field[:count] for field in draws)))
    precision = _corrected_precision(precision, measured, powers, pulls, found, table)
    gradient = _corrected_gradient(gradient, precision, pulls, draws._replace(x=draws.x - origin), found, table)
    return Quadratic(table, Terms.joined([precision, gradient, _recentred(precision, centre - origin)]))


def _right_side(found: Structure, values: np.ndarray, weights: np.ndarray) -> Entries:
    effects = np.flatnonzero(~found.scales)
    return Entries(effects, np.full_like(effects, len(found.scales)), values[effects], weights[effects])


def _are_of_data(powers: np.ndarray, pulls: list[np.ndarray]) -> np.ndarray:
    """Only the data pull on effects that are all zero. So their monomials in H are made of those in that pull."""
    parts = np.unique(np.vstack([0 * powers[:1], *pulls]), axis=0)
    made = {tuple(p + q - r) for p, q, r in itertools.product(parts, repeat=3)}
    return np.array([tuple(each) in made for each in powers])


def _hessians(evaluate: Evaluate, probe: Probe, at: Draws) -> tuple[Entries, np.ndarray]:
    """Weighted so that each point counts alike; and the root of each coordinate's precision, as (coordinate, point)."""
    values, is_diagonal = probes.hessians(evaluate, probe, at), probe.first == probe.second
    sizes = np.ones((at.x.shape[1], len(at.x)))
    sizes[probe.first[is_diagonal]] = np.nan_to_num(np.abs(values[is_diagonal]), posinf=0)
    roots = np.sqrt(sizes + 1e-3 * np.median(sizes, axis=1, keepdims=True) + 1e-150)
    weights = np.isfinite(values) / (roots[probe.first] * roots[probe.second])
    return Entries(probe.first, probe.second, np.nan_to_num(values, posinf=0, neginf=0), weights), roots


def _groups(entries: Entries, found: Structure) -> list[Entries]:
    """Those between the same two families share their monomials."""
    families = np.append(found.families, -1)
    kinds = np.column_stack([families[entries.first], families[entries.second], entries.first == entries.second])
    numbers = np.unique(kinds, axis=0, return_inverse=True)[1]
    return [entries.only(numbers == number) for number in range(numbers.max() + 1)]


def _found_in(entries: Entries, design: Design, found: Structure, table: Table) -> tuple[Terms, list[np.ndarray]]:
    """Their terms, and the monomials of each of their `_groups`."""
    groups = _groups(entries, found)
    chosen = [search.searched(design, group) for group in groups]
    # A weak prior may be too faint to be chosen, and would then blur the other coefficients.
    fitted = [np.unique(np.vstack([design.one, each]), axis=0) for each in chosen]
    return Terms.joined([_terms(design, table, *pair) for pair in zip(groups, fitted, strict=True)]), chosen


def _corrected_precision(
    terms: Terms, measured: Entries, powers: list[np.ndarray], pulls: list[np.ndarray], found: Structure, table: Table
) -> Terms:
    """Each entry gains a plain average over the draws, so what cancels between entries at each draw still does.

    A prior that is not normal leaves a residual too. It is fitted, lest the data's part take it up, but is not kept.
    """
    count = measured.values.shape[1]
    design, parts = Design(table.draws[1 : 1 + count], found), [terms]
    residuals = measured._replace(values=measured.values - _values(terms, measured, table)[:, :count])
    for group, own in zip(_groups(residuals, found), powers, strict=True):
        if len(chosen := search.searched(design, group, own if len(own) else design.one)):
            sizes = np.abs(design.at(group, chosen))
            relative = np.sum(sizes / sizes.mean(axis=1, keepdims=True), axis=2)
            averaged = group._replace(weights=(group.weights > 0) * group.weights.mean(axis=1)[:, None] / relative)
            parts.append(_terms(design, table, averaged, chosen, _are_of_data(chosen, pulls)))
    return Terms.joined(parts)


def _corrected_gradient(
    terms: Terms, precision: Terms, pulls: list[np.ndarray], draws: Draws, found: Structure, table: Table
) -> Terms:
    """The `draws` are measured from the origin. Each group's correction fades wherever its own `pulls` do."""
    entries, design = np.arange(len(found.scales)), Design(table.draws[1:], found)
    diagonal = _values(precision, Entries(entries, entries, entries, entries), table)
    implied = _right_side(found, draws.gradient.T + _times(precision, table, draws.x), np.abs(diagonal) ** -0.5)
    residuals = implied._replace(values=implied.values - _values(terms, implied, table))
    parts = [terms]
    for group, own in zip(_groups(residuals, found), pulls, strict=True):
        among = np.vstack([own, 2 * own]) if len(own) else design.one
        parts.append(_terms(design, table, group, search.searched(design, group, among)))
    return Terms.joined(parts)


def _terms(design: Design, table: Table, entries: Entries, powers: np.ndarray, kept: np.ndarray | bool = True) -> Terms:
    numbers = search.coefficients(design, entries, powers) * kept
    rows, columns = np.nonzero(numbers)
    monomials = design.numbered(table, entries, powers)[rows, columns]
    return Terms(entries.first[rows], entries.second[rows], monomials, numbers[rows, columns])


def _values(terms: Terms, entries: Entries, table: Table) -> np.ndarray:
    """What the terms give for these entries at the table's draws, as (entry, draw)."""
    stride = table.draws.shape[1] + 1
    keys, wanted = terms.effects * stride + terms.others, entries.first * stride + entries.second
    order, own = np.argsort(wanted), terms.only(np.isin(keys, wanted))
    rows = order[np.searchsorted(wanted, own.effects * stride + own.others, sorter=order)]
    monomials, columns = np.unique(own.monomials, return_inverse=True)
    matrix = sparse.csr_array((own.numbers, (rows, columns)), (len(wanted), len(monomials)))
    return matrix @ table.values(monomials)[:, 1:]


def _mirrored(precision: Terms) -> Terms:
    """With the entries on both sides of the diagonal."""
    links = precision.only(precision.effects != precision.others)
    return Terms.joined([precision, links._replace(effects=links.others, others=links.effects)])


def _times(precision: Terms, table: Table, vectors: np.ndarray) -> np.ndarray:
    """The precision at each of the table's draws, times that draw's vector, as (coordinate, draw)."""
    terms, products = _mirrored(precision), np.zeros(vectors.T.shape)
    for part in np.array_split(np.arange(len(terms.effects)), 1 + len(terms.effects) * len(vectors) // _AT_ONCE):
        effects, others, monomials, numbers = terms.only(part)
        sums = sparse.csr_array((numbers, (effects, np.arange(len(part)))), (len(products), len(part)))
        products += sums @ (table.values(monomials)[:, 1:] * vectors.T[others])
    return products


def _recentred(precision: Terms, shift: np.ndarray) -> Terms:
    """What the gradient gains from a `shift` of the effects."""
    effects, others, monomials, numbers = _mirrored(precision)
    return Terms(effects, np.full_like(effects, len(shift)), monomials, -numbers * shift[others])
