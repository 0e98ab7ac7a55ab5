"""A change of coordinates that makes the steps of a latent time series independent.

Given its parents g, such as the size of its steps, a Markov series x is about normal with a tridiagonal precision. It
can then be written as x = m + d, with

    dᵢ = ρᵢ dᵢ₋₁ + τᵢ (zᵢ + uᵢ)

for independent standard normals z. Here m, log τ, u and artanh of the correlation between neighbours are each linear in
g, so that the series stays stable however far g strays. Where the data pin the series down, m is its mean and there is
no u. Where its steps may vanish, m is the path that is then left, and u is the data's pull, which fades with the steps.

Whatever the coefficients are, the map is a bijection whose Jacobian determinant is the product of the τ. A poor fit
therefore costs speed, and never exactness.
"""

import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.archive import Plain
from jaxmc.core.places import Places, Vectors, as_places, index_of, put, take
from jaxmc.core.struct import Struct, static
from jaxmc.core.trees import Numbers, PyTree


class Series(Struct):
    """The `children` in the order of time. None of them is one of the `parents`."""

    offsets: Numbers
    """m, log τ, artanh of the correlation and perhaps u, as (form, child), with the parents at their `centre`."""
    slopes: Numbers
    """Of those, as (parent, form, child)."""
    centre: Numbers
    growth: Numbers
    """ρ over the correlation: about each child's standard deviation over that of the one before."""
    children: Places = static()
    parents: Places = static()

    def original(self, z: Vectors, xp: ModuleType = np) -> tuple[Vectors, Vectors]:
        """The vector that `z` stands for, and the log of the Jacobian determinant."""
        mean, log_scale, correlation, pull = self.forms(take(z, self.parents), xp)
        links = xp.asarray(self.growth, z.dtype) * correlation
        deviation = autoregression(links, xp.exp(log_scale) * (take(z, self.children) + pull), xp)
        return put(z, self.children, mean + deviation, xp), log_scale.sum(axis=-1)

    def standardised(self, x: Vectors, xp: ModuleType = np) -> Vectors:
        """The inverse of `original`."""
        mean, log_scale, correlation, pull = self.forms(take(x, self.parents), xp)
        deviation = take(x, self.children) - mean
        innovation = deviation - xp.asarray(self.growth, x.dtype) * correlation * delayed(deviation, xp)
        return put(x, self.children, innovation * xp.exp(-log_scale) - pull, xp)

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> None:
        """Turn the `gradient` at each row of `x` into that of the log-density of z, in place."""
        mean, log_scale, correlation, _ = self.forms(take(x, self.parents), np)
        links, deviation, force = (
            self.growth * correlation,
            take(x, self.children) - mean,
            take(gradient, self.children),
        )
        total, before = backward_autoregression(links, force), delayed(deviation, np)
        by_correlation, by_child = total * before * self.growth * (1 - correlation**2), total * np.exp(log_scale)
        by_form = (force, total * (deviation - links * before) + 1, by_correlation, by_child)[: len(self.offsets)]
        gradient[:, index_of(self.parents)] += np.tensordot(np.stack(by_form, axis=1), self.slopes, ((1, 2), (1, 2)))
        gradient[:, index_of(self.children)] = by_child

    def forms(self, values: Vectors, xp: ModuleType = np) -> tuple[Vectors, Vectors, Vectors, Numbers]:
        """m, log τ, the correlation and u, at these `values` of the parents."""
        offsets, slopes, centre = (xp.asarray(each, values.dtype) for each in (self.offsets, self.slopes, self.centre))
        change = values - centre
        mean, log_scale, artanh, *pull = (offsets[form] + change @ slopes[:, form] for form in range(len(offsets)))
        return mean, log_scale, xp.tanh(artanh), pull[0] if pull else 0

    def plain(self) -> Plain:
        """For a checkpoint."""
        return vars(self) | {"children": np.array(self.children, int), "parents": np.array(self.parents, int)}

    @classmethod
    def from_plain(cls, stored: Plain) -> "Series":
        return cls(**stored | {name: as_places(stored[name]) for name in ("children", "parents")})


def autoregression(links: Vectors, inputs: Vectors, xp: ModuleType = np) -> Vectors:
    """dᵢ = linksᵢ dᵢ₋₁ + inputsᵢ along the last axis, from d₀ = inputs₀."""
    if xp is not np:
        return _in_blocks(links, inputs)
    links, total, reach = np.array(links), np.array(inputs), 1
    while reach < total.shape[-1]:  # each pass doubles the number of inputs that every entry has summed
        total[..., reach:] += links[..., reach:] * total[..., :-reach]
        links[..., reach:] *= links[..., :-reach]
        reach *= 2
    return total


def backward_autoregression(links: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The transpose of `autoregression`: λᵢ = linksᵢ₊₁ λᵢ₊₁ + inputsᵢ."""
    return autoregression(delayed(links[..., ::-1], np), inputs[..., ::-1])[..., ::-1]


def _in_blocks(links: Array, inputs: Array) -> Array:
    """Within √n blocks side by side, and then across them. Two short loops of vectors beat one long one of scalars."""
    size = len(inputs)
    length = math.isqrt(size - 1) + 1
    rows = tuple(jnp.pad(each, (0, -size % length)).reshape(-1, length).T for each in (links, inputs))

    def within(carry: tuple[Array, Array], row: tuple[Array, ...]) -> PyTree:
        return ((row[0] * carry[0], row[0] * carry[1] + row[1]),) * 2

    zeros = jnp.zeros_like(rows[1][0])
    whole, (products, sums) = lax.scan(within, (zeros + 1, zeros), rows)
    _, entering = lax.scan(lambda last, block: (block[0] * last + block[1], last), zeros[0], whole)
    return (sums + products * entering).T.reshape(-1)[:size]


def delayed(values: Vectors, xp: ModuleType) -> Vectors:
    return xp.concatenate([xp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)
