"""Metropolis–Hastings with any proposal: draw y ~ q(· | x), and accept by r = f(y) q(x | y) / f(x) q(y | x)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import RULES, accept_given, barker
from jaxmc.core.density import LogDensity, UserDensity, UserFunction, as_density, as_scalar, takes
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import LEAST_SPREAD, Info, Kernel, State, tuned
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, conform, is_float, same_structure, select
from jaxmc.kernels.symmetry.flows import Flows


class MetropolisHastings(Kernel):
    step_size: Numbers = None
    proposal: UserFunction = static()
    proposal_density: UserDensity | None = static()
    rule: Any = static(default="metropolis")
    target_acceptance: float | None = static(default=None)

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        proposal_key, accept_key = random.split(key)
        y = self.propose(proposal_key, logdensity, state)
        proposed = State(y, as_density(logdensity)(y))
        log_ratio = proposed.logdensity - state.logdensity
        if self.proposal_density is not None:
            log_ratio += self.log_proposal(logdensity, state, proposed) - self.log_proposal(logdensity, proposed, state)
        if callable(self.rule):
            log_probability, extra = self._hastings_rule(state.position, y, log_ratio)
        else:
            log_probability, extra = RULES[self.rule](log_ratio), {}
        state, info = accept_given(random.log_uniform(accept_key), log_probability, proposed, state)
        return state, info | extra

    def propose(self, key: Array, logdensity: LogDensity, state: State) -> Position:
        """A draw from q(· | state)."""
        draw = self._supplied(self.proposal, logdensity, state.position)(key, state.position)
        return conform("The proposal", draw, state.position)

    def log_proposal(self, logdensity: LogDensity, to: State, origin: State) -> Array:
        """log q(to | origin)."""
        assert self.proposal_density is not None
        log_q = self._supplied(self.proposal_density, logdensity, origin.position)
        return as_scalar("log_proposal", log_q(to.position, origin.position))

    def init(self, logdensity: LogDensity, position: Position) -> State:
        return super().init(logdensity, self.cast(logdensity, position))

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        if all(map(is_float, jax.tree.leaves(position))):
            return position
        trial = self.replace(step_size=1.0)
        draw = jax.eval_shape(lambda x: trial._supplied(self.proposal, logdensity, x)(jax.random.key(0), x), position)
        if not same_structure(draw, position):
            return position
        return jax.tree.map(lambda new, old: jnp.asarray(old, new.dtype) if is_float(new) else old, draw, position)

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        # Only the proposal knows the state space, which may be a lattice or a sphere even if it is stored in floats.
        moved = self.propose(key, logdensity, State(position, spread))
        return select(spread > LEAST_SPREAD, moved, position)

    def require_symmetry(self, logdensity: LogDensity, position: Position) -> None:
        """Refuse a proposal that has no `log_proposal` and can be shown to need one."""
        if self.proposal_density is not None:
            return
        trial = self.replace(step_size=1.0 if self.step_size is None else self.step_size)
        density = as_density(logdensity)
        flows = Flows(lambda key, x: trial.propose(key, density, State(x, jnp.zeros(()))), density, position)
        place = flows.asymmetry()
        if place is not None:
            raise JaxmcError(
                "Without log_proposal, the proposal of metropolis_hastings must be symmetric, q(y | x) = q(x | y), but "
                f"near {place} it makes some moves more often than their reverse, which would bias the draws. Give "
                "log_proposal(y, x), which is log q(y | x); or propose x plus symmetric noise, with no clipping, and "
                "let `support` or a log-density of -inf reject what falls outside."
            )

    def _supplied(self, function: UserFunction, logdensity: LogDensity, x: Position) -> UserFunction:
        extras = {} if self.target_acceptance is None else {"step_size": tuned(self, "step_size")}
        return as_density(logdensity).supply(function, x, **extras)

    def _hastings_rule(self, x: Position, y: Position, log_ratio: Array) -> tuple[Array, Info]:
        t = jnp.exp(-jnp.abs(log_ratio))
        s, mirrored = self.rule(x, y, t), self.rule(y, x, t)
        invalid = (s < 0) | (s > (1 + t) * (1 + 1e-5)) | (jnp.abs(s - mirrored) > 1e-5)
        return jnp.minimum(jnp.log(s) + barker(log_ratio), 0.0), {"invalid": invalid}


@validation.strict_keywords
def metropolis_hastings(
    propose: UserFunction,
    log_proposal: UserDensity | None = None,
    *,
    rule: str | Callable[[Position, Position, Array], Numbers] = "metropolis",
    step_size: float | None = None,
    target_acceptance: float = 0.3,
) -> Kernel:
    """Metropolis–Hastings with your own proposal, on the natural scale, for continuous or discrete positions.

    Args:
        propose: `propose(key, x)` draws a position. It and `log_proposal` may also have parameters named `step_size`,
            `data`, `beta` (the inverse temperature) and `whole` (every block's value), which are filled in.
        log_proposal: `log_proposal(y, x)` is log q(y | x), for the Hastings correction. Leave it out only if the
            proposal is symmetric; one that a test shows not to be is refused.
        rule: "metropolis" accepts with probability min(1, r) and "barker" with r / (1 + r). A function `s(x, y, t)`
            gives Hastings' rule s / (1 + 1/r), where t = min(r, 1/r); s must be symmetric and between 0 and 1 + t.
        step_size: passed to a proposal that has such a parameter; None tunes it to `target_acceptance`.
        target_acceptance: the acceptance rate that the step size is tuned to.

    Returns:
        A `Kernel`. Its statistics are "accepted", "acceptance_rate" and "nonfinite", and "invalid" if `rule` is a
        function.

    Example:
        >>> import jax, jaxmc
        >>> kernel = jaxmc.metropolis_hastings(lambda key, x, step_size: x + step_size * jax.random.laplace(key))
        >>> run = jaxmc.sample(lambda x: -0.5 * x**2, 0.0, kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
        Barker (1965), Monte Carlo calculations of the radial distribution functions for a proton-electron plasma.
    """
    validation.function("propose", propose, "propose(key, x)")
    validation.optional_function("log_proposal", log_proposal, "log_proposal(y, x)")
    scaled = takes(propose, "step_size", after=2)
    if step_size is not None and not scaled:
        raise JaxmcError("step_size was given, but the proposal does not use it. Write propose(key, x, step_size).")
    target = validation.positive_number("target_acceptance", target_acceptance, below=1) if scaled else None
    return MetropolisHastings(
        step_size=validation.positive_number("step_size", step_size),
        proposal=propose,
        proposal_density=log_proposal,
        rule=rule if callable(rule) else validation.one_of("rule", rule, RULES),
        target_acceptance=target,
    )
