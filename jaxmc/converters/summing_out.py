"""One discrete variable of a model: its conditional distribution, the sum over its values, and draws of it.

A model's log-density is a list of arrays of terms. If each term depends on one element of the variable, setting all the
elements to a value gives each one's conditional at that value. If a term may depend on two neighbours, as in a hidden
Markov model, setting the even elements to one value and the odd ones to another gives every transition.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core import random
from jaxmc.core.xla.dependence import Span

Terms = Callable[[Array], Sequence[Array]]
"""From the variable's value to the model's terms."""


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """`values` are all that it can take, if they are known. `spans` has one for each array of terms."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    values: range | None
    spans: list[Span]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def traced_dtype(self) -> np.dtype:
        """In the precision of the moment, which need not be that of the conversion."""
        return jax.dtypes.canonicalize_dtype(self.dtype)

    @property
    def reach(self) -> int:
        """How far apart two elements may be that one term depends on: 0 if they are independent, 1 for a chain."""
        return max(int((span.last - span.first).max(initial=0)) for span in self.spans)

    @property
    def term_count(self) -> int:
        return sum(int(np.count_nonzero(span.last >= 0)) for span in self.spans)

    def shares_a_term(self, other: "Variable") -> bool:
        return any(((a.last >= 0) & (b.last >= 0)).any() for a, b in zip(self.spans, other.spans, strict=True))

    def filled(self, value: ArrayLike) -> Array:
        return jnp.full(self.shape, value, self.traced_dtype)

    def by_element(self, terms: Sequence[Array]) -> Array:
        """For each element, the sum of the terms of which it is the last to matter."""
        total = jnp.zeros(self.size)
        for term, span in zip(terms, self.spans, strict=True):
            owners, term = span.last.ravel(), jnp.ravel(term)
            if np.array_equal(owners, np.arange(self.size).repeat(owners.size // self.size)):
                total += term.reshape(self.size, -1).sum(axis=1)
            elif (places := np.flatnonzero(owners >= 0)).size:
                total = total.at[owners[places]].add(term[places])
        return total

    def log_sum(self, terms: Terms) -> Array:
        """The log of the sum, over all the variable's values, of the exponential of its terms."""
        if not self.reach:
            return _log_sum_exp(self._conditionals(terms)).sum()
        return _log_sum_exp(_filtered(self._transitions(terms))[-1])

    def draw(self, key: Array, terms: Terms) -> Array:
        """From its distribution given the rest."""
        assert self.values is not None
        keys = random.split(key, self.size)
        if not self.reach:
            chosen = jax.vmap(random.categorical, (0, 1))(keys, self._conditionals(terms))
        else:
            filtered = _filtered(transitions := self._transitions(terms))

            def earlier(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                key, own, onward = row
                return (
                    drawn := random.categorical(
                        key, own + jnp.sum(jnp.where(jnp.arange(own.size) == later, onward, 0), 1)
                    )
                ), drawn

            last = random.categorical(keys[-1], filtered[-1])
            chosen = jnp.append(
                lax.scan(earlier, last, (keys[:-1], filtered[:-1], transitions[1:]), reverse=True)[1], last
            )
        return (self.values.start + chosen).astype(self.traced_dtype).reshape(self.shape)

    def _conditionals(self, terms: Terms) -> Array:
        """(value, element)."""
        return jax.vmap(lambda value: self.by_element(terms(self.filled(value))))(np.array(self.values))

    def _transitions(self, terms: Terms) -> Array:
        """(element, its predecessor's value, its value)."""
        odd, values = np.arange(self.size) % 2 == 1, np.array(self.values)

        def alternating(at_even: ArrayLike, at_odd: ArrayLike) -> Array:
            return self.by_element(terms(jnp.where(odd, at_odd, at_even).astype(self.traced_dtype).reshape(self.shape)))

        table = jax.vmap(jax.vmap(alternating, (None, 0)), (0, None))(values, values).transpose(2, 0, 1)
        return jnp.where(odd[:, None, None], table, table.mT)


def _filtered(transitions: Array) -> Array:
    """The forward algorithm: for each element and value, the log of the sum over all the earlier ones."""

    def forward(before: Array, transition: Array) -> tuple[Array, Array]:
        return (after := _log_sum_exp(before[:, None] + transition)), after

    return jnp.concatenate([transitions[:1, 0], lax.scan(forward, transitions[0, 0], transitions[1:])[1]])


def _log_sum_exp(values: Array) -> Array:
    """Along the first axis, with a gradient of zero and not NaN where all are impossible."""
    impossible = (values == -jnp.inf).all(axis=0)
    return jnp.where(impossible, -jnp.inf, jax.nn.logsumexp(jnp.where(impossible, 0, values), axis=0))
