"""A converted model's discrete latent variables: which to sum out, and a kernel for each of the others."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.converters.comparison import Probe, any_integers, points_around
from jaxmc.converters.summing_out import Terms, Variable
from jaxmc.converters.valid_start import Point
from jaxmc.core import random
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Numbers, PyTree, is_float, ravel
from jaxmc.core.xla import dependence
from jaxmc.driver.engine.target import Model, host_position
from jaxmc.kernels.compose.composite import blocks
from jaxmc.kernels.discrete.discrete_gibbs import discrete_gibbs
from jaxmc.kernels.discrete.integer_slice import IntegerSlice
from jaxmc.kernels.hamiltonian.microcanonical import microcanonical
from jaxmc.kernels.learned_proposal import learned_proposal

Joint = Callable[[Point, PyTree], tuple[Sequence[Array], Mapping[str, tuple[Numbers, Numbers]]]]
"""(all the latent variables, data) → arrays of terms that add up to the log-density, and the least and greatest value
of each discrete variable that has them."""

_FEW_VALUES, _MOST_TERMS = 64, 2**15  # either is few enough to evaluate with every gradient
_MOST_LISTED = 256
_SPREADS = (0.1, 0.5, 1.0) * 4
_LEAST_WIDTH, _MOST_WIDTH = 1024, 2**30


@dataclasses.dataclass(frozen=True, eq=False)
class Latents:
    """A position holds the continuous variables and the `sampled` ones."""

    joint: Joint
    summed: tuple[Variable, ...]
    sampled: tuple[Variable, ...]

    @classmethod
    def of(cls, joint: Joint, point: Point, data: PyTree) -> "Latents":
        """`point` has all the variables. Nothing is taken from the values of `data`, which the user may replace."""
        point = host_position(point)
        model = Model.of(lambda point, data=None: sum(map(jnp.sum, joint(point, data)[0])), data, point)
        probe = Probe(lambda point, arrays: joint(point, model.assemble(arrays)), point, model.arrays)
        count = len(probe.shapes[0])
        bounds = jax.tree.unflatten(jax.tree.structure(probe.shapes[1]), dependence.constants(probe.program)[count:])
        variables = [
            Variable(
                name,
                leaf.shape,
                leaf.dtype,
                _values(*bounds.get(name, (None, None))),
                dependence.spans(probe.program, place)[:count],
            )
            for place, (name, leaf) in enumerate(sorted(point.items()))
            if not is_float(leaf)
        ]
        variables = [
            each if _spans_hold(each, lambda point: probe(point)[0], point) else _tied(each) for each in variables
        ]
        may_sum = len(variables) < len(point)  # a sum's draws take their randomness from the continuous variables
        summed = tuple(each for each in variables if may_sum and _worth_summing(each, variables))
        return cls(joint, summed, tuple(each for each in variables if each not in summed))

    def position(self, point: Point) -> Point:
        """Of a point that has all the variables."""
        return {name: leaf for name, leaf in point.items() if all(name != each.name for each in self.summed)}

    def logdensity(self, position: Point, data: PyTree = None) -> Array:
        for each in self.sampled:
            if is_float(position[each.name]):
                raise JaxmcError(
                    f"The variable {each.name!r} is discrete, but its value is a float. Start it at integers, and keep "
                    'the "kernel" that came with the model, or give it a discrete kernel with jaxmc.blocks.'
                )
        total = sum(each.log_sum(self._terms(each, position, data)) for each in self.summed)
        for number, term in enumerate(self.joint(self._with_any_values(position), data)[0]):
            unsummed = np.all(
                [np.ones(jnp.shape(term), bool), *(each.spans[number].last < 0 for each in self.summed)], axis=0
            )
            if unsummed.any():
                total += jnp.sum(term if unsummed.all() else jnp.ravel(term)[np.flatnonzero(unsummed)])
        return jnp.asarray(total)

    def completed(self, position: Point, data: PyTree = None) -> Point:
        """With a draw of each summed variable, from a key that is a hash of the continuous variables' bits."""
        if not self.summed:
            return position
        vector = ravel([leaf for leaf in jax.tree.leaves(position) if is_float(leaf)])[0]
        words = lax.bitcast_convert_type(vector, np.uint32).ravel()
        hashes = random.fold_in(jax.random.key(0), words + np.uint32(0x9E3779B9) * lax.iota(np.uint32, words.size))
        keys = random.split(
            random.key_from_words(*jax.random.key_data(hashes).sum(axis=0, dtype=np.uint32)), len(self.summed)
        )
        pairs = zip(self.summed, keys, strict=True)
        return position | {each.name: each.draw(key, self._terms(each, position, data)) for each, key in pairs}

    def keywords(self, start: Point, *, has_gradient: bool) -> dict[str, Kernel]:
        """The "kernel" for `sample`, unless its default will do."""
        continuous = microcanonical() if has_gradient else learned_proposal()
        if not self.sampled:
            return {} if has_gradient else {"kernel": continuous}
        kernels: dict[str | tuple[str, ...], Kernel] = {
            each.name: self._kernel(each, start[each.name]) for each in self.sampled
        }
        if names := tuple(name for name in start if name not in kernels):
            kernels[names] = continuous
        return {"kernel": blocks(kernels)}

    def _kernel(self, variable: Variable, start: np.ndarray) -> Kernel:
        values, at_once = variable.values, variable.size > 1 and not variable.reach
        if values and len(values) <= _MOST_LISTED and not at_once:
            return discrete_gibbs(values, metropolized=True)
        conditionals = functools.partial(self._conditionals, variable) if at_once else None
        if values and len(values) <= _MOST_WIDTH:
            return IntegerSlice(low=values.start, width=len(values), conditionals=conditionals)
        width = min(max(_LEAST_WIDTH, 8 * int(np.abs(start).max())), _MOST_WIDTH)
        return IntegerSlice(low=None, width=width, conditionals=conditionals)

    def _conditionals(self, variable: Variable, position: Point, data: PyTree) -> Array:
        return variable.by_element(self.joint(self._with_any_values(position), data)[0]).reshape(variable.shape)

    def _terms(self, variable: Variable, position: Point, data: PyTree) -> Terms:
        return lambda value: self.joint(self._with_any_values(position) | {variable.name: value}, data)[0]

    def _with_any_values(self, position: Point) -> Point:
        return dict(position) | {each.name: each.filled(each.values.start) for each in self.summed if each.values}


def _values(low: Callable[[], Numbers] | None, high: Callable[[], Numbers] | None) -> range | None:
    return range(int(np.min(low())), int(np.max(high())) + 1) if low and high else None


def _spans_hold(variable: Variable, terms: Callable[[Point], list[np.ndarray]], point: Point) -> bool:
    """Whether each term stays as it is when elements outside its span change. A sum is exact only if so."""
    generator = np.random.default_rng(0)
    ends = {variable.name: (variable.values[0], variable.values[-1])} if variable.values else {}
    for before in points_around(point, ends, _SPREADS):
        leaf = before[variable.name]
        other = any_integers(generator, leaf, *ends.get(variable.name, (None, None)))
        changed = (generator.random(leaf.shape) < 0.5) & (other != leaf)
        counts = np.append(0, changed.cumsum())
        after = before | {variable.name: np.where(changed, other, leaf)}
        for span, old, new in zip(variable.spans, terms(before), terms(after), strict=True):
            unaffected = counts[span.last + 1] == counts[np.maximum(span.first, 0)]
            if not np.array_equal(old[unaffected], new[unaffected], equal_nan=True):
                return False
    return True


def _tied(variable: Variable) -> Variable:
    """With every term taken to depend on all its elements."""
    whole = [dependence.Span(0 * span.first, 0 * span.last + variable.size - 1) for span in variable.spans]
    return dataclasses.replace(variable, spans=whole)


def _worth_summing(variable: Variable, variables: list[Variable]) -> bool:
    """A sum would tie together the elements of another variable that shares a term, and multiply that one's cost."""
    if not variable.values or not variable.size or variable.reach > 1:
        return False
    passes = len(variable.values) ** (1 + variable.reach)
    cheap = passes <= _FEW_VALUES or passes * variable.term_count <= _MOST_TERMS
    return cheap and not any(variable.shares_a_term(other) for other in variables if other is not variable)


def ruled_out(term: Array, flags: Numbers) -> Array:
    """`term` with a sum of −∞ if any of the `flags` is set, in as few of its elements as the shapes allow."""
    term, flags = jnp.asarray(term), jnp.asarray(flags)
    if flags.shape[: term.ndim] == term.shape:
        flags = flags.any(axis=tuple(range(term.ndim, flags.ndim)))
    elif flags.ndim > term.ndim or any(
        a not in (1, b) for a, b in zip(flags.shape[::-1], term.shape[::-1], strict=False)
    ):
        flags = flags.any()
    return jnp.where(flags, -jnp.inf, term)
