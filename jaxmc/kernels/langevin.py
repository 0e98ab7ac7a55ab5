"""Gradient-shift proposals, y = x + α ∇(x) + h ξ with ξ ~ N(0, I). MALA is the case α = h² / 2.

The reverse move needs the noise ξ′ = (x − y − α ∇(y)) / h = −ξ − α (∇(x) + ∇(y)) / h, so

    log r = log f(y) − log f(x) + (|ξ|² − |ξ′|²) / 2.

With a metric L, all of this holds in the whitened coordinates L⁻¹x.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density, UserFunction, as_scalar, with_data
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Info, Kernel, Traits, tuned
from jaxmc.core.metric import Metric, MetricLike, metric_fields
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers
from jaxmc.kernels.base.gaussian_proposal import GaussianProposal
from jaxmc.kernels.base.vector import GradientState


class GradientShift(GaussianProposal):
    metric: Metric
    shift: Numbers
    gradient_of: UserFunction | None = static()
    target_acceptance: float = static()
    vary_step: bool = static()

    def move(self, key: Array, density: Density, state: GradientState) -> tuple[GradientState, Info]:
        x, step_size = state.position, tuned(self, "step_size")
        noise, log_u = random.normal_and_log_uniform(key, x.size + self.vary_step, x.dtype)
        h, noise = (step_size * _shrinkage(noise[-1]), noise[:-1]) if self.vary_step else (step_size, noise)
        at_h = self.replace(step_size=h)
        drift = at_h.drift(state)
        proposed = self.evaluate(density, x + self.metric.unwhiten(drift + h * noise))
        reverse_noise = -noise - (drift + at_h.drift(proposed)) / h
        log_ratio = proposed.logdensity - state.logdensity + 0.5 * jnp.sum(noise**2 - reverse_noise**2)
        state, info = accept_given(log_u, metropolis(log_ratio), proposed, state)
        return state, info | {"step_size": step_size}

    def drift(self, state: GradientState) -> Array:
        shift = self.step_size**2 / 2 if self.shift is None else self.shift
        return shift * self.metric.whiten_gradient(state.gradient)

    def evaluate(self, density: Density, x: Array) -> GradientState:
        if self.gradient_of is None:
            return GradientState(x, *value_and_gradient(density, x))
        guide = with_data(self.gradient_of, density.data)
        _, gradient = value_and_gradient(lambda x: as_scalar("gradient_of", guide(density.whole(x))), x)
        return GradientState(x, density(x), gradient)

    def traits(self) -> Traits:
        # Below √(2α) the shift overshoots what the noise can bring back, and the acceptance rate falls again.
        least = 0.0 if self.shift is None else (2 * self.shift) ** 0.5
        return super().traits()._replace(gradient=self.gradient_of is None, least_step=least)


def _shrinkage(normal: Array) -> Array:
    """A tuned step's factor. Where the gradient is steep, as beside a wall, only a finer step can get in or out.

    So 18% of the steps shrink: half of those to under a quarter, and some much further.
    """
    return jnp.exp(3 * jnp.minimum(normal + 0.9, 0))


@validation.strict_keywords
def mala(step_size: float | None = None, *, metric: MetricLike = None, target_acceptance: float = 0.574) -> Kernel:
    """The Metropolis-adjusted Langevin algorithm (MALA): propose x + h²∇/2 + hξ. One gradient a step.

    Args:
        step_size: h, the noise's standard deviation. None tunes it to `target_acceptance`, and takes a smaller
            step now and then.
        metric: the proposal's covariance, which preconditions the steps as an inverse mass matrix does: a covariance
            matrix, a vector of variances, or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity").
            None is "auto", or "identity" if `step_size` is given, so that it is in the position's own units.
        target_acceptance: the acceptance rate that the step size is tuned to.

    Returns:
        A `Kernel` for real positions. Its statistics are "accepted", "acceptance_rate", "nonfinite" and "step_size".

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.mala()
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Roberts and Tweedie (1996), Exponential convergence of Langevin distributions and their discrete approximations.
        Roberts and Rosenthal (1998), Optimal scaling of discrete approximations to Langevin diffusions.
    """
    return gradient_shift(step_size=step_size, metric=metric, target_acceptance=target_acceptance)


@validation.strict_keywords
def gradient_shift(
    shift: float | None = None,
    step_size: float | None = None,
    *,
    gradient_of: UserFunction | None = None,
    metric: MetricLike = None,
    target_acceptance: float = 0.574,
) -> Kernel:
    """Metropolis–Hastings with the Langevin proposal x + α∇ + hξ, whose shift (drift) and noise are set separately.

    Args:
        shift: α. None keeps it at h² / 2, as in MALA.
        step_size: h, the noise's standard deviation. None tunes it to `target_acceptance`, but not below √(2α).
        gradient_of: `gradient_of(position)` or `gradient_of(position, data)`, a function such as the log-likelihood
            whose gradient is followed in place of the log-density's. The draws are exact whatever it is.
        metric: the proposal's covariance, which preconditions the steps as an inverse mass matrix does: a covariance
            matrix, a vector of variances, or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity").
            None is "auto", or "identity" if `shift` or `step_size` is given, so that those are in the position's
            own units.
        target_acceptance: the acceptance rate that the step size is tuned to.

    Returns:
        A `Kernel` for real positions. Its statistics are "accepted", "acceptance_rate", "nonfinite" and "step_size".

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.gradient_shift(shift=0.5, step_size=1.2)
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Roberts and Tweedie (1996), Exponential convergence of Langevin distributions and their discrete approximations.
    """
    validation.optional_function("gradient_of", gradient_of, "gradient_of(position)")
    return GradientShift(
        shift=validation.positive_number("shift", shift, zero=True),
        step_size=validation.positive_number("step_size", step_size),
        gradient_of=gradient_of,
        target_acceptance=validation.positive_number("target_acceptance", target_acceptance, below=1),
        vary_step=step_size is None and shift is None,
        **metric_fields(metric, scale_given=step_size is not None or shift is not None),
    )
