"""Flat arrays whose elements are sums of terms: a number, times a monomial, times at most one variable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmc.adaptation.conditional.monomials import ONE, Table

NO_VARIABLE = 0
_SHIFT = 32


def key_of(variables: np.ndarray | int, monomials: np.ndarray | int) -> np.ndarray:
    return (np.asarray(variables, np.int64) << _SHIFT) + monomials


class Polynomials(NamedTuple):
    matrix: sparse.csr_array
    """The numbers, as (element, kind of term)."""
    keys: np.ndarray
    """The variable and the monomial of each kind, in order."""

    @classmethod
    def of_terms(cls, size: int, rows: np.ndarray, keys: np.ndarray, numbers: np.ndarray) -> "Polynomials":
        kept = numbers != 0
        kinds, columns = np.unique(keys[kept], return_inverse=True)
        return cls(sparse.csr_array((numbers[kept], (rows[kept], columns)), (size, len(kinds))), kinds)

    @classmethod
    def single(cls, numbers: np.ndarray, monomials: np.ndarray | int = ONE) -> "Polynomials":
        """One term in each element, with no variable."""
        kept = numbers != 0
        kinds, columns = np.array([monomials] * bool(kept.any()), np.int64), np.zeros(kept.sum(), int)
        if np.ndim(monomials):
            kinds, columns = np.unique(np.asarray(monomials, np.int64)[kept], return_inverse=True)
        starts = np.concatenate([[0], np.cumsum(kept)])
        return cls(sparse.csr_array((numbers[kept].astype(float), columns, starts), (len(numbers), len(kinds))), kinds)

    @classmethod
    def joined(cls, parts: Sequence["Polynomials"]) -> "Polynomials":
        """End to end."""
        if len(parts) == 1:
            return parts[0]
        keys = np.unique(np.concatenate([each.keys for each in parts]))
        return cls(sparse.vstack([each._on(keys) for each in parts], format="csr"), keys)

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def variables(self) -> np.ndarray:
        return self.keys >> _SHIFT

    @property
    def monomials(self) -> np.ndarray:
        return self.keys & (2**_SHIFT - 1)

    @property
    def rows(self) -> np.ndarray:
        """The element that each stored number belongs to."""
        return np.repeat(np.arange(self.size), np.diff(self.matrix.indptr))

    def has(self, kinds: np.ndarray) -> np.ndarray:
        """Whether each element has a term of these kinds."""
        return np.bincount(self.rows[kinds[self.matrix.indices]], minlength=self.size) > 0

    def only(self, kinds: np.ndarray) -> "Polynomials":
        return self if kinds.all() else Polynomials(self.matrix[:, np.flatnonzero(kinds)], self.keys[kinds])

    def taken(self, places: np.ndarray) -> "Polynomials":
        return _tidied(self.matrix[places], self.keys)

    def mapped(self, linear: sparse.csr_array) -> "Polynomials":
        return _tidied(linear @ self.matrix, self.keys)

    def plus(self, other: "Polynomials") -> "Polynomials":
        if not (self.keys.size and other.keys.size):
            return self if self.keys.size else other
        keys = np.union1d(self.keys, other.keys)
        return _tidied(self._on(keys) + other._on(keys), keys)

    def scaled(self, numbers: np.ndarray) -> "Polynomials":
        """Each element by its own number. Zero times anything is zero, as in a branch that is not taken."""
        matrix, factors = self.matrix.copy(), np.repeat(numbers, np.diff(self.matrix.indptr))
        matrix.data = np.where(factors == 0, 0, matrix.data * factors)
        matrix.eliminate_zeros()
        return _tidied(matrix, self.keys)

    def times(self, monomials: np.ndarray, table: Table) -> "Polynomials":
        """Each element by its own monomial."""
        if not (self.keys.size and monomials.any()):
            return self
        if (monomials == monomials[0]).all():
            keys = key_of(self.variables, table.products(self.monomials, monomials[:1]))
            return Polynomials(Polynomials(self.matrix, keys)._on(np.sort(keys)), np.sort(keys))
        rows, columns = self.rows, self.matrix.indices
        keys = key_of(self.variables[columns], table.products(self.monomials[columns], monomials[rows]))
        return Polynomials.of_terms(self.size, rows, keys, self.matrix.data)

    def _on(self, keys: np.ndarray) -> sparse.csr_array:
        columns = np.searchsorted(keys, self.keys)[self.matrix.indices]
        return sparse.csr_array((self.matrix.data, columns, self.matrix.indptr), (self.size, len(keys)))


def _tidied(matrix: sparse.csr_array, keys: np.ndarray) -> Polynomials:
    """Without the kinds of term that no element has."""
    used = np.bincount(matrix.indices, minlength=len(keys)) > 0
    if used.all():
        return Polynomials(matrix, keys)
    columns = (np.cumsum(used) - 1)[matrix.indices]
    return Polynomials(
        sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], used.sum())), keys[used]
    )
