"""Hit-and-run (Smith, 1984): draw a line through x, then a point uniformly where the line meets the region.

The proposal is symmetric, so accepting it with probability min(1, f(y) / f(x)) samples any density f on the region. A
flat one is never rejected. For a peaked one, most moves keep to a window of the chord, placed at random around x.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density, LogDensity, UserFunction, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State
from jaxmc.core.metric import Diagonal, Metric, MetricLike, metric_fields
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, PyTree, as_floats, ravel
from jaxmc.core.xla.sequential_vmap import sequential_vmap
from jaxmc.kernels.base.natural_scale import NaturalKernel, as_membership, box, numbers
from jaxmc.kernels.slice.line_search import shrink
from jaxmc.kernels.slice.slice_sampler import unit_vector

_WHOLE_CHORDS = 0.25  # the share of moves that ignore the window, and so can reach any part of the region
_PATIENCE = 30  # draws from the whole interval before it starts to shrink
_MOST_FACES_AT_START = 5  # a line leads inwards from k faces about once in 2^(k − 1) tries
_SCATTERING_MOVES = 10


class HitAndRun(NaturalKernel):
    metric: Metric
    low: Numbers
    high: Numbers
    polytope: tuple[Numbers, Numbers] | None
    inside: UserFunction | None = static()
    target_acceptance: float = static()

    default_warmup = 2000

    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        proposal_key, accept_key = random.split(key)
        x = state.position
        y, capped, too_wide = sequential_vmap(x.size, lambda: self._propose(proposal_key, density, x))
        outside = ~self._contains(density, x)
        proposed = self.evaluate(density, y)
        log_probability = jnp.where(outside | capped, -jnp.inf, metropolis(proposed.logdensity - state.logdensity))
        state, info = accept_given(random.log_uniform(accept_key), log_probability, proposed, state)
        # With no box to stop it, tuning on a flat density would widen the window until no search could succeed.
        info["acceptance_rate"] = jnp.where(too_wide, 0, info["acceptance_rate"])
        return state, info | {"capped": capped & ~outside, "invalid": outside}

    def _propose(self, key: Array, density: Density, x: Array) -> tuple[Array, Array, Array]:
        """The point, whether the search for it failed, and whether the window was far wider than the region."""
        line_key, window_key, search_key = random.split(key, 3)
        line = self.metric.unwhiten(unit_vector(line_key, x))
        slack, approach = jnp.maximum(self._slack(x), 0), self._faces(line)
        chord = jnp.stack(
            [
                jnp.max(jnp.where(approach < 0, slack / approach, -jnp.inf)),
                jnp.min(jnp.where(approach > 0, slack / approach, jnp.inf)),
            ]
        )
        offset, choice, along = random.uniform(window_key, (3,), x.dtype)
        window = (1.0 if self.step_size is None else self.step_size) * jnp.stack([-offset, 1 - offset])
        bounded, no = jnp.isfinite(chord).all(), jnp.array(False)
        whole_chord = bounded & (choice < (1 if self.step_size is None else _WHOLE_CHORDS))
        ends = jnp.where(whole_chord, chord, jnp.clip(window, chord[0], chord[1]))

        def at(t: Array) -> Array:
            return jnp.clip(x + t * line, self.low, self.high)

        if self.inside is None:
            return at(ends[0] + along * (ends[1] - ends[0])), no, no
        test = self.supplied(self.inside, density)
        search = shrink(search_key, lambda t: (at(t), as_membership(test(at(t))), no), x, ends, patience=_PATIENCE)
        return search.point, search.capped, ~bounded & (search.draws > _PATIENCE)

    def _faces(self, vector: Array) -> Array:
        """A v, for the rows A of the box and the polytope."""
        rows = [] if self.polytope is None else [jnp.matmul(self.polytope[0], vector, precision="highest")]
        return jnp.concatenate([-vector, vector, *rows])

    def _slack(self, x: Array) -> Array:
        return jnp.concatenate([-self.low, self.high, *(self.polytope or ())[1:]]) - self._faces(x)

    def _contains(self, density: Density, x: Array) -> Array:
        within = ((self.low <= x) & (x <= self.high)).all()
        if self.polytope is not None:
            matrix, bound = self.polytope
            rounding = 16 * jnp.finfo(x.dtype).eps * (jnp.abs(bound) + jnp.abs(matrix).sum(axis=1) * jnp.abs(x).max())
            within &= (self._slack(x)[2 * x.size :] >= -rounding).all()
        return within if self.inside is None else within & as_membership(self.supplied(self.inside, density)(x))

    def fitted(self, position: Position) -> Self:
        low, high = box(self.low, self.high, position)
        if self.polytope is not None and self.polytope[0].shape[1] != low.size:
            raise JaxmcError(
                f"The polytope's matrix must have a column for each of the position's {low.size} scalars, got shape "
                f"{self.polytope[0].shape}."
            )
        return super().fitted(position).replace(low=low, high=high)

    def _matching(self, x: Array) -> Self:
        if self.metric is not None:
            return super()._matching(x)
        sides = self.high - self.low
        return self.replace(metric=Diagonal(scale=jnp.where(jnp.isfinite(sides), sides, 1)))._matching(x)

    def scatter(self, key: Array, density: Density, x: Array, spread: Array) -> Array:
        kernel = self.replace(step_size=None, metric=None)._matching(x)

        def wander(index: Array, y: Array) -> Array:
            return kernel._propose(random.fold_in(key, index), density, y)[0]

        y = x + spread.astype(x.dtype) * (lax.fori_loop(0, _SCATTERING_MOVES, wander, x) - x)
        return jnp.where(kernel._contains(density, x) & kernel._contains(density, y), y, x)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        x, unravel = ravel(as_floats(position))
        kernel = self.fitted(position)._matching(x)
        if not kernel._contains(as_density(logdensity).through(unravel), x):
            raise JaxmcError(
                f"hit_and_run must start in its region, but {np.asarray(x)} is outside the box or the polytope, or "
                "fails `inside`. Start at a point of the region."
            )
        if (faces := int(np.sum(np.asarray(kernel._slack(x)) <= 0))) > _MOST_FACES_AT_START:
            raise JaxmcError(
                f"hit_and_run starts on {faces} faces of its region, where hardly any line leads inwards. Start "
                "strictly inside it."
            )


@validation.strict_keywords
def hit_and_run(
    inside: UserFunction | None = None,
    low: PyTree = -np.inf,
    high: PyTree = np.inf,
    *,
    polytope: tuple[Numbers, Numbers] | None = None,
    step_size: float | None = None,
    metric: MetricLike = None,
    target_acceptance: float = 0.35,
) -> Kernel:
    """Hit-and-run in a region, with a Metropolis step for the density. For uniform draws, sample `lambda x: 0.0`.

    The region is where `inside`, the box and the `polytope` all hold, on the natural scale. Each may be left out.

    Args:
        inside: `inside(position)` is one boolean. The set may be non-convex or disconnected, but needs a volume. It
            may also have parameters named `data` and `whole`, which are filled in.
        low, high: the box: numbers, arrays, or dicts like the position.
        polytope: `(A, b)` for the linear constraints A x ≤ b, where x is the position's scalars in the order of
            `jax.tree.leaves`.
        step_size: the length of the window that three moves in four keep to. None tunes it to `target_acceptance`;
            outside `sample` it means the whole chord.
        metric: the shape of the directions, which preconditions them as an inverse mass matrix does: a covariance
            matrix, a vector of variances, or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity").
            None is "auto", or "identity" if `step_size` is given, so that it is in the position's own units.
        target_acceptance: the acceptance rate that the window's length is tuned to.

    Returns:
        A `Kernel` for real positions. Its statistics are "accepted", "acceptance_rate", "capped", "invalid" and
        "nonfinite".

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.hit_and_run(low=0, polytope=([[1, 1]], [1.5]))  # a triangle
        >>> run = jaxmc.sample(lambda x: 0.0, np.array([0.2, 0.2]), kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws.mean():.1f}")
        0.5

    References:
        Smith (1984), Efficient Monte Carlo procedures for generating points uniformly distributed over bounded regions.
    """
    return HitAndRun(
        inside=validation.optional_function("inside", inside, "inside(position)"),
        low=numbers("low", low),
        high=numbers("high", high),
        polytope=None if polytope is None else _checked_polytope(polytope),
        step_size=validation.positive_number("step_size", step_size),
        target_acceptance=validation.positive_number("target_acceptance", target_acceptance, below=1),
        **metric_fields(metric, scale_given=step_size is not None),
    )


def _checked_polytope(polytope: object) -> tuple[Numbers, Numbers]:
    if not isinstance(polytope, tuple | list) or len(polytope) != 2:
        raise JaxmcError(f"polytope must be a pair (A, b), for A x ≤ b, got {type(polytope).__name__}.")
    matrix, bound = numbers("The polytope's A", polytope[0], finite=True), numbers("The polytope's b", polytope[1])
    if np.ndim(matrix) != 2 or np.shape(bound) != np.shape(matrix)[:1]:
        raise JaxmcError(
            f"polytope must be a matrix A and a vector b with one entry a row, got shapes {np.shape(matrix)} and "
            f"{np.shape(bound)}."
        )
    return matrix, bound
