"""A change of coordinates that takes the funnels out of a hierarchy.

Suppose that a child x, given its parents g, is about normal, and that its precision is the sum of two terms, as from
its data and from its prior: P = w₀ + w₁, with each log wₖ linear in g. Each term draws x towards a mean mₖ + rₖ / √wₖ,
where mₖ and rₖ are linear in g too. Then

    x = Σₖ (wₖ / P) mₖ + (z + Σₖ √(wₖ / P) rₖ) / √P

makes z a standard normal, whatever g is. Where the prior's term is the larger this is the non-centred form, and where
the data's is, the centred one. No child is its own ancestor, so whatever the coefficients are, the map is a bijection
whose Jacobian determinant is the product of the 1 / √P. A poor fit therefore costs speed, and never exactness.
"""

import operator
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxmc.core.archive import Plain
from jaxmc.core.places import Places, Vectors, as_places, index_of, put, take
from jaxmc.core.series import Series
from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import Numbers

FORMS = 6
"""The linear forms of a child's parents, in this order: log w₀, log w₁, m₀, m₁, r₀, r₁."""
ABSENT = -1000.0
"""The log of a term of the precision that a child does not have."""
_NARROWEST_LAYER = 4  # parents
# A wider layer must be small. Many parents are mostly those of one child each, which a family takes far more cheaply.
_WIDE_LAYER, _LARGEST_WIDE_LAYER = 16, 2**12
_MANY_SHARED = 4  # parents of one form, which are then one matrix product: quicker to compile, and to run


class Conditional(NamedTuple):
    """What the parents' values make of each child."""

    forms: list[Vectors]
    roots: list[Vectors]
    """√(wₖ / P)."""
    log_scale: Vectors
    """−½ log P."""
    scale: Vectors
    mean: Vectors

    @classmethod
    def of(cls, forms: list[Vectors], has: Sequence[bool], xp: ModuleType) -> "Conditional":
        """`has` says which of the `forms` any child has."""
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
        return cls(forms, roots, log_scale, scale, mean)


class Family(Struct):
    """Children that are moved together. None of them is a parent of another."""

    offsets: tuple[ArrayLike | None, ...]
    """For each form, its constant for each child; or None if no child has that form."""
    slopes: tuple[ArrayLike, ...]
    """For each of the `terms`, its coefficient for each child."""
    children: Places = static()
    parents: tuple[Places, ...] = static()
    """Each is one entry that all the children share, or an entry for each child."""
    terms: tuple[tuple[int, int], ...] = static()
    """Which form depends on which of the `parents`."""

    def conditional(self, vector: Vectors, xp: ModuleType = np) -> Conditional:
        forms = [self._form(form, vector, xp) for form in range(FORMS)]
        return Conditional.of(forms, [offset is not None for offset in self.offsets], xp)

    def _form(self, form: int, vector: Vectors, xp: ModuleType) -> Vectors:
        total = 0.0 if self.offsets[form] is None else xp.asarray(self.offsets[form], vector.dtype)
        pairs = zip(self.terms, self.slopes, strict=True)
        own = [(self.parents[term[1]], xp.asarray(slope, vector.dtype)) for term, slope in pairs if term[0] == form]
        if len(shared := [pair for pair in own if isinstance(pair[0], int)]) >= _MANY_SHARED:
            places, slopes = zip(*shared, strict=True)
            total = total + take(vector, places) @ xp.stack(slopes)
            own = [pair for pair in own if not isinstance(pair[0], int)]
        return sum((slope * take(vector, places) for places, slope in own), total)

    def original(self, z: Vectors, xp: ModuleType = np) -> tuple[Vectors, Vectors]:
        """The vector that `z` stands for, and the log of the Jacobian determinant."""
        given = self.conditional(z, xp)
        children = given.mean + given.scale * take(z, self.children)
        return put(z, self.children, children, xp), given.log_scale.sum(axis=-1)

    def standardised(self, x: Vectors, xp: ModuleType = np) -> Vectors:
        """The inverse of `original`."""
        given = self.conditional(x, xp)
        return put(x, self.children, (take(x, self.children) - given.mean) / given.scale, xp)

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> None:
        """Turn the `gradient` at each row of `x` into that of the log-density of z, in place."""
        forms, roots, _, scale, mean = self.conditional(x)
        child, force = take(x, self.children), take(gradient, self.children)
        used = {form for form, _ in self.terms}
        by_form = {form: force * roots[form % 2] * (roots[form % 2] if form < 4 else scale) for form in used - {0, 1}}
        for k in used & {0, 1}:
            reach = roots[k] * (forms[2 + k] - (child + mean) / 2) + scale * forms[4 + k] / 2
            by_form[k] = roots[k] * (force * reach - roots[k] / 2)
        for (form, parent), slope in zip(self.terms, self.slopes, strict=True):
            if isinstance(places := self.parents[parent], int):
                gradient[:, places] += by_form[form] @ slope
            else:
                np.add.at(gradient.T, np.asarray(places), (by_form[form] * slope).T)
        gradient[:, index_of(self.children)] = force * scale

    def plain(self) -> Plain:
        """For a checkpoint."""
        places = [np.asarray(each) for each in (self.children, *self.parents)]
        return {"offsets": self.offsets, "slopes": self.slopes, "places": places, "terms": self.terms}

    @classmethod
    def from_plain(cls, stored: Plain) -> "Family":
        children, *parents = map(as_places, stored["places"])
        return cls(
            offsets=tuple(stored["offsets"]),
            slopes=tuple(stored["slopes"]),
            children=children,
            parents=tuple(parents),
            terms=tuple(map(tuple, stored["terms"])),
        )


class Layer(Struct):
    """Some families as a map of the whole vector, in which arrays say who is whose child.

    It takes more arithmetic than they do. But data sets whose families differ can then share a compiled program.
    """

    selector: Numbers
    """As (parent, entry): a 1 at each parent's entry. Rows that are left over are 0."""
    offsets: Numbers
    """As (form, entry). An entry that is no child has a precision of 1 and a mean of 0, and so stays as it is."""
    slopes: Numbers
    """As (form, parent, entry)."""

    @classmethod
    def of(cls, families: Sequence[Family], size: int, width: int) -> "Layer":
        """With room for `width` parents. No child of these families may be a parent in another."""
        parents = parents_of(families)
        offsets = np.zeros((FORMS, size))
        offsets[1] = ABSENT
        slopes = np.zeros((FORMS, width, size))
        for family in families:
            children = np.asarray(family.children)
            for form, offset in enumerate(family.offsets):
                offsets[form, children] = (ABSENT if form < 2 else 0) if offset is None else offset
            for (form, parent), slope in zip(family.terms, family.slopes, strict=True):
                slopes[form, np.searchsorted(parents, family.parents[parent]), children] += slope
        selector = np.zeros((width, size))
        selector[np.arange(len(parents)), parents] = 1
        return cls(selector=selector, offsets=offsets, slopes=slopes)

    def conditional(self, vector: Vectors, xp: ModuleType = np) -> Conditional:
        selector, offsets, slopes = (xp.asarray(each, vector.dtype) for each in vars(self).values())
        parents = (selector * vector[..., None, :]).sum(axis=-1)
        if len(selector) > _NARROWEST_LAYER:
            forms = [offsets[form] + parents @ slopes[form] for form in range(FORMS)]
        else:  # a CPU takes so small a product in two thirds of the time term by term
            values = [parents[..., parent, None] for parent in range(len(selector))]
            forms = [sum(map(operator.mul, values, slopes[form]), offsets[form]) for form in range(FORMS)]
        return Conditional.of(forms, [True] * FORMS, xp)

    def original(self, z: Vectors, xp: ModuleType = np) -> tuple[Vectors, Vectors]:
        given = self.conditional(z, xp)
        return given.mean + given.scale * z, given.log_scale.sum(axis=-1)

    def standardised(self, x: Vectors, xp: ModuleType = np) -> Vectors:
        given = self.conditional(x, xp)
        return (x - given.mean) / given.scale

    def plain(self) -> Plain:
        return vars(self)


def parents_of(families: Sequence[Family]) -> np.ndarray:
    """Their entries, in order."""
    return np.unique(np.hstack([places for family in families for places in family.parents]))


Level: TypeAlias = Family | Series
"""One part of a reparameterisation. In a sequence of them, children come before their parents."""


def in_layers(levels: Sequence[Level], size: int) -> Sequence[Level | Layer]:
    """The same map with its families in as few layers as they can share, unless those would be too large.

    Any series must come first, as it does in a fit.
    """
    groups: list[list[Family]] = []
    for family in (level for level in levels if isinstance(level, Family)):
        if groups and not any(_is_related(family, other) for other in groups[-1]):
            groups[-1].append(family)
        else:
            groups.append([family])
    parents = max((len(parents_of(group)) for group in groups), default=0)
    width = max(1 << (parents - 1).bit_length(), _NARROWEST_LAYER)
    if width > _WIDE_LAYER and width * size > _LARGEST_WIDE_LAYER:
        return levels
    below = [level for level in levels if isinstance(level, Series)]
    return [*below, *(Layer.of(group, size, width) for group in groups)]


def _is_related(one: Family, other: Family) -> bool:
    return any(np.isin(a.children, parents_of([b])).any() for a, b in ((one, other), (other, one)))


def level_from_plain(stored: Plain) -> Level | Layer:
    if "selector" in stored:
        return Layer(**stored)
    return (Family if "terms" in stored else Series).from_plain(stored)


def to_original(families: Sequence[Level | Layer], z: Vectors, xp: ModuleType = np) -> tuple[Vectors, Vectors]:
    """The vector that `z` stands for, and the log of the Jacobian determinant."""
    log_determinant = xp.zeros(z.shape[:-1], z.dtype)
    for family in reversed(families):
        z, own = family.original(z, xp)
        log_determinant = log_determinant + own
    return z, log_determinant


def to_standardised(families: Sequence[Level | Layer], x: Vectors, xp: ModuleType = np) -> Vectors:
    """The inverse of `to_original`."""
    for family in families:
        x = family.standardised(x, xp)
    return x


def pull_back(families: Sequence[Level], x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """From the gradient of a log-density at each row of `x`, that of the log-density of z, Jacobian included."""
    gradient = gradient.copy()
    for number, family in enumerate(families):
        x = families[number - 1].standardised(x) if number else x
        family.pull_back(x, gradient)
    return gradient
