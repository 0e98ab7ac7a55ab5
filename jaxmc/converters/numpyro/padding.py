"""Entries of a latent site that are masked out and affect nothing, as those of a padded table's extra rows.

NumPyro's density is flat in them. A real one would wander without end, and a discrete one would multiply the evidence
by its number of values. Any proper density mends both, and leaves the rest of the model as it is.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.converters.comparison import Probe, any_integers
from jaxmc.converters.numpyro.sites import Sites, bounds, checked_terms, masked_entries, partly_observed
from jaxmc.converters.valid_start import Point
from jaxmc.core.trees import Numbers, PyTree, is_float

_SHIFTS = (-1.0, 1.0, -1e30, 1e30)  # the far ones find a wall


def masked_sites(sites: Sites, point: Point) -> tuple[str, ...]:
    return tuple(name for name, leaf in point.items() if masked_entries(sites[name], np.ndim(leaf)) is not None)


def padded_sites(
    names: tuple[str, ...], run: Callable[[Point, PyTree], Sites], points: list[Point], data: PyTree
) -> Iterator[str]:
    """Which of these masked sites are padded. A mask can also stand for a flat prior on entries that are in use."""
    generator = np.random.default_rng(0)
    imputed: dict[str, str] = {}

    def effects(point: Point, data: PyTree) -> PyTree:
        sites = run(point, data)
        imputed.update(partly_observed(sites))
        masks = {name: unused_entries(sites, name, point) for name in names}
        return checked_terms(sites), masks, {name: bounds(sites[name]) for name in names if not is_float(point[name])}

    probe = Probe(effects, points[0], data)

    def is_padded(name: str) -> bool:
        # Other data may have gaps where these have none.
        ever_masked = name in imputed
        for point in points:
            terms, masks, limits = probe(point)
            leaf = point[name]
            ever_masked |= masks[name].any()
            for shift in _SHIFTS:
                other = leaf + shift if is_float(leaf) else any_integers(generator, leaf, *limits[name])
                moved, _, _ = probe(point | {name: np.where(masks[name], other, leaf).astype(leaf.dtype)})
                # An overflow that is multiplied by a weight of 0 gives NaN, and is no effect.
                if any(np.any((a != b) & ~np.isnan(a) & ~np.isnan(b)) for a, b in zip(terms, moved, strict=True)):
                    return False
        return ever_masked

    return filter(is_padded, names)


def unused_entries(sites: Sites, name: str, point: Point) -> jax.Array:
    """Of a padded site's leaf."""
    return jnp.broadcast_to(masked_entries(sites[name], jnp.ndim(point[name])), jnp.shape(point[name]))


def held_value(sites: Sites, name: str) -> Any:
    """The one value that a discrete site's unused entries have. None if they have all its values alike."""
    low, high = bounds(sites[name])
    if low is not None and high is not None and name not in partly_observed(sites):
        return None
    return 0 if low is None else low


def log_filler(sites: Sites, name: str, point: Point) -> jax.Array:
    """For each entry of a padded site, the proper log-density that it is given."""
    unused = unused_entries(sites, name, point)
    leaf = point[name]
    if is_float(leaf):
        unscaled = -(jnp.where(unused, leaf, 0) ** 2) / 2
    elif (held := held_value(sites, name)) is not None:
        unscaled = jnp.where(unused & (leaf != held), -jnp.inf, 0)
    else:
        unscaled = jnp.zeros(unused.shape)
    return unscaled - log_mass(sites, name, point)


def log_mass(sites: Sites, name: str, point: Point) -> jax.Array:
    """The constant that normalises each entry's filler. It counts where a mask depends on another variable."""
    mass: Numbers = 1
    if is_float(point[name]):
        mass = math.sqrt(2 * math.pi)
    elif held_value(sites, name) is None:
        low, high = bounds(sites[name])
        mass = jnp.maximum(high - low + 1, 1)
    return jnp.where(unused_entries(sites, name, point), jnp.log(jnp.asarray(mass, float)), 0)
