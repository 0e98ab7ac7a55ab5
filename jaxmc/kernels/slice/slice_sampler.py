"""Slice sampling: draw a height under f(x), then a point uniformly from the part of a line where f is above it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State, tuned
from jaxmc.core.metric import Metric, MetricLike, metric_fields
from jaxmc.core.struct import Fields, static
from jaxmc.core.xla.sequential_vmap import sequential_vmap
from jaxmc.kernels.base.vector import VectorKernel
from jaxmc.kernels.slice.line_search import step_out_and_shrink

SliceTest = Callable[[Array], tuple[State, Array, Array]]
"""x → (the state there, whether it is in the slice, whether its density is NaN or +inf)."""


class Slice(VectorKernel):
    metric: Metric
    direction: str = static()
    max_steps: int = static()
    # The "acceptance rate" is the mean of 1 / (candidates drawn). Near this value a step takes the fewest evaluations.
    target_acceptance: float = static(default=0.65)

    default_warmup = 500

    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        """As many updates along a line as the position has scalars."""
        size, width = state.position.size, tuned(self, "step_size")

        def update(index: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            state, totals = carry
            line_key, height_key, search_key = random.split(random.fold_in(key, index), 3)
            line, test = self._line(line_key, index, state.position), self.slice_at(height_key, density, state)
            search = step_out_and_shrink(
                search_key, lambda t: test(state.position + t * line), state, width, self.max_steps
            )
            return search.point, {
                "acceptance_rate": totals["acceptance_rate"] + search.found / (size * search.draws.astype(np.float32)),
                "n_steps": totals["n_steps"] + search.evaluations,
                "nonfinite": totals["nonfinite"] | search.nonfinite,
                "capped": totals["capped"] | search.capped,
            }

        no = jnp.array(False)
        totals = {"acceptance_rate": jnp.float32(0), "n_steps": jnp.int32(0), "nonfinite": no, "capped": no}
        moved, info = sequential_vmap(size, lambda: lax.fori_loop(0, size, update, (state, totals)))
        return moved, info | {"step_size": width}

    def slice_at(self, key: Array, density: Density, state: State) -> SliceTest:
        """Draw a slice that holds `state`."""
        log_u = random.log_uniform(key)

        def test(x: Array) -> tuple[State, Array, Array]:
            value = density(x)
            nonfinite = ~(value < jnp.inf)
            return State(x, value), (value - state.logdensity >= log_u) & ~nonfinite, nonfinite

        return test

    def _line(self, key: Array, index: Array, x: Array) -> Array:
        if self.direction == "coordinate":
            return self.metric.unwhiten((jnp.arange(x.size) == index).astype(x.dtype))
        return self.metric.unwhiten(unit_vector(key, x))


def unit_vector(key: Array, like: Array) -> Array:
    """A uniformly random direction."""
    noise = random.normal(key, like.shape, like.dtype)
    length = jnp.sqrt(jnp.sum(noise**2))
    return jnp.where(length > 0, noise / length, like.size**-0.5)


def search_fields(step_size: float | None, direction: str, metric: MetricLike, max_steps: int) -> Fields:
    """The checked settings of stepping out."""
    max_steps = validation.whole_number("max_steps", max_steps)
    if max_steps is None or max_steps >= 2**31:
        raise JaxmcError(f"max_steps must be a whole number from 1 to 2**31 - 1, got {max_steps}.")
    return {
        "step_size": validation.positive_number("step_size", step_size),
        "direction": validation.one_of("direction", direction, ("coordinate", "random")),
        "max_steps": max_steps,
        **metric_fields(metric, scale_given=step_size is not None),
    }


@validation.strict_keywords
def slice_sampler(
    step_size: float | None = None, *, direction: str = "coordinate", metric: MetricLike = None, max_steps: int = 1000
) -> Kernel:
    """Slice sampling by stepping out and shrinkage. It needs no gradient, and makes one update a scalar in each step.

    Args:
        step_size: the width by which the interval steps out. None tunes it.
        direction: "coordinate" takes the metric's axes in turn, and "random" draws each direction.
        metric: the shape of the directions, which preconditions them as an inverse mass matrix does: a covariance
            matrix, a vector of variances, or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity").
            None is "auto", or "identity" if `step_size` is given, so that it is in the position's own units.
            With "diagonal" or "identity" the axes are the position's own.
        max_steps: the longest interval, in widths. The draws are exact whatever it is, and reaching it is reported.

    Returns:
        A `Kernel` for real positions. Its statistics are "n_steps" (evaluations of the density), "capped",
        "nonfinite", "step_size" and "acceptance_rate" (the mean of 1 / candidates drawn).

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.slice_sampler()
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=1000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Neal (2003), Slice sampling.
    """
    return Slice(**search_fields(step_size, direction, metric, max_steps))
