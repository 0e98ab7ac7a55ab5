"""What a site holds, ±1 or one of q colours, and how it is redrawn given its neighbours.

A site's log-weight for a value is `beta × features(value) · local`, where `beta` is the inverse temperature and `local`
is the field plus the coupled sum of its neighbours' features. Every choice compares a random 32-bit word with an
integer threshold, which lets the same rules run on packed bits.
"""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core import random
from jaxmc.core.trees import Numbers

RULES = ("metropolis", "heat_bath")
_NEAR_TIE = 0.1
_MOST_UNROLLED = 16


def _acceptance(log_ratio: Array) -> Array:
    """min(1, r), but r / (1 + r) near a tie. Sweeps that always take a level move can cycle for ever."""
    t = jnp.exp(-jnp.abs(log_ratio))
    return jnp.where(log_ratio > 0, 1, t) / jnp.where(jnp.abs(log_ratio) < _NEAR_TIE, 1 + t, 1)


def _scaled(gain: Array, beta: Array) -> Array:
    """Annealing to zero overflows float32, and a tie must stay a tie rather than become 0 × inf."""
    return jnp.minimum(beta, np.finfo(np.float32).max).astype(np.float32) * gain.astype(np.float32)


def threshold(probability: Array) -> Array:
    """A random 32-bit word is below this with the given probability, to within 2⁻³²."""
    scaled = probability * 2.0**32
    return jnp.where(scaled < 2.0**32, scaled.astype(np.uint32), np.uint32(2**32 - 1))


def total(integers: Array) -> Array:
    """The int32 sum. On a CPU, XLA adds rows of 32 in vectors, and longer ones a number at a time."""
    integers = integers.astype(np.int32)
    while integers.size > 32 and integers.size % 32 == 0:
        integers = jnp.sum(integers.reshape(-1, 32), 1, np.int32)
    return jnp.sum(integers, dtype=np.int32)


@dataclasses.dataclass(frozen=True)
class Signs:
    """Ising spins. A bond's energy is −J s s′."""

    count = 2
    description = "-1 or +1"

    def of_index(self, index: Numbers) -> Numbers:
        return 1 - 2 * index

    def valid(self, spins: Numbers) -> Numbers:
        return abs(spins) == 1

    def features(self, spins: Array) -> Array:
        return spins[None]

    def pair(self, first: Array, second: Array) -> Array:
        return first * second

    def up_threshold(self, spins: Numbers, local: Array, beta: Array, rule: str) -> Array:
        """The new spin is +1 if a random word is below this. Under "heat_bath" it rises with `local`."""
        # float32 cannot resolve a probability near 1, so take the threshold of its complement and invert the bits.
        if rule == "heat_bath":
            t = jnp.exp(_scaled(-2 * jnp.abs(local), beta))
            against = threshold(t / (1 + t))
            return jnp.where(local > 0, ~against, against)
        flip = threshold(_acceptance(_scaled(-2 * local * spins, beta)))
        return jnp.where(spins > 0, ~flip, flip)

    def redraw(self, words: tuple[Array, Array], spins: Array, local: Array, beta: Array, rule: str) -> Array:
        """New spins, from two random words a site."""
        up = words[0] < self.up_threshold(spins, local[0], beta, rule)
        return jnp.where(up, spins.dtype.type(1), spins.dtype.type(-1))


@dataclasses.dataclass(frozen=True)
class Colours:
    """Potts spins. A bond's energy is −J if its ends are equal, and otherwise 0."""

    count: int

    @property
    def description(self) -> str:
        return f"a whole number from 0 to {self.count - 1}"

    def of_index(self, index: Numbers) -> Numbers:
        return index

    def valid(self, spins: Numbers) -> Numbers:
        return (spins >= 0) & (spins <= self.count - 1) & (spins % 1 == 0)

    def features(self, spins: Array) -> Array:
        return spins == np.arange(self.count, dtype=spins.dtype).reshape(-1, *[1] * spins.ndim)

    def pair(self, first: Array, second: Array) -> Array:
        return first == second

    def redraw(self, words: tuple[Array, Array], spins: Array, local: Array, beta: Array, rule: str) -> Array:
        """New spins, from two random words a site. Metropolis proposes one of the other colours."""
        if rule == "heat_bath":
            weights = jnp.exp(_scaled(local - local.max(axis=0), beta))
            if self.count > _MOST_UNROLLED:
                cumulative = jnp.cumsum(weights, axis=0)
                return jnp.sum(words[0] > threshold(cumulative[:-1] / cumulative[-1]), axis=0).astype(spins.dtype)
            *partial, weight_sum = itertools.accumulate(weights)
            return jnp.asarray(sum((words[0] > threshold(each / weight_sum)).astype(spins.dtype) for each in partial))
        step = 1 + (words[1] % np.uint32(self.count - 1)).astype(np.int32)
        proposed = ((spins.astype(np.int32) + step) % self.count).astype(spins.dtype)
        gain = jnp.sum(local * self.features(proposed) - local * self.features(spins), axis=0)
        return jnp.where(words[0] < threshold(_acceptance(_scaled(gain, beta))), proposed, spins)


def uniform_spins(key: Array, values: Signs | Colours, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Independent spins, each value equally likely."""
    return values.of_index(random.integers(key, values.count, shape)).astype(dtype)
