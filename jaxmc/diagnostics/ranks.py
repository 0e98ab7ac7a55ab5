"""Sort each scalar's draws once, for quantiles and normal scores."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxmc.diagnostics.blocks import rows


class Sorted(NamedTuple):
    values: np.ndarray  # (scalar, chains * draws), ascending
    source: np.ndarray  # where each value sits in the flattened block
    shape: tuple[int, ...]

    def quantile(self, probability: float) -> np.ndarray:
        last = self.values.shape[1] - 1
        below, fraction = divmod(probability * last, 1)
        low, high = self.values[:, int(below)], self.values[:, min(int(below) + 1, last)]
        return (low + high) / 2 if fraction == 0.5 else low + fraction * (high - low)

    def normal_scores(self) -> np.ndarray:
        """The block with each draw replaced by the normal quantile of its rank. Ties share their average rank."""
        size = self.values.shape[1]
        table = _score_table(size)
        is_new = np.ones(self.values.shape, bool)
        np.not_equal(self.values[:, 1:], self.values[:, :-1], out=is_new[:, 1:])
        scores = np.empty(self.values.size, np.float32)
        if is_new.all():
            scores[self.source] = table[::2]
        else:
            starts = np.flatnonzero(is_new)
            counts = np.diff(starts, append=is_new.size)
            within_row = starts - starts // size * size
            scores[self.source.ravel()] = np.repeat(table.take(2 * within_row + counts - 1), counts)
        return scores.reshape(self.shape)


def sort_block(block: np.ndarray) -> Sorted:
    """Sort each scalar of a float64 block.

    Sorting integers is several times faster than argsort, so each value becomes an integer of the same order whose
    lowest bits are replaced by its index.
    """
    values = rows(block)
    bits = values.view(np.int64)
    index_mask = (1 << (values.size - 1).bit_length()) - 1
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits
    keys &= ~index_mask
    keys |= np.arange(values.size).reshape(values.shape)
    keys.sort(axis=1)
    keys &= index_mask
    ordered = values.take(keys)
    # Values that differ only in the replaced bits may be out of order.
    for row in np.flatnonzero((ordered[:, 1:] < ordered[:, :-1]).any(axis=1)):
        repair = np.argsort(ordered[row], kind="stable")
        ordered[row], keys[row] = ordered[row, repair], keys[row, repair]
    return Sorted(ordered, keys, block.shape)


def sort_distances(block: np.ndarray, centre: np.ndarray) -> Sorted:
    """Sort each scalar's distances from its `centre`."""
    distances = block - centre[:, None, None]
    return sort_block(np.abs(distances, out=distances))


@lru_cache(maxsize=2)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores for ranks 1, 1.5, 2, ..., size."""
    lower_ranks = 1 + np.arange(size - 1) / 2
    lower = np.interp(np.log((lower_ranks - 3 / 8) / (size + 1 / 4)), *_log_normal_cdf_grid())
    return np.concatenate([lower, [0.0], -lower[::-1]], dtype=np.float32)


@cache
def _log_normal_cdf_grid() -> tuple[np.ndarray, np.ndarray]:
    """Interpolating this inverts the normal CDF to 1e-6, and spares importing SciPy, which takes longer than a run."""
    grid = np.linspace(-7.0, 0.0, 2500)
    return np.log([math.erfc(z) / 2 for z in (-grid / math.sqrt(2)).tolist()]), grid
