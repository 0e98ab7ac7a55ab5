"""The checkerboard sweep of a uniform Ising torus with even sides, on 32 spins a word.

A site's parity is that of the sum of its indices. The sites of each parity are packed along the last axis, so a word
holds spins of one chain only, and every spin still has 32 random bits of its own. Chains are therefore as independent,
and probabilities as exact, as without packing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.struct import static
from jaxmc.core.xla.threefry import threefry
from jaxmc.kernels.spins.geometry import Grid, Words
from jaxmc.kernels.spins.kernel import SpinKernel, SpinState
from jaxmc.kernels.spins.system import SpinSystem
from jaxmc.kernels.spins.values import Signs, total

_BITS = 32
_SHORTEST_ROW = 8  # in shorter rows, the unused bits of a word cost more than packing saves
_WORD = np.uint32


def can_pack(system: SpinSystem) -> bool:
    """Whether `PackedSweep` applies."""
    grid = system._geometry
    return (
        isinstance(system._values, Signs)
        and isinstance(grid, Grid)
        and grid.uniform
        and jnp.size(system._field) == 1
        and all(side % 2 == 0 for side in grid.shape)
        and grid.shape[-1] >= _SHORTEST_ROW
    )


class PackedState(SpinState):
    """`spins` is (..., parity, *rows, word). Bit k of a row's words is its site 2k or 2k + 1, and 1 means +1."""

    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()

    @property
    def position(self) -> Array:
        axis = self.spins.ndim - len(self.shape) - 1
        first, second = (lax.index_in_dim(self.spins, parity, axis, keepdims=False) for parity in (0, 1))
        # Without the barriers XLA fuses the unpacking into each use, unvectorised, and tracking is seven times slower.
        even, odd = lax.optimization_barrier([each.ravel() for each in _exchanged(first, second, self.shape)])
        sites = np.arange(2 * _BITS, dtype=_WORD)
        up = jnp.where(sites % 2 == 0, even[:, None], odd[:, None]) & (_WORD(1) << sites // 2)
        spins = lax.optimization_barrier(jnp.where(up != 0, self.dtype.type(1), self.dtype.type(-1)))
        return spins.reshape(*first.shape[:-1], -1)[..., : self.shape[-1]]


class PackedSweep(SpinKernel):
    rule: str = static()

    def move(self, key: Array, spins: Array, beta: Array) -> Array:
        key_words, count = random.bits(key), 2 * len(self._shape)
        local = self._coupling * np.arange(-count, count + 1, 2) + self._field
        thresholds = jnp.stack([Signs().up_threshold(np.int8(spin), local, beta, self.rule) for spin in (-1, 1)])

        def update(parity: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            current, other = pair
            digits = _count(self._neighbours(other, parity))
            return other, _below(key_words, parity, thresholds, current, digits) & self._used

        return jnp.stack(lax.fori_loop(_WORD(0), _WORD(2), update, (spins[0], spins[1])))

    def energy(self, spins: Array) -> Array:
        size, bonds = self.system._size, len(self._shape) * self.system._size
        unequal = _ones(*(spins[0] ^ neighbour for neighbour in self._neighbours(spins[1], 0)))
        energy = self._coupling * (2 * unequal - bonds)
        return energy - self._field * (2 * _ones(spins) - size) if self.system._has_field else energy

    def changed(self, old: Array, new: Array) -> Array:
        return _ones(old ^ new)

    def state_at(self, position: Array, logdensity: Array) -> SpinState:
        shape = self._shape
        up = jnp.pad(position > 0, [(0, 0)] * (position.ndim - 1) + [(0, -shape[-1] % (2 * _BITS))])
        up, sites = up.reshape(*up.shape[:-1], -1, 2 * _BITS), np.arange(2 * _BITS, dtype=_WORD)
        even, odd = (jnp.sum(up * (_WORD(sites % 2 == side) << sites // 2), -1, _WORD) for side in (0, 1))
        spins = jnp.stack(_exchanged(even, odd, shape), position.ndim - len(shape))
        return PackedState(spins=spins, logdensity=logdensity, offset=logdensity, shape=shape, dtype=position.dtype)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.system._geometry.shape

    @property
    def _coupling(self) -> Array:
        assert isinstance(self.system._geometry, Grid)
        return jnp.asarray(self.system._geometry.couplings[0])

    @property
    def _field(self) -> Array:
        return jnp.reshape(self.system._field, ())

    @property
    def _highest(self) -> np.ndarray:
        """The last bit in use in each word of a row."""
        half = self._shape[-1] // 2
        return (np.minimum(half - np.arange(0, half, _BITS), _BITS) - 1).astype(_WORD)

    @property
    def _used(self) -> np.ndarray:
        return _WORD(2**_BITS - 1) >> (_BITS - 1 - self._highest)

    def _neighbours(self, other: Array, parity: Array | int) -> list[Array]:
        """For the sites of `parity`, their neighbours in each direction, which are all of the `other` parity."""
        ahead = (other >> 1) | (jnp.roll(other & 1, -1, -1) << self._highest)
        behind = ((other << 1) & self._used) | jnp.roll(other >> self._highest, 1, -1)
        across = [jnp.roll(other, step, axis) for axis in range(other.ndim - 1) for step in (1, -1)]
        return [other, jnp.where(_row_parity(self._shape) == parity, behind, ahead), *across]


def _row_parity(shape: tuple[int, ...]) -> np.ndarray:
    return (np.indices((*shape[:-1], 1)).sum(axis=0) % 2).astype(_WORD)


def _exchanged(first: Array, second: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """From even and odd columns to the two parities, or back."""
    odd_row = _row_parity(shape) == 1
    return jnp.where(odd_row, second, first), jnp.where(odd_row, first, second)


def _ones(*arrays: Array) -> Array:
    return total(jnp.asarray(sum(map(lax.population_count, arrays))))


def _count(words: list[Array]) -> list[Array]:
    """How many of `words` have each bit set, as binary digits, lowest first."""
    digits: list[Array] = []
    for number, carry in enumerate(words, 1):
        for place, digit in enumerate(digits):
            digits[place], carry = digit ^ carry, digit & carry
        if number.bit_length() > len(digits):
            digits.append(carry)
    return digits


def _look_up(table: list[Array], digits: list[Array]) -> Array:
    """In each bit, the entry of `table` at the number that the binary `digits` spell there."""
    for digit in digits:
        pairs = (table[start : start + 2] for start in range(0, len(table), 2))
        table = [pair[0] if len(pair) == 1 else pair[0] ^ (digit & (pair[0] ^ pair[1])) for pair in pairs]
    return table[0]


def _below(key_words: Words, parity: Array, thresholds: Array, spins: Array, digits: list[Array]) -> Array:
    """In each bit, whether a new random 32-bit number is below `thresholds[present spin, neighbours that are up]`."""
    index = [each.ravel() for each in (spins, *digits)]
    entries = [thresholds[spin, up] for up in range(thresholds.shape[1]) for spin in (0, 1)]

    def compare(step: Array, below: Array) -> Array:
        # From the lowest bit to the highest, each overrides those before it unless it ties.
        words = threefry(*key_words, parity * _WORD(_BITS) + step, lax.iota(_WORD, spins.size))
        for offset, complement in enumerate(words):
            bit = _look_up([-((entry >> (2 * step + offset)) & 1) for entry in entries], index)
            below = (complement & bit) | (below & (complement | bit))
        return below

    return lax.fori_loop(_WORD(0), _WORD(_BITS // 2), compare, jnp.zeros(spins.size, _WORD)).reshape(spins.shape)
