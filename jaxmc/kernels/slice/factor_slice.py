"""The slice sampler for a product f = f₁ ⋯ fₖ: draw a height under each factor, then a point above all the heights.

Whatever the factors leave of the density is one more factor, so the draws follow the density that the kernel is given,
be it tempered, conditional or more than the product.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density, UserDensity, UserFunction
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State
from jaxmc.core.metric import Metric, MetricLike
from jaxmc.core.struct import static
from jaxmc.core.trees import conform, pack, ravel
from jaxmc.kernels.base.natural_scale import NaturalKernel
from jaxmc.kernels.slice.slice_sampler import Slice, SliceTest, search_fields

_LEAST_POWER = 1e-3  # keeps the heights finite at beta = 0


class _Factored(NaturalKernel):
    log_factors: UserDensity = static()

    def factors(self, density: Density, x: Array) -> Array:
        values = jax.tree.leaves(self.supplied(self.log_factors, density)(x))
        if not values:
            raise JaxmcError("log_factors must return a list or an array of numbers, got none. Check its return.")
        return pack(values, x.dtype)

    def power(self, density: Density, x: Array) -> Array | float:
        """The exponent on the factors. Any is exact; β leaves the least of a tempered density to the extra factor."""
        return 1.0 if density.beta is None else jnp.maximum(density.beta, _LEAST_POWER).astype(x.dtype)


class FactorSlice(_Factored, Slice):
    def slice_at(self, key: Array, density: Density, state: State) -> SliceTest:
        def with_remainder(state: State) -> Array:
            factors = self.power(density, state.position) * self.factors(density, state.position)
            return jnp.append(factors, state.logdensity - factors.sum())

        here = with_remainder(state)
        log_u = random.log_uniform(key, here.shape)

        def test(x: Array) -> tuple[State, Array, Array]:
            point = State(x, density(x))
            there = with_remainder(point)
            nonfinite = ~(there < jnp.inf).all() & (point.logdensity != -jnp.inf)
            return point, (there - here >= log_u).all() & jnp.isfinite(point.logdensity) & ~nonfinite, nonfinite

        return test


class DrawnFactorSlice(_Factored):
    draw: UserFunction = static()

    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        height_key, draw_key, accept_key = random.split(key, 3)
        x, power = state.position, self.power(density, state.position)
        here = self.factors(density, x)
        heights = here + random.log_uniform(height_key, here.shape) / power
        y = ravel(conform("draw", density.supply(self.draw, x)(draw_key, heights), self.natural(x)))[0]
        proposed, there = self.evaluate(density, y), self.factors(density, y)
        log_ratio = proposed.logdensity - state.logdensity - power * jnp.sum(there - here)
        # A draw from a larger set that the heights alone decide is a valid proposal; outside the slice it is rejected.
        log_probability = jnp.where((there >= heights).all(), metropolis(log_ratio), -jnp.inf)
        return accept_given(random.log_uniform(accept_key), log_probability, proposed, state)


@validation.strict_keywords
def factor_slice(
    log_factors: UserDensity,
    draw: UserFunction | None = None,
    *,
    step_size: float | None = None,
    direction: str = "coordinate",
    metric: MetricLike = None,
    max_steps: int = 1000,
) -> Kernel:
    """The product slice sampler: one auxiliary height for each factor of the density, on the natural scale.

    The density is still the one given to `sample`. Anything that the factors leave out of it is accounted for.

    Args:
        log_factors: `log_factors(position)` is a list or an array of the factors' logarithms. It and `draw` may also
            have parameters named `data` and `whole`, which are filled in.
        draw: `draw(key, log_heights)` is a position, uniform on the set where every log-factor is at least its height,
            or on any larger set that depends on the heights alone. None searches along lines, by stepping out and
            shrinkage; the remaining arguments are for that search.
        step_size: the width by which the interval steps out. None tunes it.
        direction: "coordinate" takes the metric's axes in turn, and "random" draws each direction.
        metric: the shape of the directions, which preconditions them as an inverse mass matrix does: a covariance
            matrix, a vector of variances, or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity").
            None is "auto", or "identity" if `step_size` is given, so that it is in the position's own units.
        max_steps: the longest interval, in widths. The draws are exact whatever it is, and reaching it is reported.

    Returns:
        A `Kernel` for real positions. Its statistics are "acceptance_rate" and "nonfinite"; with `draw` also
        "accepted", and without it "capped", "n_steps" and "step_size".

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.factor_slice(lambda x: -0.5 * x**2)
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Damien, Wakefield and Walker (1999), Gibbs sampling for Bayesian non-conjugate and hierarchical models by using
        auxiliary variables.
        Neal (2003), Slice sampling.
    """
    validation.function("log_factors", log_factors, "log_factors(position)")
    search = search_fields(step_size, direction, metric, max_steps)
    if draw is None:
        return FactorSlice(log_factors=log_factors, **search)
    if step_size is not None or metric is not None:
        raise JaxmcError("step_size and metric set a search, which `draw` replaces. Leave out one or the other.")
    validation.function("draw", draw, "draw(key, log_heights)")
    return DrawnFactorSlice(log_factors=log_factors, draw=draw, metric=Metric())
