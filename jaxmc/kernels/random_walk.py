"""Random-walk Metropolis: propose y = x + h L ξ for a symmetric ξ, and accept with probability min(1, f(y) / f(x))."""

import jax
import numpy as np
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density, LogDensity, UserFunction
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State, Traits, tuned
from jaxmc.core.metric import Metric, MetricLike, metric_fields
from jaxmc.core.struct import static
from jaxmc.core.trees import Position, conform, ravel
from jaxmc.kernels.base.gaussian_proposal import GaussianProposal
from jaxmc.kernels.base.vector import aiming_at, random_walk_acceptance


class RandomWalk(GaussianProposal):
    metric: Metric
    increment: UserFunction | None = static()
    target_acceptance: float | None = static()

    default_warmup = 3000

    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        x, h = state.position, tuned(self, "step_size")
        if self.increment is None:
            noise, log_u = random.normal_and_log_uniform(key, x.size, x.dtype)
        else:
            noise_key, accept_key = random.split(key)
            noise = conform("The increment", self.increment(noise_key, x.shape), x)
            log_u = random.log_uniform(accept_key)
        proposed = self.evaluate(density, x + h * self.metric.unwhiten(noise))
        state, info = accept_given(log_u, metropolis(proposed.logdensity - state.logdensity), proposed, state)
        return state, info | {"step_size": h}

    def traits(self) -> Traits:
        return aiming_at(self, random_walk_acceptance)._replace(small_steps=True)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        if self.increment is None:
            return
        increment, shape = self.increment, ravel(position)[0].shape
        keys = jax.random.split(jax.random.key(0), max(2, 20_000 // shape[0]))
        steps = np.sort(np.asarray(jax.vmap(lambda key: increment(key, shape))(keys), float).ravel())
        # The Kolmogorov distance between ξ and −ξ; chance takes it past 7 / √n less than once in 10¹⁰ times.
        gap = np.abs(np.searchsorted(steps, steps, "right") - (steps.size - np.searchsorted(steps, -steps))).max()
        if gap > 7 * np.sqrt(steps.size):
            raise JaxmcError(
                f"A random walk's increment must be symmetric about 0, but its quartiles are "
                f"{np.quantile(steps, [0.25, 0.5, 0.75]).round(3).tolist()}. Centre it, or use "
                "jaxmc.metropolis_hastings with log_proposal."
            )


@validation.strict_keywords
def random_walk(
    step_size: float | None = None,
    *,
    increment: UserFunction | None = None,
    metric: MetricLike = None,
    target_acceptance: float | None = None,
) -> Kernel:
    """Random-walk Metropolis: add symmetric noise to the position, and accept or reject. It needs no gradient.

    With no arguments, warm-up (burn-in) adapts the proposal's scale and covariance, which then stay fixed.

    Args:
        step_size: the noise's standard deviation, or the factor on a given `increment`. None tunes it.
        increment: `increment(key, shape)` draws symmetric noise, as `jax.random.laplace` does. Gaussian by default.
        metric: the proposal's covariance, which preconditions the steps as an inverse mass matrix does: a covariance
            matrix, a vector of variances, or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity").
            None is "auto", or "identity" if `step_size` is given, so that it is in the position's own units.
        target_acceptance: the acceptance rate that tuning aims at; by default 0.44 in one dimension, falling to 0.234.

    Returns:
        A `Kernel` for real positions. Its statistics are "accepted", "acceptance_rate", "nonfinite" and "step_size".

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.random_walk()
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953), Equation of state calculations by fast computing
        machines.
        Gelman, Roberts and Gilks (1996), Efficient Metropolis jumping rules.
    """
    return RandomWalk(
        step_size=validation.positive_number("step_size", step_size),
        increment=validation.optional_function("increment", increment, "increment(key, shape)"),
        target_acceptance=validation.positive_number("target_acceptance", target_acceptance, below=1),
        **metric_fields(metric, scale_given=step_size is not None),
    )
