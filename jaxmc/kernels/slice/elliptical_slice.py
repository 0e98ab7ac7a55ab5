"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), for f(x) = N(x; m, Σ) ℓ(x).

Draw ν ~ N(0, Σ), and slice ℓ along the ellipse m + (x − m) cos θ + ν sin θ. The kernel is given f and divides by the
normal itself, so it is exact for any density, and fast where the normal is near it.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State
from jaxmc.core.metric import Metric, metric_fields
from jaxmc.core.trees import Numbers
from jaxmc.core.xla.sequential_vmap import sequential_vmap
from jaxmc.kernels.base.natural_scale import for_each_scalar, numbers
from jaxmc.kernels.base.vector import VectorKernel
from jaxmc.kernels.slice.line_search import shrink


class EllipticalSlice(VectorKernel):
    """Σ = scale² L Lᵀ, for the metric's L."""

    metric: Metric
    mean: Numbers
    scale: Numbers

    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        x = state.position
        noise_key, angle_key, search_key = random.split(key, 3)
        mean = for_each_scalar("mean", self.mean, x)
        noise, log_u = random.normal_and_log_uniform(noise_key, x.size, x.dtype)
        white, nu = self.metric.whiten(x - mean) / self.scale, self.scale * self.metric.unwhiten(noise)
        excess, cross = jnp.sum(noise**2 - white**2), jnp.sum(noise * white)

        def probe(angle: Array) -> tuple[State, Array, Array]:
            sine, cosine = jnp.sin(angle), jnp.cos(angle)
            point = self.evaluate(density, x + (x - mean) * (cosine - 1) + nu * sine)
            log_normal_ratio = -0.5 * excess * sine**2 - cross * sine * cosine
            nonfinite = ~(point.logdensity < jnp.inf)
            return point, (point.logdensity - state.logdensity - log_normal_ratio >= log_u) & ~nonfinite, nonfinite

        offset = random.uniform(angle_key, (), x.dtype)
        ends = 2 * math.pi * jnp.stack([-offset, 1 - offset])
        search = sequential_vmap(x.size, lambda: shrink(search_key, probe, state, ends))
        return search.point, {"n_steps": search.evaluations, "nonfinite": search.nonfinite, "capped": search.capped}


@validation.strict_keywords
def elliptical_slice(covariance: Numbers = 1.0, mean: Numbers = 0.0) -> Kernel:
    """Elliptical slice sampling, for a Gaussian prior such as a Gaussian process. It needs no gradient and no tuning.

    Give `sample` the whole log-density, prior included, as for every kernel. Where a leaf has a `support`, the normal
    is on its unconstrained scale.

    Args:
        covariance: the prior's: one variance, a vector of them, or a matrix, in the order of `jax.tree.leaves`.
        mean: the prior's: one number, or a vector.

    Returns:
        A `Kernel` for real positions. Its statistics are "capped", "n_steps" (evaluations) and "nonfinite".

    Example:
        >>> import jaxmc
        >>> def logdensity(x):  # the prior N(0, 1), and one observation of 1 with unit noise
        ...     return -0.5 * x**2 - 0.5 * (1 - x) ** 2
        >>> run = jaxmc.sample(logdensity, 0.0, kernel=jaxmc.elliptical_slice(1.0), num_draws=2000)
        >>> print(f"{run.draws.mean():.1f}")
        0.5

    References:
        Murray, Adams and MacKay (2010), Elliptical slice sampling.
    """
    covariance, mean = numbers("covariance", covariance, finite=True), numbers("mean", mean, finite=True)
    if isinstance(covariance, dict) or isinstance(mean, dict):
        raise JaxmcError("covariance and mean must be arrays over the position's scalars, in the order of its leaves.")
    if jnp.ndim(covariance) == 0:
        return EllipticalSlice(
            metric=Metric(), mean=mean, scale=validation.positive_number("covariance", covariance) ** 0.5
        )
    try:
        return EllipticalSlice(mean=mean, scale=1.0, **metric_fields(covariance, scale_given=True))
    except JaxmcError:
        raise JaxmcError(
            "covariance must be a vector of positive variances or a symmetric positive-definite matrix, got "
            f"{covariance!r}. If it is singular through rounding, add a little to its diagonal."
        ) from None
