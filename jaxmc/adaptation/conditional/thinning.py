"""Which links between effects are worth factoring.

Crossed effects and large fields fill in. So the links of whole families are cut: those with every other family, or
those within it. What is left is made of blocks of the precision, or of a prior's diagonal, and so stays positive. The
links that are cut stay as loose ones if they are few, and the correlations that remain are left to the metric.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional import elimination
from jaxmc.adaptation.conditional.elimination import NO_PAIRS, Pairs, Round


class Links(NamedTuple):
    pairs: Pairs
    strengths: np.ndarray
    """Their squared partial correlations."""
    precisions: np.ndarray


class _Choice(NamedTuple):
    cost: float
    """In operations: its own, and the worth of the links that it lacks."""
    kept: np.ndarray
    order: list[Round] | None


def families(effects: np.ndarray, monomials: np.ndarray, size: int) -> np.ndarray:
    """From the terms of the diagonal: a number for each entry, shared by those with the same common monomials."""
    has = sparse.csc_array((np.ones(len(effects)), (effects, monomials)), (size, monomials.max() + 1))
    counts = np.diff(has.indptr)
    common = np.argsort(-counts, kind="stable")[: min(np.sum(counts > 2), limits.MOST_FAMILY_MONOMIALS)]
    return np.unique((has[:, common].toarray() > 0) @ 2 ** np.arange(len(common)), return_inverse=True)[1]


def affordable(links: Links, family: np.ndarray, work: float) -> tuple[np.ndarray, list[Round]]:
    """Flags of the links to keep in a model of that much `work`, and their order of elimination."""
    most, worth = limits.most_map_operations(work, len(family)), limits.worth_of_links(work)

    def loss(kept: np.ndarray) -> float:
        return worth * links.strengths[~kept].sum()

    def choice(kept: np.ndarray, to_beat: float) -> _Choice:
        order = elimination.rounds(links.pairs[:, kept], NO_PAIRS, len(family), min(most, to_beat - loss(kept)))
        return _Choice(math.inf if order is None else loss(kept) + sum(each.operations for each in order), kept, order)

    best = choice(np.ones(len(links.strengths), bool), math.inf)
    while best.cost - loss(best.kept) > limits.few_map_operations(len(family)):
        before, fewer = best, sorted(_after_a_cut(links, family, best.kept), key=loss)
        for kept in fewer:
            best = min(best, choice(kept, best.cost), key=lambda each: each.cost)
        if best.order is None:  # no one cut is enough, so take the one that loses least for each link
            kept = min(fewer, key=lambda kept: (loss(kept) - loss(before.kept)) / (before.kept.sum() - kept.sum()))
            best = best._replace(kept=kept)
        elif best is before:
            break
    if 0 < np.sum(~best.kept) <= limits.most_loose_links(len(family)):
        order = elimination.rounds(links.pairs[:, best.kept], links.pairs[:, ~best.kept], len(family), 2 * most)
        best = best._replace(kept=np.ones_like(best.kept), order=order) if order else best
    assert best.order is not None
    return best.kept, best.order


def _after_a_cut(links: Links, family: np.ndarray, kept: np.ndarray) -> Iterator[np.ndarray]:
    first, second = family[links.pairs]
    for number in np.union1d(first[kept], second[kept]):
        within = (first == number) & (second == number)
        # Links that draw neighbours together are a prior's. Others are the data's, and cannot go alone.
        within |= (links.precisions[within].sum() > 0) & ((first == number) | (second == number))
        across = (first == number) != (second == number)
        yield from (kept & ~cut for cut in (within, across) if (kept & cut).any())
