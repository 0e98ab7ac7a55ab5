"""Gibbs sampling by enumeration: each coordinate's conditional p is the joint density at each of its values.

The Metropolised form (Liu, 1996) proposes y ≠ x with probability p(y) / (1 − p(x)), and accepts with probability
min(1, (1 − p(x)) / (1 − p(y))).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.accept import decide, metropolis
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State, Traits
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, is_float, with_names
from jaxmc.kernels.compose.substeps import num_scalars, strongly_typed


class DiscreteGibbs(Kernel):
    values: Numbers
    metropolized: bool = static()
    fractional: bool = static()
    scan: str = static(default="systematic")

    default_warmup = 300

    def traits(self) -> Traits:
        return super().traits()._replace(space="discrete")

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        leaves, structure = jax.tree.flatten(state.position)

        def with_leaf(index: int, leaf: Array) -> Position:
            return jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])

        value, totals = state.logdensity, (jnp.zeros((), float), jnp.zeros((), bool))
        for index, leaf_key in enumerate(random.split(key, len(leaves))):
            density = as_density(logdensity).through(functools.partial(with_leaf, index))
            leaves[index], value, totals = self._sweep(leaf_key, density, leaves[index], value, totals)
        info = {"acceptance_rate": totals[0] / num_scalars(leaves), "nonfinite": totals[1]}
        return State(jax.tree.unflatten(structure, leaves), value), info

    def _sweep(
        self, key: Array, density: Density, leaf: Array, value: Array, totals: tuple[Array, Array]
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """Make as many updates as one leaf has coordinates, adding up acceptance rates and noting any NaN."""
        values, places = jnp.asarray(self.values, leaf.dtype), np.arange(leaf.size).reshape(leaf.shape)
        # If every Metropolised move were accepted the chain could be periodic, so one coordinate gets a plain draw.
        plain = random.integers(key, leaf.size) if leaf.size > 1 else -1

        def update(
            number: Array | int, carry: tuple[Array, Array, tuple[Array, Array]]
        ) -> tuple[Array, Array, tuple[Array, Array]]:
            leaf, old_value, (rates, nonfinite) = carry
            place, place_key = number, random.fold_in(key, number)
            if self.scan == "random":
                place = random.integers(random.fold_in(key, leaf.size + number), leaf.size)
            here = places == place
            log_p = jax.vmap(lambda each: density(jnp.where(here, each, leaf)))(values)
            broken = ~(log_p < jnp.inf)
            log_p = jnp.where(broken, -jnp.inf, log_p)
            current = values == leaf.ravel()[place]
            if self.metropolized:
                avoided = current & (number != plain)
                chosen, moves, rate = metropolized_choice(place_key, log_p, avoided, toss_ties=True)
            else:
                chosen, moves, rate = random.categorical(place_key, log_p), log_p.max() > -jnp.inf, jnp.ones(())
            moves &= current.any()  # another kernel may have left the values, and there would be no way back to it
            new_value = jnp.where(moves, log_p[chosen], old_value).astype(old_value.dtype)
            totals = (rates + rate.astype(rates.dtype), nonfinite | broken.any())
            return jnp.where(here & moves, values[chosen], leaf), new_value, totals

        start = (leaf, value, totals)
        return update(0, start) if leaf.size == 1 else lax.fori_loop(0, leaf.size, update, start)

    def init(self, logdensity: LogDensity, position: Position) -> State:
        position = strongly_typed(self.cast(logdensity, position))
        leaves = jax.tree.leaves(position)
        listed = jnp.array([jnp.isin(leaf, jnp.asarray(self.values, leaf.dtype)).all() for leaf in leaves]).all()
        return State(position, jnp.where(listed, as_density(logdensity)(position), -jnp.inf))

    def refresh(self, logdensity: LogDensity, state: State, position: Position = None) -> State:
        return super().init(logdensity, state.position if position is None else position)

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        if self.fractional:
            position = jax.tree.map(lambda leaf: leaf if is_float(leaf) else jnp.asarray(leaf, float), position)
        self.check_start(logdensity, position)
        return position

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        if validation.is_traced(self.values):
            return
        values = np.asarray(self.values)
        for name, leaf in with_names(position):
            dtype = jnp.result_type(leaf)
            held = values.astype(dtype)
            if np.unique(held).size < values.size or not (is_float(leaf) or (held == values).all()):
                raise JaxmcError(
                    f"discrete_gibbs has the values {_show(values)}, which leaf {name!r} cannot hold as {dtype}. "
                    "Start it at one of the values, in their dtype."
                )
            if not validation.is_traced(leaf) and (strays := np.setdiff1d(np.asarray(leaf, dtype), held)).size:
                raise JaxmcError(
                    f"discrete_gibbs moves among the values {_show(values)}, but leaf {name!r} starts at {strays[0]}. "
                    "Start it at one of the values (not at an index into them)."
                )

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        leaves, structure = jax.tree.flatten(position)

        def scattered(key: Array, leaf: Array) -> Array:
            value_key, scatter_key = random.split(key)
            values = jnp.asarray(self.values, leaf.dtype)
            drawn = values[random.integers(value_key, values.size, leaf.shape)]
            return jnp.where(random.uniform(scatter_key, leaf.shape) < spread, drawn, leaf)

        return jax.tree.unflatten(structure, map(scattered, random.split(key, len(leaves)), leaves))


def metropolized_choice(key: Array, log_p: Array, current: Array, *, toss_ties: bool) -> tuple[Array, Array, Array]:
    """The value proposed, whether it is accepted, and with what probability. With no `current` value it is Gibbs."""
    proposal_key, accept_key = random.split(key)
    without_x = jnp.where(current, -jnp.inf, log_p)
    chosen = random.categorical(proposal_key, without_x)
    without_y = jnp.where(jnp.arange(log_p.size) == chosen, -jnp.inf, log_p)
    log_ratio = jax.nn.logsumexp(without_x) - jax.nn.logsumexp(without_y)
    # Between just two equally likely values the rule would alternate for ever, unless it tosses a coin.
    tied = toss_ties & ((log_p > -jnp.inf).sum() == 2) & (jnp.abs(log_ratio) < 1e-4)
    log_probability = jnp.where(current.any(), metropolis(log_ratio) + jnp.where(tied, np.log(0.5), 0.0), 0.0)
    accepted, info = decide(random.log_uniform(accept_key), log_probability, without_x[chosen])
    return chosen, accepted, info["acceptance_rate"]


def _show(values: np.ndarray) -> str:
    return np.array2string(values, threshold=10, separator=", ")


@validation.strict_keywords
def discrete_gibbs(values: Numbers, *, metropolized: bool = False, scan: str = "systematic") -> Kernel:
    """Gibbs sampling by enumeration, for categorical or binary unknowns: draw each coordinate in turn given the rest.

    Its conditional comes from the density at each of `values`, so a step costs coordinates × values evaluations.

    Args:
        values: the distinct values that every coordinate can take, such as `[-1, 1]` or `range(10)`.
        metropolized: propose only other values than the current one, which moves more often.
        scan: "systematic" visits an array's coordinates in order. "random" makes as many updates, each of a coordinate
            chosen uniformly, so that the chain on one array is reversible. Several arrays take turns either way.

    Returns:
        A `Kernel`, with nothing to tune. Its statistics are "acceptance_rate" and "nonfinite".

    Example:
        >>> import jaxmc, jax.numpy as jnp
        >>> run = jaxmc.sample(lambda k: jnp.log(k), 1, kernel=jaxmc.discrete_gibbs([1, 2, 3, 4]), num_draws=1000)
        >>> print(f"{(run.draws == 4).mean():.1f}")
        0.4

    References:
        Geman and Geman (1984), Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of images.
        Liu (1996), Peskun's theorem and a modified discrete-state Gibbs sampler.
    """
    array = values if validation.is_traced(values) and hasattr(values, "shape") else np.asarray(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "biuf":
        raise JaxmcError(f"values must be a list of numbers, such as [1, 2] or range(10), got {values!r:.80}.")
    metropolized = validation.flag("metropolized", metropolized)
    scan = validation.one_of("scan", scan, ("systematic", "random"))
    fractional = array.dtype.kind == "f"
    if not validation.is_traced(array):
        if not np.isfinite(array).all() or np.unique(array).size < array.size:
            raise JaxmcError(f"values must be finite and distinct, got {_show(array)}. List each once.")
        fractional = fractional and bool((array % 1).any())
    return DiscreteGibbs(values=array, metropolized=metropolized, fractional=fractional, scan=scan)
