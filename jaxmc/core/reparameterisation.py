"""A change of coordinates that takes the funnels out of a hierarchy.

Suppose that a child x, given its parents g, is about normal, and that its precision is the sum of two terms, as from
its data and from its prior: P = w₀ + w₁, with each log wₖ linear in g. Each term draws x towards a mean mₖ + rₖ / √wₖ,
where mₖ and rₖ are linear in g too. Then

    x = Σₖ (wₖ / P) mₖ + (z + Σₖ √(wₖ / P) rₖ) / √P

makes z a standard normal, whatever g is. Where the prior's term is the larger this is the non-centred form, and where
the data's is, the centred one. No child is its own ancestor, so whatever the coefficients are, the map is a bijection
whose Jacobian determinant is the product of the 1 / √P. A poor fit therefore costs speed, and never exactness.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxmc.core.struct import Struct, static

Places: TypeAlias = int | range | tuple[int, ...]
"""An entry of the vector for each child: the same for all, a run of entries, or any."""
Vectors: TypeAlias = Any
"""One vector in JAX, or in NumPy any number of them, with their entries last."""

FORMS = 6
"""The linear forms of a child's parents, in this order: log w₀, log w₁, m₀, m₁, r₀, r₁."""


class Conditional(NamedTuple):
    """What the parents' values make of each child."""

    forms: list[Vectors]
    roots: list[Vectors]
    """√(wₖ / P)."""
    log_scale: Vectors
    """−½ log P."""
    scale: Vectors
    mean: Vectors


class Family(Struct):
    """Children that are moved together. None of them is a parent of another."""

    offsets: tuple[ArrayLike | None, ...]
    """For each form, its constant for each child; or None if no child has that form."""
    slopes: tuple[ArrayLike, ...]
    """For each of the `terms`, its coefficient for each child."""
    children: Places = static()
    parents: tuple[Places, ...] = static()
    terms: tuple[tuple[int, int], ...] = static()
    """Which form depends on which of the `parents`."""

    def conditional(self, vector: Vectors, xp: ModuleType = np) -> Conditional:
        values = [take(vector, places) for places in self.parents]
        forms: list[Vectors] = [0.0 if offset is None else xp.asarray(offset, vector.dtype) for offset in self.offsets]
        for (form, parent), slope in zip(self.terms, self.slopes, strict=True):
            forms[form] = forms[form] + xp.asarray(slope, vector.dtype) * values[parent]
        has = [offset is not None for offset in self.offsets]
        if has[0] and has[1]:
            log_scale = -0.5 * xp.logaddexp(forms[0], forms[1])
            roots = [xp.exp(0.5 * form + log_scale) for form in forms[:2]]
        else:
            log_scale, roots = -0.5 * forms[has[1]], [float(has[0]), float(has[1])]
        scale = xp.exp(log_scale)
        factors = (
            root * other for others in (roots, (scale, scale)) for root, other in zip(roots, others, strict=True)
        )
        mean = sum(factor * form for factor, form, used in zip(factors, forms[2:], has[2:], strict=True) if used)
        return Conditional(forms, roots, log_scale, scale, mean)

    def plain(self) -> dict[str, Any]:
        """For a checkpoint."""
        places = [np.asarray(each) for each in (self.children, *self.parents)]
        return {"offsets": self.offsets, "slopes": self.slopes, "places": places, "terms": self.terms}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Family":
        children, *parents = map(as_places, stored["places"])
        return cls(
            offsets=tuple(stored["offsets"]),
            slopes=tuple(stored["slopes"]),
            children=children,
            parents=tuple(parents),
            terms=tuple(map(tuple, stored["terms"])),
        )


def to_original(families: Sequence[Family], z: Vectors, xp: ModuleType = np) -> tuple[Vectors, Vectors]:
    """The vector that `z` stands for, and the log of the Jacobian determinant. Children come before their parents."""
    log_determinant = xp.zeros(z.shape[:-1], z.dtype)
    for family in reversed(families):
        given = family.conditional(z, xp)
        z = _put(z, family.children, given.mean + given.scale * take(z, family.children), xp)
        log_determinant = log_determinant + given.log_scale.sum(axis=-1)
    return z, log_determinant


def to_standardised(families: Sequence[Family], x: Vectors, xp: ModuleType = np) -> Vectors:
    """The inverse of `to_original`."""
    for family in families:
        given = family.conditional(x, xp)
        x = _put(x, family.children, (take(x, family.children) - given.mean) / given.scale, xp)
    return x


def pull_back(families: Sequence[Family], x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """From the gradient of a log-density at each row of `x`, that of the log-density of z, Jacobian included."""
    gradient = gradient.copy()
    for family in families:
        forms, roots, _, scale, mean = family.conditional(x)
        child, force = take(x, family.children), take(gradient, family.children)
        by_form = [
            force * root * (root * (forms[2 + k] - (child + mean) / 2) + scale * forms[4 + k] / 2) - root**2 / 2
            for k, root in enumerate(roots)
        ]
        by_form += [force * root**2 for root in roots] + [force * root * scale for root in roots]
        for (form, parent), slope in zip(family.terms, family.slopes, strict=True):
            places, change = family.parents[parent], by_form[form] * slope
            if isinstance(places, int):
                gradient[:, places] += change.sum(axis=1)
            else:
                np.add.at(gradient.T, np.asarray(places), change.T)
        gradient[:, _index(family.children)] = force * scale
        x = _put(x, family.children, (child - mean) / scale, np)
    return gradient


def as_places(indices: np.ndarray) -> Places:
    """In the form that is cheapest to index by."""
    if indices.ndim == 0:
        return int(indices)
    run = range(int(indices[0]), int(indices[0]) + len(indices))
    return run if np.array_equal(indices, run) else tuple(indices.tolist())


def take(vector: Vectors, places: Places) -> Vectors:
    return vector[..., _index(places)]


def _index(places: Places) -> slice | np.ndarray:
    if isinstance(places, int):
        return slice(places, places + 1)
    return slice(places.start, places.stop) if isinstance(places, range) else np.array(places)


def _put(vector: Vectors, places: Places, values: Vectors, xp: ModuleType) -> Vectors:
    if isinstance(places, range):
        return xp.concatenate([vector[..., : places.start], values, vector[..., places.stop :]], axis=-1)
    source = np.arange(vector.shape[-1])
    source[_index(places)] = len(source) + np.arange(values.shape[-1])
    return xp.concatenate([vector, values], axis=-1)[..., source]
