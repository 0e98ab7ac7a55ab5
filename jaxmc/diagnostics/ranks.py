"""Sort each scalar's draws once, for quantiles and normal scores."""

import math
from functools import cache, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.trees import Numbers
from jaxmc.diagnostics.blocks import rows

_BINS, _FULLEST_BIN = 4096, 0.01


class Sorted(NamedTuple):
    values: Numbers  # (scalar, chains * draws), ascending
    source: Numbers  # where each value sits in the flattened block
    shape: tuple[int, ...]

    def quantile(self, probability: float) -> np.ndarray:
        last = self.values.shape[1] - 1
        below, fraction = divmod(probability * last, 1)
        low, high = self.values[:, int(below)], self.values[:, min(int(below) + 1, last)]
        return (low + high) / 2 if fraction == 0.5 else low + fraction * (high - low)

    def distances_from(self, centre: np.ndarray) -> "Sorted":
        """The sorted |x - centre|. The values on each side of the centre are in order already, so this only merges."""
        distances, source = self.values - centre[:, None], self.source.copy()
        for row, below in enumerate(map(np.searchsorted, self.values, centre)):
            distances[row, :below] = -distances[row, :below][::-1]
            source[row, :below] = self.source[row, :below][::-1]
        order = _flat_argsort(distances)
        return Sorted(distances.take(order), source.take(order), self.shape)

    def folded(self) -> "Sorted":
        """The sorted distances from the median, whose location is the draws' spread."""
        return self.distances_from(self.quantile(0.5))

    def normal_scores(self) -> np.ndarray:
        """The block with each draw replaced by the normal quantile of its rank. Ties share their average rank."""
        size, flat = self.values.shape[1], self.values.ravel()
        table = _score_table(size)
        is_edge = np.empty(flat.size + 1, bool)
        np.not_equal(flat[1:], flat[:-1], out=is_edge[1:-1])
        is_edge[::size] = True
        scores = np.empty(flat.size, np.float32)
        if is_edge.all():
            scores[self.source] = table[::2]
        else:
            edges = np.flatnonzero(is_edge)
            run_scores = np.empty(len(edges), np.float32)  # from 1, as the running count of edges is
            # A run of ties from i up to j has its score at i + j - 1 in the table, repeated here for each row.
            run_scores[1:] = np.tile(np.append(np.float32(0), table), len(self.values)).take(edges[:-1] + edges[1:])
            scores[self.source.ravel()] = run_scores.take(is_edge[:-1].astype(np.intp).cumsum())
        return scores.reshape(self.shape)


class _Traced(Sorted):
    """Its `source` is the block itself. A GPU sorts bare values far sooner than it carries their places along."""

    def distances_from(self, centre: Numbers) -> Sorted:
        return sort_block(abs(self.source - centre[:, None, None]))

    def normal_scores(self) -> Numbers:
        searches = (jax.vmap(partial(jnp.searchsorted, side=side)) for side in ("left", "right"))
        below, up_to = (search(self.values, rows(self.source)) for search in searches)
        shares = _share_below((below + up_to + 1).astype(np.float64) / 2, self.values.shape[1])
        return (math.sqrt(2) * jax.lax.erf_inv(2 * shares - 1)).astype(np.float32).reshape(self.shape)


def sort_block(block: Numbers) -> Sorted:
    """Sort each scalar of a float64 block, exactly.

    NumPy sorts 16-bit integers by radix, ten times faster than it argsorts floats. Two such passes order the values to
    float32 precision, and a merge sort, which is quick on nearly sorted input, settles the rest.
    """
    values = rows(block)
    if not isinstance(block, np.ndarray):
        return _Traced(jnp.sort(values, stable=False), block, block.shape)
    bits = (values - values[:, :1]).astype(np.float32).view(np.int32)
    keys = bits ^ ((bits >> 31) & 0x7FFFFFFF)  # integers in the same order as the floats
    source = _flat_argsort(keys.astype(np.uint16))
    source = source.take(_flat_argsort((keys >> 16).astype(np.int16).take(source)))
    ordered = values.take(source)
    if (ordered[:, 1:] < ordered[:, :-1]).any():
        repair = _flat_argsort(ordered)
        ordered, source = ordered.take(repair), source.take(repair)
    return Sorted(ordered, source, block.shape)


def binned_scores(block: np.ndarray) -> np.ndarray:
    """Normal scores of values in [−1, 1], with those in one narrow bin taken as tied. NaN if that ties many."""
    values, first = rows(block), np.arange(len(block))[:, None] * (_BINS + 1)
    bins = ((values + 1) * (_BINS / 2)).astype(np.intp)
    bins += first
    counts = np.bincount(bins.ravel(), minlength=first.size * (_BINS + 1)).reshape(len(block), -1)
    scores = _score_table(values.shape[1]).take(2 * counts.cumsum(axis=1) - counts - 1, mode="clip")
    scores[counts.max(axis=1) > _FULLEST_BIN * values.shape[1]] = np.nan
    return scores.take(bins).reshape(block.shape)


def _flat_argsort(keys: np.ndarray) -> np.ndarray:
    """A stable argsort of each row, as indices into the flattened array."""
    order = keys.argsort(axis=1, kind="stable")
    order += np.arange(0, keys.size, keys.shape[1])[:, None]
    return order


def _share_below(ranks: Numbers, size: int) -> Numbers:
    """Blom's."""
    return (ranks - 3 / 8) / (size + 1 / 4)


@lru_cache(maxsize=2)
def _score_table(size: int) -> np.ndarray:
    """The normal scores of ranks 1, 1.5, 2, ..., size."""
    lower_ranks = 1 + np.arange(size - 1) / 2
    lower = np.interp(np.log(_share_below(lower_ranks, size)), *_log_normal_cdf_grid())
    return np.concatenate([lower, [0.0], -lower[::-1]], dtype=np.float32)


@cache
def _log_normal_cdf_grid() -> tuple[np.ndarray, np.ndarray]:
    """Interpolating this inverts the normal CDF to 1e-6, and spares importing SciPy, which takes longer than a run."""
    grid = np.linspace(-7.0, 0.0, 2500)
    return np.log([math.erfc(z) / 2 for z in (-grid / math.sqrt(2)).tolist()]), grid
