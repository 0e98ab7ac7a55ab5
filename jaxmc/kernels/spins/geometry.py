"""Which sites are coupled: a regular lattice, which needs no tables, or any weighted graph.

Both sum `features(spins)`, an array with one more leading axis than the spins, over each site's neighbours.
"""

import itertools
import math
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import Numbers

Features = Callable[[Array], Array]
Words = tuple[Array, Array]
Redraw = Callable[[Words, Array, Array], Array]
"""(two random words for each of some uncoupled sites, their spins, their local fields) → their new spins."""
Bonds = list[tuple[Array, Array, Numbers]]
"""Groups of bonds: the values at one end, the values at the other, and the couplings."""


class Grid(Struct):
    """`couplings[k]`, broadcast to `shape`, joins each site to the next along axis k. It is 0 across a free edge."""

    couplings: tuple[Numbers, ...]
    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()
    uniform: bool = static()
    """Whether every axis is periodic, and every coupling the same."""

    def bonds(self, values: Array) -> Bonds:
        return [(values, jnp.roll(values, -1, axis), coupling) for axis, coupling in enumerate(self.couplings)]

    def sweep(self, words: Words, spins: Array, field: Array, features: Features, redraw: Redraw) -> Array:
        """Redraw each sublattice in turn. An odd periodic side needs a third, or its two ends would share one."""
        stripes = [np.arange(side, dtype=np.int32) % 2 for side in self.shape]
        for stripe, periodic in zip(stripes, self.periodic, strict=True):
            if periodic and len(stripe) % 2:
                stripe[-1] = 2
        count = max(2, 1 + max(int(stripe.max()) for stripe in stripes))
        sublattices = sum(jnp.asarray(stripe) for stripe in np.ix_(*stripes)) % count

        def shifted(padded: Array, axis: int, step: int) -> Array:
            return lax.dynamic_slice(padded, [1 + step * (each == axis) for each in range(padded.ndim)], self.shape)

        def update(sublattice: Array, spins: Array) -> Array:
            local, padded = field, jnp.pad(spins, 1, mode="wrap")
            for axis, coupling in enumerate(self.couplings):
                coupling = jnp.asarray(coupling, field.dtype)
                behind = jnp.roll(coupling, 1, axis) if jnp.ndim(coupling) else coupling
                local = local + coupling * features(shifted(padded, axis, 1))
                local = local + behind * features(shifted(padded, axis, -1))
            return jnp.where(sublattices == sublattice, redraw(words, spins, local), spins)

        return lax.fori_loop(0, count, update, spins)

    def neighbours(self, site: Array) -> tuple[Array, Array]:
        """The flat indices of the sites around one, and their couplings to it."""
        sites, couplings = [], []
        for axis, (side, coupling) in enumerate(zip(self.shape, self.couplings, strict=True)):
            stride = math.prod(self.shape[axis + 1 :])
            place = site // stride % side
            ahead, behind = (site + ((place + step) % side - place) * stride for step in (1, -1))
            sites += [ahead, behind]
            # Clipping sends every index along a broadcast axis to 0.
            couplings += [
                jnp.asarray(coupling).at[jnp.unravel_index(owner, self.shape)[: jnp.ndim(coupling)]].get(mode="clip")
                for owner in (site, behind)
            ]
        return jnp.stack(sites), jnp.stack(couplings)


class Graph(Struct):
    """The neighbours of site i are `targets[offsets[i] : offsets[i + 1]]`. Padding has coupling 0."""

    edges: Numbers
    edge_couplings: Numbers
    offsets: Numbers
    targets: Numbers
    target_couplings: Numbers
    groups: Numbers
    """(group, slot): sites that share no edge, padded with an index beyond the last site."""
    group_edges: tuple[Numbers, Numbers, Numbers]
    """(group, edge): the slot at one end, the site at the other, and the coupling."""
    shape: tuple[int, ...] = static()
    degree: int = static()

    @classmethod
    def of(cls, size: int, edges: np.ndarray, couplings: np.ndarray) -> Self:
        """From (edge, 2) site indices and a coupling for each edge."""
        sources, targets = np.concatenate([edges, edges[:, ::-1]]).astype(np.int32).T
        order = np.argsort(sources, kind="stable")
        sources, targets, both = sources[order], targets[order], np.tile(couplings, 2)[order]
        offsets = np.searchsorted(sources, np.arange(size + 1)).astype(np.int32)
        degree = max(int(np.diff(offsets).max()), 1)

        sublattices = _greedy_sublattices(offsets, targets)
        # Large sublattices are cut up, so that padding every group to one width wastes little.
        width = -(-size // (sublattices.max() + 1))
        members = [
            sites[start : start + width]
            for sites in _indices_by(sublattices, sublattices.max() + 1)
            for start in range(0, len(sites), width)
        ]
        group, slot = np.empty((2, size), np.int32)
        for number, sites in enumerate(members):
            group[sites], slot[sites] = number, np.arange(len(sites))
        rows = _indices_by(group[sources], len(members))
        slots, others, weights = (_padded([each[row] for row in rows], 0) for each in (slot[sources], targets, both))
        return cls(
            edges=edges.T.astype(np.int32),
            edge_couplings=couplings,
            offsets=offsets,
            targets=np.pad(targets, (0, degree)),
            target_couplings=np.pad(both, (0, degree)),
            groups=_padded(members, size).astype(np.int32),
            group_edges=(slots, others, weights),
            shape=(size,),
            degree=degree,
        )

    def bonds(self, values: Array) -> Bonds:
        return [(values[self.edges[0]], values[self.edges[1]], self.edge_couplings)]

    def sweep(self, words: Words, spins: Array, field: Array, features: Features, redraw: Redraw) -> Array:
        """Redraw each group of uncoupled sites in turn."""

        def update(number: Array, spins: Array) -> Array:
            sites, slots, others, couplings = (jnp.asarray(each)[number] for each in (self.groups, *self.group_edges))
            contributions = (couplings * features(spins[others])).astype(field.dtype)
            local = jnp.take(field, sites, axis=1, mode="clip").at[:, slots].add(contributions)
            first, second, current = (jnp.take(each, sites, mode="clip") for each in (*words, spins))
            return spins.at[sites].set(redraw((first, second), current, local), mode="drop")

        return lax.fori_loop(0, len(self.groups), update, spins)

    def neighbours(self, site: Array) -> tuple[Array, Array]:
        """The sites around one, and their couplings to it."""
        start, stop = lax.dynamic_slice_in_dim(self.offsets, site, 2)
        sites, couplings = (
            lax.dynamic_slice_in_dim(each, start, self.degree) for each in (self.targets, self.target_couplings)
        )
        return sites, jnp.where(jnp.arange(self.degree) < stop - start, couplings, 0)


def _greedy_sublattices(offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Greedy graph colouring: each site, most connected first, joins the first sublattice without its neighbours."""
    sublattices, ends, others = [-1] * (len(offsets) - 1), offsets.tolist(), targets.tolist()
    for site in np.argsort(-np.diff(offsets), kind="stable").tolist():
        taken = {sublattices[other] for other in others[ends[site] : ends[site + 1]]}
        sublattices[site] = next(sublattice for sublattice in itertools.count() if sublattice not in taken)
    return np.array(sublattices)


def _indices_by(labels: np.ndarray, count: int) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _padded(rows: list[np.ndarray], fill: int) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.stack([np.pad(row, (0, width - len(row)), constant_values=fill) for row in rows])
