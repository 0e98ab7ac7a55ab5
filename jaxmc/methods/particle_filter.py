"""Particle filters: the bootstrap filter (Gordon, Salmond and Smith, 1993), and the guided one.

A guided filter draws each state from a proposal q that has seen the observation y, and multiplies its weight by
p(x | last x) p(y | x) / q(x | last x, y). The bootstrap filter's q is the transition, which leaves p(y | x).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core import validation
from jaxmc.core.density import UserDensity, UserFunction
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position, PyTree, conform, leaf_names, select
from jaxmc.core.validation import Seed
from jaxmc.driver import attempts
from jaxmc.driver.engine.target import host_arrays, plain_data
from jaxmc.methods.replicates import population_shape
from jaxmc.methods.sequential import FilterResult, Wording, at_time, follow
from jaxmc.methods.simulation import call_for_arrays, call_for_number

_REMEDY = "Raise num_particles, and check that the model can explain every observation."
_GUIDE_CALLS = {
    "propose": "propose(key, state, observation)",
    "log_proposal": "log_proposal(new, state, observation)",
    "log_transition": "log_transition(new, state)",
}


class _Guide(NamedTuple):
    propose: UserFunction
    log_proposal: UserDensity
    log_transition: UserDensity

    @classmethod
    def of(cls, **given: Any) -> "_Guide | None":
        absent = [name for name, function in given.items() if function is None]
        if len(absent) == len(given):
            return None
        if absent:
            raise JaxmcError(
                f"A guided filter needs propose, log_proposal and log_transition, but has no {absent[0]}. Give "
                f"{_GUIDE_CALLS[absent[0]]} too, or none of them."
            )
        return cls(**{name: validation.function(name, given[name], call) for name, call in _GUIDE_CALLS.items()})

    def step(
        self, key: Array, state: Position, time: Array, observation: PyTree, data: PyTree
    ) -> tuple[Position, Array]:
        """A proposed state, and the log of its chance under the transition over that under the proposal."""
        new = call_for_arrays("propose", at_time(self.propose, time, 3), data, key, state, observation)
        new = conform("propose", new, state)
        log_p = call_for_number("log_transition", at_time(self.log_transition, time), data, new, state)
        log_q = call_for_number("log_proposal", at_time(self.log_proposal, time, 3), data, new, state, observation)
        return new, log_p - log_q


class _StateSpace(NamedTuple):
    draw: UserFunction
    transition: UserFunction
    log_likelihood: UserDensity
    guide: _Guide | None

    @property
    def guided(self) -> bool:
        return self.guide is not None

    @property
    def wording(self) -> Wording:
        weight = "log_likelihood + log_transition - log_proposal" if self.guided else "log_likelihood"
        return Wording("observation", weight, _REMEDY)

    def step(
        self, key: Array, state: Position, time: Array, observation: PyTree, data: PyTree
    ) -> tuple[Position, Array]:
        missing = jnp.array([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(observation)]).all()
        moved = call_for_arrays("transition", at_time(self.transition, time), data, key, state)
        moved, log_ratio = conform("transition", moved, state), jnp.zeros(())
        if self.guide is not None:
            proposed, log_ratio = self.guide.step(key, state, time, observation, data)
            moved, log_ratio = select(missing, moved, proposed), jnp.where(time > 0, log_ratio, 0)
        state = select(time > 0, moved, state)
        log_weight = call_for_number("log_likelihood", at_time(self.log_likelihood, time), data, observation, state)
        return state, jnp.where(missing, 0, jnp.where(log_ratio == -jnp.inf, -jnp.inf, log_weight + log_ratio))


@attempts.method
def particle_filter(
    draw: UserFunction,
    transition: UserFunction,
    log_likelihood: UserDensity,
    observations: PyTree,
    *,
    data: PyTree = None,
    track: UserFunction | None = None,
    propose: UserFunction | None = None,
    log_proposal: UserDensity | None = None,
    log_transition: UserDensity | None = None,
    resample_below: float = 0.5,
    num_particles: int = 1000,
    num_replicates: int = 16,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> FilterResult:
    """Follow a hidden Markov process, continuous or discrete, through its observations.

    This is the bootstrap filter, or with `propose` a guided one. New data of the same shape compile nothing. All the
    functions but `draw` and `track` may have a last parameter named `time`, the index of the observation.

    Args:
        draw: `draw(key)` is the state, any pytree, at the time of the first observation.
        transition: `transition(key, state)` draws the next state.
        log_likelihood: `log_likelihood(observation, state)` is the log-density of one observation.
        observations: a pytree of arrays with time first. An observation that is all NaN is skipped.
        data: a pytree of arrays, given to each function that takes one more argument.
        track: `track(state)` gives what is summarised in place of the state.
        propose: `propose(key, state, observation)` draws the next state with the next observation in view. The first
            state still comes from `draw`, and that of a skipped observation from `transition`.
        log_proposal: `log_proposal(new, state, observation)` is the normalised log-density of `propose`.
        log_transition: `log_transition(new, state)` is that of `transition`. These three go together.
        resample_below: resample whenever the weights' ESS falls below this share of the particles; 0 is never.
        num_particles: in each replicate.
        num_replicates: independent filters, whose spread gives the errors.
        seed: an int or a JAX key. The same seed gives the same result.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        A `FilterResult`, with the filtered `mean` and `sd` at each time, the `log_evidence` and `problems`.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> result = jaxmc.particle_filter(
        ...     draw=jax.random.normal,
        ...     transition=lambda key, x: x + jax.random.normal(key),
        ...     log_likelihood=lambda y, x: norm.logpdf(y, x),
        ...     observations=[2.0, 1.0, 1.0])
        >>> print(result.mean.round(1))  # as the Kalman filter gives
        [1. 1. 1.]

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state estimation.
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for Bayesian filtering.
    """
    space = _StateSpace(
        validation.function("draw", draw, "draw(key)"),
        validation.function("transition", transition, "transition(key, state)"),
        validation.function("log_likelihood", log_likelihood, "log_likelihood(observation, state)"),
        _Guide.of(propose=propose, log_proposal=log_proposal, log_transition=log_transition),
    )
    population = population_shape(num_replicates, num_particles)
    return follow(space, _checked_observations(observations), data, track, resample_below, population, seed)


def _checked_observations(observations: PyTree) -> PyTree:
    arrays = jax.tree.map(np.asarray, plain_data(observations))
    leaves = jax.tree.leaves(arrays)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        found = {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in zip(leaf_names(arrays), leaves, strict=True)}
        raise JaxmcError(f"observations must be arrays of numbers that all begin with one time axis, got {found}.")
    return host_arrays(arrays)
