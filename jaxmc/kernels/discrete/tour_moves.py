"""Moves on a closed tour that join near neighbours, each with its change in length from a handful of distances.

A move picks a city a, and then the city c that is to follow it, by c's rank r in distance from a, with probability
q(a, c) ∝ 1 / ((r + R)(r + R + 1)). The reverse move gives a its old successor b again, so the Hastings factor is
q(a, b) / q(a, c). Every move is carried out as up to three reversals, on the shorter side of the tour.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.density import Density, LogDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.core.xla.loops import item
from jaxmc.core.xla.reversal import reverse, wrap
from jaxmc.kernels.discrete.local_moves import LocalKernel, LocalState, Noise, Proposal

_REACH = 5.0  # R: half of the proposals join a city to one of its R nearest


class Edit(NamedTuple):
    """Reverse `length` cities from index `first`; or, if `split` > 0, exchange the first `split` with the rest.

    If `split` is −1, swap the stretch's two ends.
    """

    first: Array
    length: Array
    split: Array
    added: Array  # to the tour's length


class TourMoves(LocalKernel):
    distances: Numbers
    nearest: Numbers
    """Row a lists the other cities, nearest first, and then a."""
    ranks: Numbers
    """The inverse of each row of `nearest`."""
    symmetric: bool = static()

    _change_advice = (
        "These moves work out that change themselves, for a log-density of minus the tour's length. For the longest "
        "tour, call the problem's anneal(maximize=True) with no kernel; for another objective, use jaxmc.two_opt()."
    )

    @classmethod
    def of(cls, distances: np.ndarray, symmetric: bool) -> "TourMoves":
        size = len(distances)
        nearest, ranks = np.empty((2, size, size), np.int16)
        for city, row in enumerate(distances):
            nearest[city] = np.argsort(np.where(np.arange(size) == city, np.inf, row), kind="stable")
            ranks[city, nearest[city]] = np.arange(size)
        return cls(distances=distances, nearest=nearest, ranks=ranks, symmetric=symmetric, incremental=True)

    def lookup(self, position: Position) -> Array:
        """Each city's index in the tour."""
        if jnp.shape(position) != (len(self.distances),) or not jnp.issubdtype(position.dtype, jnp.signedinteger):
            raise JaxmcError(
                f"A tour must be an array of {len(self.distances)} integers, got {jnp.result_type(position)} of shape "
                f"{jnp.shape(position)}."
            )
        return jnp.zeros(len(position), np.int32).at[position].set(lax.iota(np.int32, len(position)))

    def draw(self, key: Array) -> Noise:
        (word, *rank_words), log_u = super().draw(key)
        return Noise((random.below(word, 8 * len(self.distances)), *map(self._rank, rank_words)), log_u)

    def propose(self, choices: PyTree, density: Density, state: LocalState) -> Proposal:
        choice, rank, second_rank = choices
        kind, backwards = choice & 3, ((choice & 4) > 0) & self.symmetric
        walk = _Walk(state, choice >> 3, jnp.where(backwards, -1, 1).astype(np.int32))
        a, b = walk.city(0), walk.city(1)
        c, odds = item(self.nearest, a, rank).astype(np.int32), _odds(item(self.ranks, a, b), rank)
        exchange = functools.partial(self._exchange, walk, a, b, c, second_rank)
        if self.symmetric:
            edit, further = lax.cond(kind < 2, lambda: self._two_opt(walk, a, b, c), exchange)
        else:
            edit, further = lax.cond(kind < 1, lambda: self._transposition(walk, a, b, c), exchange)
        return Proposal(edit, jnp.log(jnp.where(c == b, 0, odds * further)))

    def difference(self, density: Density, state: LocalState, move: Edit) -> Array:
        return -move.added

    def apply(self, density: Density, state: LocalState, move: Edit, wanted: Array) -> LocalState:
        first, length, split, _ = move
        size = len(self.distances)

        def one(number: Array, arrays: list[Array]) -> list[Array]:
            # First reverse the whole stretch. Then restore the order within each part, or between the two ends.
            front = jnp.where(split < 0, length - 2, length - split)
            skipped = jnp.where(number == 0, 0, jnp.where(number == 1, split < 0, front))
            count = jnp.where(number == 0, length, jnp.where(number == 1, front, split))
            return reverse(wrap(first + skipped, size), count, *arrays)

        reversals = jnp.where(wanted, jnp.where(split == 0, 1, 3), 0).astype(np.int32)
        tour, places = lax.fori_loop(np.int32(0), reversals, one, [state.position, state.lookup])
        return state._replace(position=tour, lookup=places)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        if (missing := np.setdiff1d(np.arange(len(self.distances)), position)).size:
            raise JaxmcError(f"A tour must visit each city, numbered from 0, once; the start lacks city {missing[0]}.")
        super().check_start(logdensity, position)

    def _rank(self, word: Array) -> Array:
        others = len(self.distances) - 1
        least = _REACH / (others + _REACH)
        u = least + (1 - least) * 2.0**-31 * ((word >> 1).astype(np.int32).astype(np.float32) + 0.5)
        return jnp.clip((_REACH / u - _REACH).astype(np.int32), 0, others - 1)

    def _cost(self, *edges: tuple[Array, Array]) -> Numbers:
        return sum(item(self.distances, *edge) for edge in edges)

    def _two_opt(self, walk: "_Walk", a: Array, b: Array, c: Array) -> tuple[Edit, Array]:
        """a b … c d becomes a c … b d."""
        size, reach = walk.size, walk.offset(c)
        d = walk.city(reach + 1)
        added = self._cost((a, c), (b, d)) - self._cost((a, b), (c, d))
        inside = 2 * reach <= size
        start, length = jnp.where(inside, 1, reach + 1), jnp.where(inside, reach, size - reach)
        return walk.edit(start, length, 0, added), jnp.float32(reach < size - 1)

    def _exchange(self, walk: "_Walk", a: Array, b: Array, c: Array, rank: Array) -> tuple[Edit, Array]:
        """a [b … p] [c … e] f becomes a [c … e] [b … p] f. With a short stretch this is Or-opt."""
        size, to_c = walk.size, walk.offset(c)
        p = walk.city(to_c - 1)
        f = item(self.nearest, p, rank).astype(np.int32)
        to_f = jnp.where(f == a, size, walk.offset(f))
        e = walk.city(to_f - 1)
        odds = _odds(item(self.ranks, e, f), rank)  # the reverse move draws f as the successor of e
        added = self._cost((a, c), (p, f), (e, b)) - self._cost((a, b), (p, c), (e, f))
        # Exchanging any two of the tour's three stretches gives the same tour, so the longest stays where it is.
        one, two, three = to_c - 1, to_f - to_c, size + 1 - to_f
        keep_three, keep_one = three >= jnp.maximum(one, two), one >= two
        start, split, rest = (
            jnp.where(keep_three, x, jnp.where(keep_one, y, z))
            for x, y, z in ((1, to_c, to_f), (one, two, three), (two, three, one))
        )
        return walk.edit(start, split + rest, split, added), jnp.where(to_f > to_c, odds, 0)

    def _transposition(self, walk: "_Walk", a: Array, b: Array, c: Array) -> tuple[Edit, Array]:
        """a b x … p c d becomes a c x … p b d."""
        size, reach = walk.size, walk.offset(c)
        x, p, d = walk.city(2), walk.city(reach - 1), walk.city(reach + 1)
        within = jnp.where(
            reach == 2, self._cost((c, b)) - self._cost((b, c)), self._cost((c, x), (p, b)) - self._cost((b, x), (p, c))
        )
        added = within + self._cost((a, c), (b, d)) - self._cost((a, b), (c, d))
        inside = 2 * reach <= size + 2
        start, length = jnp.where(inside, 1, reach), jnp.where(inside, reach, size + 2 - reach)
        return walk.edit(start, length, -1, added), jnp.float32(1)


def _odds(back: Array, forth: Array) -> Array:
    """The probability of drawing the rank `back`, over that of `forth`."""
    back, forth = back.astype(np.float32) + _REACH, forth.astype(np.float32) + _REACH
    return forth * (forth + 1) / (back * (back + 1))


class _Walk:
    """The tour as seen from index `origin`, in the `direction` +1 or −1."""

    def __init__(self, state: LocalState, origin: Array, direction: Array) -> None:
        self.tour, self.places, self.size = state.position, state.lookup, len(state.position)
        self.origin, self.direction = origin, direction

    def index(self, offset: Array | int) -> Array:
        return wrap(self.origin + self.direction * offset, self.size)

    def city(self, offset: Array | int) -> Array:
        return item(self.tour, self.index(offset)).astype(np.int32)

    def offset(self, city: Array) -> Array:
        return wrap(self.direction * (item(self.places, city) - self.origin), self.size)

    def edit(self, start: Array, length: Array, split: Array | int, added: Array) -> Edit:
        """The edit of a stretch that is described in this walk's direction."""
        forwards = self.direction > 0
        lowest = wrap(jnp.where(forwards, start, start + length - 1), self.size)
        split = jnp.where(forwards | (split <= 0), split, length - split)
        return Edit(self.index(lowest), length.astype(np.int32), split.astype(np.int32), added)
