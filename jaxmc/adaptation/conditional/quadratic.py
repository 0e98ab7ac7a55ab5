"""The effects' conditional normal as a list of terms, and the map that it gives within a budget of work."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional import elimination, thinning
from jaxmc.adaptation.conditional.elimination import Round
from jaxmc.adaptation.conditional.monomials import ONE, Room, Table
from jaxmc.core.conditional import ConditionalMap


class Terms(NamedTuple):
    """Each adds a number times a monomial to the precision of an effect and another that is no earlier.

    If the other is the vector's length, it adds to the effect's gradient at the centre instead. If it is later still,
    it adds to one of a few vectors v, each of which adds v vᵀ to the precision.
    """

    effects: np.ndarray
    others: np.ndarray
    monomials: np.ndarray
    numbers: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, chosen: np.ndarray) -> "Terms":
        return Terms(*(field[chosen] for field in self))


class Quadratic(NamedTuple):
    table: Table
    """Its first draw is the centre."""
    terms: Terms
    is_exact: bool = False
    """Whether other draws would give the same."""

    def among(self, effects: np.ndarray) -> "Quadratic":
        """Of the entries that are flagged, with the others held at their centres."""
        kept = np.append(effects, [True] * (1 + limits.MOST_WIDE_TERMS))
        return self._replace(terms=self.terms.only(kept[self.terms.effects] & kept[self.terms.others]))

    def given(self, entries: np.ndarray) -> "Quadratic":
        """With the entries that are flagged as hyperparameters, on which the other effects' gradient then depends."""
        terms, size = self.terms, len(entries)
        links = terms.only(terms.others < size)
        links = links.only(entries[links.effects] != entries[links.others])
        held, effects = np.where(entries[links.effects], [links.effects, links.others], [links.others, links.effects])
        plain = self.table.products(links.monomials, np.array([self.table.plain(j) for j in held.tolist()], int))
        sides = np.full_like(effects, size)
        at_centre = Terms(effects, sides, links.monomials, links.numbers * self.table.draws[0, held])
        joined = Terms.joined([terms, at_centre, Terms(effects, sides, plain, -links.numbers)])
        return self._replace(terms=joined).among(~entries)


class Budget(NamedTuple):
    work: float
    """The array elements that the log-density handles."""
    rounding: float
    """That of the run's floats."""
    room: Room


class Fit(NamedTuple):
    coordinates: ConditionalMap
    is_effect: np.ndarray
    is_scale: np.ndarray
    """Flags the entries that a precision depends on."""
    is_exact: bool
    """Whether it makes the effects a standard normal, so that no other draws would improve it."""

    @property
    def has_funnel(self) -> bool:
        return bool(self.is_scale.any())

    def under(self, above: "Fit") -> "Fit":
        coordinates = self.coordinates.replace(above=above.coordinates)
        return Fit(coordinates, self.is_effect | above.is_effect, self.is_scale | above.is_scale, False)


def fitted(quadratic: Quadratic, budget: Budget) -> Fit | None:
    """Of the entries that have a positive precision. None if there are none."""
    if budget.rounding > limits.COARSE_ROUNDING:
        quadratic = quadratic.given(_hubs(quadratic))
    table, terms, _ = quadratic
    size = table.draws.shape[1]
    values = terms.numbers * table.at_centre(terms.monomials)
    diagonal = np.bincount(terms.effects, values * (terms.effects == terms.others), size)
    is_effect = (diagonal > 0) & np.isfinite(diagonal)
    if not is_effect.any():
        return None
    quadratic = quadratic.among(is_effect)
    kept, order, is_lost = _thinned(quadratic, budget.work)
    # The steps of a cumulative sum, for one, have a diagonal that says nothing of their spread.
    if is_lost.any():
        return fitted(Quadratic(table, quadratic.among(~is_lost).terms), budget)
    terms = quadratic.terms.only(kept)
    # A prior with a null space would otherwise leave pivots that are all rounding, deep in a funnel.
    ridge = 1 + limits.PIVOT_RIDGE * budget.rounding * (terms.effects == terms.others)
    coordinates = packed(Quadratic(table, terms._replace(numbers=terms.numbers * ridge)), is_effect, order, budget.room)
    is_scale = np.isin(np.arange(size), list(table.hyperparameters(terms.monomials[terms.others < size].tolist())))
    is_whole = bool(kept.all()) and not any(each.loose.size for each in order)
    return Fit(coordinates, is_effect, is_scale, quadratic.is_exact and is_whole)


def _hubs(quadratic: Quadratic) -> np.ndarray:
    """Flags the effects at the top of a hierarchy, such as a population's mean, that have no scale of their own.

    Deep in a funnel, such an effect's pivot is a small difference of huge terms, which float32 cannot hold.
    """
    terms, size = quadratic.terms, quadratic.table.draws.shape[1]
    pairs = np.unique(np.stack(terms.only((terms.effects != terms.others) & (terms.others < size))[:2]), axis=1)
    degrees, highest = np.bincount(pairs.ravel(), minlength=size), np.zeros(size)
    np.maximum.at(highest, pairs, degrees[pairs[::-1]])
    typical = np.median(degrees[pairs].min(axis=0)) if pairs.size else 0
    is_hub = (degrees > 2 * typical) & (1.5 * degrees > highest)
    own = terms.only(terms.effects == terms.others)
    is_shared = np.isin(own.monomials, [ONE, *np.unique(own.monomials[~is_hub[own.effects]])])
    return is_hub & (np.bincount(own.effects, ~is_shared, size) == 0)


def _thinned(quadratic: Quadratic, work: float) -> tuple[np.ndarray, list[Round], np.ndarray]:
    """Which terms to keep; their order of elimination; and flags of the families that lose too much."""
    terms, size = quadratic.terms, quadratic.table.draws.shape[1]
    is_link = (terms.effects != terms.others) & (terms.others < size)
    pairs, places = np.unique(terms.effects[is_link] * size + terms.others[is_link], return_inverse=True)
    at_centre = np.bincount(places, (terms.numbers * quadratic.table.at_centre(terms.monomials))[is_link], len(pairs))
    links = thinning.Links(np.stack(np.divmod(pairs, size)), np.zeros(len(pairs)), at_centre)
    own = terms.only(terms.effects == terms.others)
    # A link counts at its strongest, since one scale that happens to be small would hide it.
    for values in (terms.numbers[:, None] * quadratic.table.values(terms.monomials, limits.LINK_DRAWS)).T:
        diagonal = np.bincount(own.effects, values[terms.effects == terms.others], size)
        squares = np.bincount(places, values[is_link], len(pairs)) ** 2 / diagonal[links.pairs].prod(axis=0)
        np.fmax(links.strengths, np.minimum(squares, 1), links.strengths)
    families = thinning.families(own.effects, own.monomials, size)
    affordable, order = thinning.affordable(links, families, work)
    kept = ~is_link
    kept[is_link] = affordable[places]
    lost = np.bincount(links.pairs.ravel(), np.tile(links.strengths * ~affordable, 2), size)
    return kept, order, np.bincount(families, lost > limits.MOST_LOST)[families] > limits.FEWEST_LOST


def packed(quadratic: Quadratic, is_effect: np.ndarray, order: list[Round], room: Room) -> ConditionalMap:
    table, size, others = quadratic.table, len(is_effect), np.flatnonzero(~is_effect)
    terms = Terms.joined([quadratic.terms, Terms(others, others, np.full_like(others, ONE), np.ones(len(others)))])

    sides = np.arange(size, max(terms.others.max(), size) + 1)

    def keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.minimum(first, second) * (sides[-1] + 1) + np.maximum(first, second)

    entries = np.arange(size)
    given = np.concatenate([keys(entries, other) for other in (entries, *sides)])
    columns_end = len(given)
    given = np.r_[given, np.setdiff1d(keys(terms.effects, terms.others), given)]
    filled = np.setdiff1d(np.concatenate([given, *(keys(*each.pairs) for each in order)]), given)
    height = columns_end + room(len(given) - columns_end)
    every, places = np.r_[given, filled], np.r_[np.arange(len(given)), height + np.arange(len(filled))]
    by_key = np.argsort(every)

    def slots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return places[by_key[np.searchsorted(every, keys(first, second), sorter=by_key)]]

    monomials, columns = np.unique(terms.monomials, return_inverse=True)
    matrix = sparse.csc_array((terms.numbers, (slots(terms.effects, terms.others), columns)), (height, len(monomials)))
    counts = np.diff(matrix.indptr)
    by_use = np.argsort(-counts, kind="stable")
    width = room(max(int(np.sum(counts * limits.SCATTER_PRICE >= height)), 1))
    matrix = matrix[:, by_use]
    matrix.resize(height, max(width, len(monomials)))
    local = matrix[:, width:].tocoo()
    spare = (0, room(local.nnz) - local.nnz)
    listed = [*monomials[by_use].tolist(), *[ONE] * (width - len(monomials))]
    hyperparameters, derived, products = table.for_a_map(listed, room)
    zeros = np.zeros(room(len(filled) + 1))
    idle = np.array([height + len(zeros) - 1] * 3 + [0])
    return ConditionalMap(
        centre=np.where(is_effect, table.draws[0], 0),
        hyperparameters=hyperparameters,
        derived=derived,
        monomials=products,
        shared=matrix[:, :width].toarray(order="C"),
        local=(
            np.pad(local.row, spare).astype(np.int32),
            np.pad(local.col + width, spare).astype(np.int32),
            np.pad(local.data, spare),
        ),
        zeros=zeros,
        wide=len(sides) - 1,
        elimination=elimination.batched(list(elimination.factoring(order, sides, slots)), idle, room),
        substitution=elimination.batched(list(elimination.substituting(order, size, slots)), idle, room),
    )
