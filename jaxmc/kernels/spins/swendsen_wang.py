"""Swendsen–Wang: freeze each satisfied bond with probability 1 − exp(−gap / T), then redraw every cluster whole.

The gap is what breaking the bond would cost: 2|J| for Ising spins, and J for Potts colours.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.kernels.spins.geometry import Graph, Grid
from jaxmc.kernels.spins.kernel import SpinKernel
from jaxmc.kernels.spins.system import SpinSystem, require_system
from jaxmc.kernels.spins.values import Signs, threshold, total

_JUMPS = 3  # rounds of pointer jumping after each merge
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class SwendsenWang(SpinKernel):
    default_warmup = 200

    def move(self, key: Array, spins: Array, beta: Array) -> Array:
        system, values = self.system, self.system._values
        signs, bonds = isinstance(values, Signs), system._geometry.bonds(spins)
        value_key, *bond_keys = random.split(key, 1 + len(bonds))
        frozen = []
        for bond_key, (first, second, coupling) in zip(bond_keys, bonds, strict=True):
            breaks = threshold(jnp.exp(-beta * jnp.abs(coupling) * (2 if signs else 1)))
            satisfied = ((first == second) == (coupling > 0)) & (coupling != 0)
            frozen.append(satisfied & (random.bits(bond_key, first.shape)[0] >= breaks))
        roots = cluster_roots(system._geometry, frozen)

        # An Ising cluster may hold both signs, so what is drawn for it is a factor. A Potts cluster gets a colour.
        flat = spins.ravel()
        local = jnp.zeros((len(system._field), spins.size))
        if system._has_field:
            site_fields = system._field * (spins if signs else jnp.ones_like(spins))
            local = local.at[:, roots].add(site_fields.reshape(local.shape))
        drawn = values.redraw(random.bits(value_key, flat.shape), flat, local, beta, "heat_bath")[roots]
        return (flat * drawn if signs else drawn).reshape(spins.shape)


def cluster_roots(geometry: Grid | Graph, frozen: list[Array]) -> Array:
    """For each site, the lowest flat index in its cluster. `frozen` is shaped like `geometry.bonds`.

    A label is a site of the same cluster. Each round points every label at the lowest label that it has a bond to, and
    then shortens the paths that this makes, until the two ends of every frozen bond agree.
    """
    labels = lax.iota(np.int32, math.prod(geometry.shape))
    needed: list[Any] = [...] * len(frozen)
    if isinstance(geometry, Grid):
        # With whole runs along the last axis labelled alike, only that axis's bonds across the edge are left.
        side = geometry.shape[-1]
        follows = jnp.roll(frozen[-1], 1, -1) & (np.arange(side) > 0)
        labels, needed[-1] = _shortened(labels - follows.ravel(), (side - 1).bit_length()), np.s_[..., -1]

    def with_ends(labels: Array) -> tuple[Array, Array, Array]:
        bonds = list(zip(geometry.bonds(labels.reshape(geometry.shape)), frozen, needed, strict=True))
        first = jnp.concatenate([a[part].ravel() for (a, _, _), _, part in bonds])
        second = jnp.concatenate([jnp.where(joined, b, a)[part].ravel() for (a, b, _), joined, part in bonds])
        return labels, jnp.maximum(first, second), jnp.minimum(first, second)

    def merge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, high, low = carry
        hooked = labels.at[high].min(low, **_IN_BOUNDS)
        return with_ends(_shortened(hooked, _JUMPS))

    return lax.while_loop(lambda carry: total(carry[1] != carry[2]) > 0, merge, with_ends(labels))[0]


def _shortened(labels: Array, jumps: int) -> Array:
    """Each label replaced by the one 2**jumps links along."""
    return lax.fori_loop(0, jumps, lambda _, links: links.at[links].get(**_IN_BOUNDS), labels)


@validation.strict_keywords
def swendsen_wang(model: SpinSystem) -> Kernel:
    """The Swendsen–Wang cluster algorithm: redraw whole clusters of spins.

    It suffers little critical slowing down, and moves between ordered phases.

    Args:
        model: from `jaxmc.models.ising`, with couplings of either sign, or from `jaxmc.models.potts`, with none
            negative. It may have a field. It must also be the log-density.

    Returns:
        A `Kernel` for the model's spins. Its statistics are "flip_rate" (the share of the spins that changed) and
        "invalid" (whether the log-density differs from the model's).

    Example:
        >>> import jaxmc
        >>> model = jaxmc.models.ising(16, temperature=3.2)  # a ring, whose energy per spin is near -tanh(1 / T)
        >>> kernel = jaxmc.swendsen_wang(model)
        >>> run = jaxmc.sample(model, model.start, kernel=kernel, track=model.energy, num_draws=1000)
        >>> print(f"{run.draws.mean():.1f}")
        -0.3

    References:
        Swendsen and Wang (1987), Nonuniversal critical dynamics in Monte Carlo simulations.
    """
    if not (require_system(model)._ferromagnetic or isinstance(model._values, Signs)):
        raise JaxmcError(
            "Swendsen–Wang needs a Potts model's couplings to be at least 0, but this one has negative "
            "(antiferromagnetic) couplings. Use jaxmc.spin_sweep."
        )
    return SwendsenWang(system=model)
