"""The learned coordinates of release e96d8fa as conditional maps, which give the same vectors.

Each of its levels standardised some children under a normal that depends on their parents. That normal's log-density is
written out here, and then read like any model's.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation.conditional.elimination import Round
from jaxmc.adaptation.conditional.expansion import expanded
from jaxmc.adaptation.conditional.quadratic import packed
from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.numerics import precision
from jaxmc.core.xla.straight_line import StraightLine

Level = dict[str, Any]


def as_conditional_map(levels: list[Level], vectors: np.ndarray) -> ConditionalMap:
    """Children come before their parents in `levels`. `vectors` are where the chains stand."""
    found = None
    for level in reversed(levels):
        is_family = "terms" in level
        children = np.atleast_1d(level["places"][0] if is_family else level["children"]).astype(int)
        with precision(float64=True), np.errstate(all="ignore"):
            density = functools.partial(_family if is_family else _series, level, children)
            program = StraightLine(jax.make_jaxpr(density)(np.zeros(vectors.shape[1])))
            is_child = np.isin(np.arange(vectors.shape[1]), children)
            quadratic = expanded(program, program.constants([]), ~is_child, vectors.astype(float))
        # A series was standardised forwards in time, which is elimination from its end.
        order = [] if is_family else [Round(children[[[i], [i - 1]]]) for i in range(len(children) - 1, 0, -1)]
        found = packed(quadratic, is_child, order, int).replace(above=found)
    assert found is not None
    return found


def _family(level: Level, children: np.ndarray, x: Array) -> Array:
    """Its forms are log w₀, log w₁, m₀, m₁, r₀ and r₁. Term k has the precision wₖ and the mean mₖ + rₖ / √wₖ."""
    forms = [0.0 if offset is None else np.asarray(offset, float) for offset in level["offsets"]]
    for (form, parent), slope in zip(level["terms"], level["slopes"], strict=True):
        forms[form] = forms[form] + slope * x[np.asarray(level["places"][1 + parent], int)]
    present = [k for k in (0, 1) if level["offsets"][k] is not None]
    residuals = [jnp.exp(forms[k] / 2) * (x[children] - forms[2 + k]) - forms[4 + k] for k in present]
    return -jnp.sum(jnp.stack(residuals) ** 2) / 2


def _series(level: Level, children: np.ndarray, x: Array) -> Array:
    """x = m + d, with dᵢ = ρᵢ dᵢ₋₁ + τᵢ (zᵢ + uᵢ). Its forms are m, log τ, artanh(ρ / growth) and perhaps u."""
    change = x[np.atleast_1d(level["parents"]).astype(int)] - level["centre"]
    mean, log_scale, artanh, *pull = (row + change @ level["slopes"][:, k] for k, row in enumerate(level["offsets"]))
    deviation = x[children] - mean
    innovation = deviation - level["growth"] * jnp.tanh(artanh) * jnp.pad(deviation[:-1], (1, 0))
    return -jnp.sum((innovation * jnp.exp(-log_scale) - sum(pull)) ** 2) / 2
