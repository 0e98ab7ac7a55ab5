"""Small discrete targets by brute force, and a test of counts against exact probabilities."""

import itertools

import jax
import numpy as np
from scipy import stats

from jaxmc.core import random


def lattice_bonds(shape, periodic=True, coupling=1.0):
    """(site, site, coupling) for each bond of a lattice, listed site by site."""
    wraps, bonds = np.broadcast_to(periodic, len(shape)), []
    for place, axis in itertools.product(np.ndindex(shape), range(len(shape))):
        ahead = (*place[:axis], (place[axis] + 1) % shape[axis], *place[axis + 1 :])
        if ahead != place and (wraps[axis] or ahead > place):
            own = np.asarray(coupling)[(axis, *place)[: np.ndim(coupling)]]
            bonds.append((np.ravel_multi_index(place, shape), np.ravel_multi_index(ahead, shape), own))
    return bonds


class Spins:
    """Every configuration of an Ising model, or of a Potts model with a (site, colour) field, and its probability."""

    def __init__(self, shape, bonds, temperature, field=0.0, num_colours=None):
        size, self.count = int(np.prod(shape)), num_colours or 2
        self.signs = num_colours is None
        digits = np.indices((self.count,) * size, np.int8).reshape(size, -1)
        flat = 1 - 2 * digits if self.signs else digits
        if self.signs:
            gain = sum(j * flat[a] * flat[b] for a, b, j in bonds) + np.broadcast_to(field, shape).ravel() @ flat
        else:
            field = np.broadcast_to(field, (*shape, num_colours)).reshape(size, -1)
            gain = sum(j * (flat[a] == flat[b]) for a, b, j in bonds) + np.take_along_axis(field, flat, 1).sum(axis=0)
        self.states, self.energies = flat.T.reshape(-1, *shape), -gain
        weights = np.exp((gain - gain.max()) / temperature)
        self.law = weights / weights.sum()

    def number(self, spins):
        """The indices in `states` of a batch of configurations."""
        flat = np.asarray(spins).reshape(len(spins), -1).astype(int)
        return np.ravel_multi_index(((1 - flat) // 2 if self.signs else flat).T, (self.count,) * flat.shape[1])

    def p_value(self, spins):
        """Of independent configurations, state by state and by energy level."""
        numbers, levels = self.number(spins), np.unique(self.energies.round(9), return_inverse=True)[1]
        return min(p_value(numbers, self.law), p_value(levels[numbers], np.bincount(levels, self.law)))


def p_value(draws, law):
    """Pearson's test, with the rare states pooled. An impossible draw gives 0."""
    law = np.asarray(law)
    counts, expected = np.bincount(draws, minlength=len(law)), len(draws) * law
    if counts[law == 0].any():
        return 0.0
    cells = np.where(expected < 10, 0, 1 + np.arange(len(law)))
    counts, expected = np.bincount(cells, counts), np.bincount(cells, expected)
    used = expected > 0
    return stats.chisquare(counts[used], expected[used], sum_check=False).pvalue if used.sum() > 1 else 1.0


def stepped(kernel, density, starts, steps=1):
    """One chain from each start: its final position, its cached log-density, and whether any step was invalid."""

    def chain(key, start):
        def step(state, key):
            state, info = kernel.step(key, density, state)
            return state, info.get("invalid", False)

        state, invalid = jax.lax.scan(step, kernel.init(density, start), random.split(key, steps))
        return state.position, state.logdensity, invalid.any()

    def chains(starts):
        return jax.vmap(chain)(random.split(jax.random.key(0), len(starts)), starts)

    return jax.tree.map(np.asarray, jax.jit(chains)(starts))
