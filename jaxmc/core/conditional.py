"""The conditional map, which takes a model's effects, given its hyperparameters, to a standard normal.

Suppose that the effects u, given the hyperparameters θ, are about normal with the precision H(θ) = L D Lᵀ, and that
their log-density has about the gradient g(θ) at a fixed centre c. Then

    u = c + H⁻¹ g + L⁻ᵀ D^(−½) z

makes z a standard normal whatever θ is (Kleppe, arXiv 1806.02068). That is the non-centred form where the prior
decides, the centred one where the data do, and the right mixture in between.

Each entry of H and g is a short sum of monomials in θ, so the map never passes over the data. L has a unit diagonal and
θ stays as it is, so whatever the coefficients are, the map is a bijection whose Jacobian determinant is |D|^(−½).
A poor fit therefore costs speed, and never exactness.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.archive import Plain
from jaxmc.core.skew import Skew
from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import Numbers, taken
from jaxmc.core.xla.sweep import added, at, narrow_product, sweep

_UNROLLED_GENERATIONS = 3  # which compile sooner than a loop and its gradient


class Kind(enum.IntEnum):
    """What a derived factor is of a sum of monomials."""

    SUM = 0
    EXP = 1
    LOG = 2


class Monomials(Struct):
    """Products of powers of factors, as (slot, monomial) arrays. Only an odd power keeps a factor's sign."""

    factors: Numbers
    powers: Numbers

    def at(self, logs: Array, negative: Array | None) -> Array:
        """From the logarithm of each factor's size, and a 1 for each that is below zero."""
        sizes = jnp.exp(jnp.sum(self.powers * at(logs, self.factors), axis=0))
        if negative is None:
            return sizes
        flips = jnp.sum((self.powers % 2 == 1) * at(negative, self.factors), axis=0)
        return sizes * (1 - 2 * (flips % 2))


class Derived(Struct):
    """Factors that are made from earlier ones. Every array has a first axis of generations."""

    terms: Monomials
    coefficients: Numbers
    targets: Numbers
    """The new factor whose sum each term is in."""
    kinds: Numbers


class Pulled(NamedTuple):
    z: Numbers
    x: Numbers
    log_determinant: Numbers
    gradient: Numbers
    """Of the log-density of z."""
    is_positive: Numbers
    """Whether H is positive definite, as it must be for the map to be of any use."""


class ConditionalMap(Struct):
    """Of a whole vector. An entry that is no effect has a precision of 1 and a gradient of 0, and so stays as it is.

    The factorisation works on one array: the diagonal of H, g, each v, the entries below the diagonal, and zeros.
    """

    centre: Numbers
    hyperparameters: Numbers
    """Their places in the vector. The factors are exp θ, then θ if there is a `derived`, and then those."""
    derived: Derived | None
    monomials: Monomials
    shared: Numbers
    """As (entry, monomial): the coefficients of the first monomials, which many entries have."""
    local: tuple[Numbers, Numbers, Numbers]
    """The entry, the monomial and the coefficient of each other term."""
    zeros: Numbers
    """Room for the entries that fill in."""
    elimination: Numbers
    """The operations that factor H and solve L y = g, in the form that `sweep` takes."""
    substitution: Numbers
    """Those that solve by Lᵀ."""
    wide: int = static(default=0)
    """How many terms v vᵀ of H are kept out of L D Lᵀ, which they would fill. A soft sum to zero is one."""
    above: "ConditionalMap | None" = None
    """The map of those hyperparameters that are effects in turn."""
    skew: Skew | None = None
    """Of those that are not."""

    @property
    def work(self) -> int:
        """About the operations that it takes, other than a dense product."""
        return (self.elimination.size + self.substitution.size) // 4 + self.local[0].size + self.monomials.powers.size

    def original(self, z: Array) -> tuple[Array, Array]:
        """The vector that `z` stands for, and the log of the Jacobian determinant."""
        own, size = self._like(z), len(z)
        z, slopes = own.skew.original(z) if own.skew else (z, 1.0)
        z, log_determinant = own.above.original(z) if own.above else (z, 0.0)
        work = own._factored(z)
        roots, shift, squeezes = own._whitened(work)
        white = shift + z
        for direction, factor in reversed(squeezes):
            white = _stretched(white, direction, factor)
            log_determinant += jnp.log(factor)
        work = jnp.concatenate([work[:size], roots * white, work[2 * size :]])
        solved = sweep(work, own.substitution)[size : 2 * size]
        return own.centre + solved / work[:size], log_determinant - jnp.sum(jnp.log(roots / slopes))

    def standardised(self, x: Array) -> Array:
        """The inverse of `original`."""
        own, size = self._like(x), len(x)
        work = own._factored(x)
        roots, shift, squeezes = own._whitened(work)
        solved = jnp.concatenate([work[:size], (x - own.centre) * work[:size], work[2 * size :]])
        targets, *operands = own.substitution.swapaxes(0, 1).reshape(4, -1)
        first, second, pivot = (at(solved, each) for each in operands)
        white = added(solved, targets, first * second / pivot)[size : 2 * size] / roots
        for direction, factor in squeezes:
            white = _stretched(white, direction, 1 / factor)
        z = own.above.standardised(white - shift) if own.above else white - shift
        return own.skew.standardised(z) if own.skew else z

    def pulled_back(self, vector: Array, gradient: Array, is_original: Array) -> Pulled:
        """At a `vector` that is x if `is_original`, and z if not, where a log-density of x has this `gradient`."""
        z, is_positive = lax.cond(
            is_original, lambda: (self.standardised(vector), self._is_positive(vector)), lambda: (vector, True)
        )
        (x, log_determinant), pull_back = jax.vjp(self.original, z)
        (in_z,) = pull_back((gradient, jnp.ones_like(log_determinant)))
        return Pulled(z, x, log_determinant, in_z, is_positive)

    def plain(self) -> Plain:
        """For a checkpoint."""
        return vars(self) | {
            "derived": self.derived and vars(self.derived) | {"terms": vars(self.derived.terms)},
            "monomials": vars(self.monomials),
            "above": self.above and self.above.plain(),
            "skew": self.skew and vars(self.skew),
        }

    @classmethod
    def from_plain(cls, stored: Plain) -> "ConditionalMap":
        derived, above, skew = stored["derived"], stored["above"], stored["skew"]
        parts: Plain = {
            "derived": derived and Derived(**derived | {"terms": Monomials(**derived["terms"])}),
            "monomials": Monomials(**stored["monomials"]),
            "local": tuple(stored["local"]),
            "above": above and cls.from_plain(above),
            "skew": skew and Skew(**skew),
        }
        return cls(**stored | parts)

    def _is_positive(self, x: Array) -> Array:
        return (self._like(x)._factored(x)[: len(x)] > 0).all() & (not self.above or self.above._is_positive(x))

    def _like(self, vector: Array) -> "ConditionalMap":
        def converted(leaf: Numbers) -> Array:
            return jnp.asarray(leaf, vector.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

        return jax.tree.map(converted, self)

    def _factored(self, vector: Array) -> Array:
        values = self.monomials.at(*self._factors(at(vector, self.hyperparameters)))
        entries = narrow_product(self.shared, values[: self.shared.shape[1]])
        places, monomials, coefficients = self.local
        if places.size:
            entries = added(entries, places, coefficients * at(values, monomials))
        return sweep(jnp.concatenate([entries, self.zeros]), self.elimination)

    def _whitened(self, work: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """√D; the mean of the whitened effects; and the direction and factor of each wide term's squeeze."""
        size = len(self.centre)
        roots = jnp.sqrt(jnp.abs(work[:size]))
        shift, *rows = (work[k * size : (k + 1) * size] / roots for k in range(1, 2 + self.wide))
        squeezes = []
        while rows:
            row, *rows = rows
            square = jnp.sum(row**2) + jnp.finfo(work.dtype).tiny ** 0.5
            squeezes.append((row / jnp.sqrt(square), (1 + square) ** -0.5))
            shift, *rows = (_stretched(each, *squeezes[-1]) for each in (shift, *rows))
        return roots, shift, squeezes

    def _factors(self, theta: Array) -> tuple[Array, Array | None]:
        if self.derived is None:
            return theta, None
        generations, width = self.derived.kinds.shape
        room = jnp.zeros(generations * width, theta.dtype)
        logs = jnp.concatenate([theta, _log_size(theta), room])
        negative = jnp.concatenate([jnp.zeros_like(theta), (theta < 0).astype(theta.dtype), room])

        def derive(known: tuple[Array, Array], row: tuple[Derived, Array]) -> tuple[tuple[Array, Array], None]:
            new, start = row
            terms = new.coefficients * new.terms.at(*known)
            sums = added(jnp.zeros(width, theta.dtype), new.targets, terms)
            values = jnp.where(new.kinds == Kind.LOG, _log_size(sums), sums)
            is_exp = new.kinds == Kind.EXP
            found = jnp.where(is_exp, values, _log_size(values)), ((values < 0) & ~is_exp).astype(theta.dtype)
            logs, negative = (lax.dynamic_update_slice(*pair, (start,)) for pair in zip(known, found, strict=True))
            return (logs, negative), None

        known, rows = (logs, negative), (self.derived, 2 * len(theta) + width * np.arange(generations))
        if generations > _UNROLLED_GENERATIONS:
            return lax.scan(derive, known, rows)[0]
        for generation in range(generations):
            known, _ = derive(known, taken(rows, generation))
        return known


def _stretched(vector: Array, direction: Array, factor: Array) -> Array:
    return vector + (factor - 1) * jnp.sum(direction * vector) * direction


def _log_size(values: Array) -> Array:
    return jnp.log(jnp.abs(values) + jnp.finfo(values.dtype).tiny ** 0.5)
