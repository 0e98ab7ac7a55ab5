"""What a site holds, ±1 or one of q colours, and how it is redrawn given its neighbours.

A site's log-weight for a value is `features(value) · local`, where `local` is the field plus the coupled sum of its
neighbours' features, over the temperature.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random
from jaxmc.core.accept import barker, metropolis

RULES = ("metropolis", "heat_bath")
_NEAR_TIE = 0.1


def log_acceptance(log_ratio: Array) -> Array:
    """Metropolis' rule, but Barker's near a tie. Sweeps that always take a level move can cycle for ever."""
    return jnp.where(jnp.abs(log_ratio) < _NEAR_TIE, barker(log_ratio), metropolis(log_ratio))


def threshold(probability: Array) -> Array:
    """A random 32-bit word is below this with the given probability, to within 2⁻³²."""
    scaled = probability * 2.0**32
    return jnp.where(scaled < 2.0**32, scaled.astype(np.uint32), np.uint32(2**32 - 1))


@dataclasses.dataclass(frozen=True)
class Signs:
    """Ising spins. A bond's energy is −J s s′."""

    count = 2
    description = "-1 or +1"

    def of_index(self, index: Any) -> Any:
        return 1 - 2 * index

    def valid(self, spins: Any) -> Any:
        return abs(spins) == 1

    def features(self, spins: Array) -> Array:
        return spins[None]

    def pair(self, first: Array, second: Array) -> Array:
        return first * second

    def up_threshold(self, spins: Any, local: Array, rule: str) -> Array:
        """The new spin is +1 if a random word is below this. Under "heat_bath" it rises with `local`."""
        # Each works from the smaller probability, which float32 resolves, and complements the integer.
        if rule == "heat_bath":
            against = threshold(jax.nn.sigmoid(-2 * jnp.abs(local)))
            return jnp.where(local > 0, ~against, against)
        flip = threshold(jnp.exp(log_acceptance(-2 * local * spins)))
        return jnp.where(spins > 0, ~flip, flip)

    def redraw(self, words: tuple[Array, Array], spins: Array, local: Array, rule: str) -> Array:
        """New spins, from two random words a site."""
        return jnp.where(words[0] < self.up_threshold(spins, local[0], rule), 1, -1).astype(spins.dtype)


@dataclasses.dataclass(frozen=True)
class Colours:
    """Potts spins. A bond's energy is −J if its ends are equal, and otherwise 0."""

    count: int

    @property
    def description(self) -> str:
        return f"a whole number from 0 to {self.count - 1}"

    def of_index(self, index: Any) -> Any:
        return index

    def valid(self, spins: Any) -> Any:
        return (spins >= 0) & (spins <= self.count - 1) & (spins % 1 == 0)

    def features(self, spins: Array) -> Array:
        return spins == np.arange(self.count, dtype=spins.dtype).reshape(-1, *[1] * spins.ndim)

    def pair(self, first: Array, second: Array) -> Array:
        return first == second

    def redraw(self, words: tuple[Array, Array], spins: Array, local: Array, rule: str) -> Array:
        """New spins, from two random words a site. Metropolis proposes one of the other colours."""
        if rule == "heat_bath":
            cumulative = jnp.cumsum(jnp.exp(local - local.max(axis=0)), axis=0)
            return jnp.sum(words[0] > threshold(cumulative[:-1] / cumulative[-1]), axis=0).astype(spins.dtype)
        step = 1 + (words[1] % np.uint32(self.count - 1)).astype(np.int32)
        proposed = ((spins.astype(np.int32) + step) % self.count).astype(spins.dtype)
        log_ratio = jnp.sum(local * self.features(proposed) - local * self.features(spins), axis=0)
        return jnp.where(words[0] < threshold(jnp.exp(log_acceptance(log_ratio))), proposed, spins)


def uniform_spins(key: Array, values: Signs | Colours, shape: tuple[int, ...], dtype: Any) -> Array:
    """Independent spins, each value equally likely."""
    return values.of_index(random.integers(key, values.count, shape)).astype(dtype)
