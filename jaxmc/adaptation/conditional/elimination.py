"""An order in which to factor a sparse symmetric matrix, and the operations that do it.

A *loose* link takes part in the solves, but changes no other entry of the factor. With only those, this is the
symmetric method of Gauss and Seidel, which samples one family of effects given the next.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.monomials import Room
from jaxmc.core.xla import platform

Pairs = np.ndarray
"""As (2, pair)."""
NO_PAIRS = np.zeros((2, 0), int)
Slots = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From pairs of entries, their places in the work array. Each right-hand side is one more entry, after the last."""


class Round(NamedTuple):
    """Entries that are eliminated together. Each pair is one of them and a neighbour, in order."""

    links: Pairs
    loose: Pairs = NO_PAIRS

    @property
    def pairs(self) -> Pairs:
        return np.hstack(self)

    @property
    def operations(self) -> float:
        degrees = np.bincount(self.links[0]).astype(float)
        return np.sum(degrees * (degrees + 1) / 2) + 2 * self.pairs.shape[1]


def rounds(links: Pairs, loose: Pairs, size: int, most_operations: float) -> list[Round] | None:
    """None if it would take more operations than that.

    Each round takes every entry that has fewer links than any of its neighbours. That keeps the fill low, as in the
    order of minimum degree, and the rounds few: a band is cut up as in cyclic reduction.
    """
    if 3 * links.shape[1] > most_operations:
        return None
    graph, slack = (_graph(np.hstack([each, each[::-1]]), size) for each in (links, loose))
    # The more often 2 divides an entry's place, the later it goes among its equals.
    places = np.arange(1, size + 1)
    ties = np.argsort(np.argsort(places & -places, kind="stable"))
    found, spent = [], 0.0
    while (every := graph + slack if slack.nnz else graph).nnz:
        linked = np.flatnonzero(np.diff(every.indptr))
        ranks = np.diff(graph.indptr).astype(int) * size + ties
        chosen = linked[ranks[linked] < np.minimum.reduceat(ranks[every.indices], every.indptr[linked])]
        own = graph[chosen]
        found.append(Round(_pairs(own, chosen), _pairs(slack[chosen] > own, chosen) if slack.nnz else NO_PAIRS))
        if (spent := spent + found[-1].operations) > most_operations:
            return None
        is_left = np.bincount(chosen, minlength=size) == 0
        graph, slack = (_among(each, is_left) if each.nnz else each for each in (graph + own.T @ own, slack))
    return found


def _graph(pairs: Pairs, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (size, size))


def _pairs(rows: sparse.csr_array, entries: np.ndarray) -> Pairs:
    return np.stack([np.repeat(entries, np.diff(rows.indptr)), rows.indices])


def _among(graph: sparse.csr_array, is_left: np.ndarray) -> sparse.csr_array:
    pairs = _pairs(graph.tocsr(), np.arange(len(is_left)))
    return _graph(pairs[:, is_left[pairs].all(axis=0) & (pairs[0] != pairs[1])], len(is_left))


def factoring(order: list[Round], sides: np.ndarray, slots: Slots) -> Iterator[np.ndarray]:
    """For each round, the (target, first, second, pivot) of what is taken from later entries and from `sides`."""
    for each in order:
        (pivots, neighbours), (all_pivots, all_neighbours) = each.links, each.pairs
        # Each link goes with itself and with the later ones of its pivot.
        counts = np.searchsorted(pivots, pivots, "right") - np.arange(len(pivots))
        one = np.repeat(np.arange(len(pivots)), counts)
        other = one + np.arange(len(one)) - np.repeat(np.cumsum(counts) - counts, counts)
        pivot = np.r_[pivots[one], np.tile(all_pivots, len(sides))]
        first = np.r_[neighbours[one], np.tile(all_neighbours, len(sides))]
        second = np.r_[neighbours[other], np.repeat(sides, len(all_pivots))]
        yield np.stack([slots(first, second), slots(pivot, first), slots(pivot, second), pivot])


def substituting(order: list[Round], size: int, slots: Slots) -> Iterator[np.ndarray]:
    """Likewise for the solve that goes back through the rounds."""
    for pivots, neighbours in (each.pairs for each in reversed(order)):
        yield np.stack([size + pivots, slots(pivots, neighbours), size + neighbours, neighbours])


def batched(parts: list[np.ndarray], idle: np.ndarray, room: Room) -> np.ndarray:
    """The rounds' operations as (batch, 4, operation), with `idle` ones to fill the last batch of each."""
    counts = np.array([each.shape[1] for each in parts], int)
    overhead = limits.BATCH_OVERHEAD if platform.on_cpu() else limits.BATCH_OVERHEAD_ON_AN_ACCELERATOR
    width = min(
        (2**power for power in range(2, 17)), key=lambda width: np.sum(-(-counts // width)) * (width + overhead)
    )
    batches = -(-counts // width)
    table = np.tile(idle.astype(np.int32), (room(int(batches.sum())) * width, 1))
    for start, own in zip(width * (np.cumsum(batches) - batches), parts, strict=True):
        table[start : start + own.shape[1]] = own.T
    return np.ascontiguousarray(table.reshape(-1, width, 4).swapaxes(1, 2))
